"""The report of the proxies' strength."""

from __future__ import annotations

import pandas as pd

from proxyci.diagnostics.check import Check, listed
from proxyci.latent.strength import LEVEL, Strength, weakness_advice


def strength_check(strength: Strength, names: list[str]) -> Check:
    """Report the proxies' strength."""
    table = pd.DataFrame({"correlation": strength.correlation, "pvalue": strength.pvalue}, index=names)
    checked = f"Whether each proxy separates the classes beyond sampling error (p below {LEVEL})."
    if strength.weak.any():
        found = f"Too weak to trust: {listed(list(table.index[strength.weak]))}."
        return Check("problem", checked, found, weakness_advice(len(names)), table=table)
    found = (
        f"All do. The weakest is {table['correlation'].idxmin()}, with correlation {strength.correlation.min():.2f}."
    )
    return Check("ok", checked, found, table=table)
