"""Tables of the proxies' learned laws, by row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError, suggest
from proxyci.frames.index import align, frame_by_row
from proxyci.laws.classes import LatentFit
from proxyci.laws.classes.learned.fit import LearnedLaws
from proxyci.results.wording import as_keys
from proxyci.study import ClassStudy, gathered
from proxyci.study.studies import factors


def laws(study: ClassStudy, fit: LatentFit, learned: LearnedLaws) -> pd.DataFrame:
    """Return each level's probability, in columns by proxy, class and level."""
    keys, lines = [], []
    for proxy, coding, table in zip(study.proxies, fit.law.codings, learned.tables, strict=True):
        if table is not None:
            keys += [(proxy.name, y, level) for y in as_keys(study.support.labels) for level in as_keys(coding.labels)]
            lines.append(table.reshape(-1, study.n))
    return frame_by_row(
        study.origin, np.vstack(lines), pd.MultiIndex.from_tuples(keys, names=["proxy", "class", "level"])
    )


def accuracy(study: ClassStudy, learned: LearnedLaws) -> pd.DataFrame:
    """Return those of the right results, in columns by proxy and measure."""
    lines = {}
    for proxy, table in zip(study.proxies, learned.tables, strict=True):
        if table is not None and table.shape[:2] == (2, 2):
            positive = int((table[1, 1] - table[0, 1]).mean() > 0)
            lines[proxy.name, "sensitivity"], lines[proxy.name, "specificity"] = (
                table[1, positive],
                table[0, 1 - positive],
            )
    if not lines:
        raise ProxyCIError("Sensitivity and specificity need two classes and a binary proxy. Use learned_laws().")
    columns = pd.MultiIndex.from_tuples(list(lines), names=["proxy", "measure"])
    return frame_by_row(study.origin, np.array(list(lines.values())), columns)


def covariate(study: ClassStudy, given: Any) -> pd.Series:
    """Find a column of the formulas by its name, or read a value for each row of the data."""
    if not isinstance(given, str):
        name, values = getattr(given, "name", None) or "covariate", align(study.origin, given, "covariate")
    else:
        known = gathered(study.designs(), lambda design, i: design.names[i] != "Intercept")[0]
        known |= {
            code: np.array(levels, object)[level] for own in study.designs() for code, levels, level in factors(own)
        }
        known[study.grouping.name] = np.array(study.grouping.levels, object)[study.grouping.index]
        if given not in known:
            raise ProxyCIError(f"{given!r} is no column of the formulas.{suggest(given, known)} Or pass its values.")
        name, values = given, known[given]
    return frame_by_row(study.origin, values[None], [name]).iloc[:, 0]
