"""Whether the proxies' errors are uncorrelated given the trait."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.diagnostics import respecify as amend
from proxyci.diagnostics.change_in_estimate import ChangeInEstimate
from proxyci.diagnostics.check import LEVEL, Check, listed
from proxyci.diagnostics.findings import Respecified, advised
from proxyci.exceptions import ProxyCIError
from proxyci.laws.trait.score_tests import Seen, score_test
from proxyci.study import ClassStudy

_ROWS, _CELLS = 30_000, 6_000_000
_FAINT = 0.15
"""A residual correlation that the check should be able to tell from none."""
_CHECKED = "Whether each pair of proxies is uncorrelated given the outcome (Holm's adjustment over pairs)."


def _blocked(change: ChangeInEstimate[ClassStudy], first: int, second: int) -> Respecified | None:
    changed = amend.joined(change.study, first, second)
    if changed is None or (len(changed.proxies) < 3 and changed.validation is None):
        return None
    try:
        return Respecified(changed, change.again(changed, None))
    except (ProxyCIError, np.linalg.LinAlgError):
        return None


def dependence_check(change: ChangeInEstimate[ClassStudy], seen: Seen, *, bears: bool) -> Check:
    """Test each pair of columns in different blocks. If that ``bears`` on the estimate, try the clearest as one."""
    study, law = seen.study, seen.fit.law
    block = np.repeat(np.arange(len(study.proxies)), [len(proxy.parts) for proxy in study.proxies])
    pairs, names = np.argwhere(block[:, None] < block), [part.name for part in study.measures]
    nothing = Check(
        "not testable", _CHECKED, "The model leaves no freedom to test this.", brief="it needs more proxies"
    )
    if not len(pairs):
        return nothing
    task = seen.task(max(min(_ROWS, _CELLS // len(pairs)), 2000))
    likelihood = law.bind(task.study, task.weights)
    tested = score_test(likelihood, law.theta, likelihood.products(law.theta, pairs))
    if not tested.free.any():
        return nothing
    pvalues, index = wald.holm(wald.two_sided(tested.z, tested.df)), [(names[i], names[j]) for i, j in pairs]
    columns = {"correlation": np.where(tested.free, tested.means, np.nan), "z": tested.z, "pvalue": pvalues}
    table = pd.DataFrame(columns, pd.MultiIndex.from_tuples(index, names=["first", "second"]))
    check = Check("ok", _CHECKED, "", pvalue=float(np.nanmin(pvalues)), table=table)
    if check.pvalue >= LEVEL:
        blur = 1.96 * np.sqrt(tested.covariance.diagonal())[tested.free]
        bound = min(float((np.abs(tested.means[tested.free]) + blur).max()), 1.0)
        found = f"None was found. The data leave open a residual correlation of up to {bound:.2f}."
        status = "inconclusive" if blur.max() > _FAINT else "ok"
        return replace(check, status=status, found=found, brief=f"leaves open a correlation of {bound:.2f}")
    # Shared errors are most often positive, and one such pair makes the rest look negative.
    leaning = np.nan_to_num(tested.z * np.prod(np.sign(likelihood.loadings(law.theta))[pairs], axis=1))
    worst = int(leaning.argmax() if (pvalues[leaning > 0] < LEVEL).any() else np.abs(leaning).argmax())
    words = [" and ".join(pair) for pair in index]
    rivals = [words[i] for i in np.flatnonzero(np.abs(leaning / leaning[worst] - 1) < 0.03) if i != worst]
    found = (
        f"{(pvalues < LEVEL).sum()} of {tested.free.sum()} pairs fail the test, most clearly {words[worst]} (a "
        f"residual correlation of {tested.means[worst]:.2f})."
    ) + f" The data cannot tell that from errors shared by {listed(rivals)}." * bool(rivals)
    check = replace(check, status="problem", found=found, brief=", or ".join([words[worst], *rivals[:1]]))
    if not bears:
        found = f"{found} The mean is the anchor's own and does not rest on this, but tails and quantiles do."
        advice = "Before you report a tail, join the pair in a block, and check again."
        return replace(check, found=found, advice=advice, brief=f"{check.brief}; bears on tails")
    return advised(
        change, check, _blocked(change, *block[pairs[worst]]), "Join the pair in a block, and check again.", "A block"
    )
