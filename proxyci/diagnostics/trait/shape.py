"""Whether the shapes that the tails rest on hold: the outcome's own if it is taken as normal, and the errors'."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.diagnostics.change_in_estimate import ChangeInEstimate
from proxyci.diagnostics.check import LEVEL, Check, listed
from proxyci.laws.trait import Gridded, fit_grid, fit_linear
from proxyci.laws.trait.grid.measured import MeasuredRows
from proxyci.laws.trait.score_tests import Seen, score_test
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_ROWS = 5000
_SLIGHT = 0.05
"""A misfit, in standard deviations of one row's score, that the spline's own approximation can leave."""
_CHECKED = (
    "Whether each measurement's errors are symmetric with one variance, and, under shape='normal', whether the outcome "
    "is normal given the covariates (Holm's adjustment)."
)


def _error_scores(gridded: Gridded, theta: Array) -> dict[str, Array]:
    """Return the scores for each measurement's skewed errors, and for errors that grow with the outcome."""
    found: dict[str, list[Array]] = {}
    for step in gridded.steps(theta):
        for proxy, evaluated in zip(gridded.study.proxies, step.proxies, strict=False):
            if isinstance(evaluated, MeasuredRows) and len(proxy.parts) == 1:
                second, third = evaluated.hermite()
                terms = {"skewed errors": third, "uneven errors": second * gridded.grid.nodes[:, None]}
                for fault, values in terms.items():
                    found.setdefault(f"{fault} in {proxy.name}", []).append((values * step.posterior).sum(axis=0))
    return {name: np.concatenate(pieces) for name, pieces in found.items()}


def _normality(gridded: Gridded, theta: Array) -> float:
    splines = np.hstack([gridded.grid.functions[3:] @ (step.posterior - step.prior) for step in gridded.steps(theta)])
    tested = score_test(gridded, theta, splines)
    return wald.joint_pvalue(*wald.quadratic_form(tested.means, tested.covariance), tested.df)


def shape_check(change: ChangeInEstimate[ClassStudy], seen: Seen, *, bears: bool) -> Check:
    """Test the shapes in some thousands of rows, which show any misfit that matters. ``bears`` is said of the law."""
    study = seen.study
    measured = any(proxy.family.continuous and len(proxy.parts) == 1 for proxy in study.proxies)
    if study.flexible and not measured:
        return Check("not testable", _CHECKED, "The shape is estimated, not assumed.", brief="not assumed")
    task = seen.task(_ROWS)
    first, pvalues = fit_linear(task), {}
    if not study.flexible:
        fit, gridded = fit_grid(task, *first, flexible=False)
        pvalues["an outcome that is not normal"] = _normality(gridded, fit.law.theta)
    sizes = [np.inf] * len(pvalues)
    if measured:
        fit, gridded = fit_grid(task, *first, flexible=True)
        scores = _error_scores(gridded, fit.law.theta)
        tested = score_test(gridded, fit.law.theta, np.array(list(scores.values())))
        pvalues |= dict(zip(scores, wald.two_sided(tested.z, tested.df), strict=True))
        sizes += np.abs(tested.means).tolist()
    table = pd.DataFrame({"pvalue": wald.holm(np.array(list(pvalues.values())))}, list(pvalues))
    failed = table.index[(table["pvalue"] < LEVEL) & (np.array(sizes) > _SLIGHT)].tolist()
    check = Check(
        "ok", _CHECKED, "No misfit was found.", pvalue=table["pvalue"].min(), table=table, brief="no misfit found"
    )
    if not failed:
        return check
    wrong_law = not study.flexible and failed[0] == table.index[0]
    advice, material = ["Let the shape be flexible."] * wrong_law, bears and study.censored
    if len(failed) > wrong_law:
        when = "Transform" if material else "Before you report a tail, transform"
        advice.append(f"{when} such a proxy (a log often serves), or bin it with families=.")
    rests = "A mean hardly rests on this, but tails, quantiles and scores do."
    if material:
        rests = "The values beyond a limit of detection are inferred from these shapes, so even a mean rests on them."
    return replace(
        check,
        status="problem",
        found=f"The data show {listed(failed)}. {rests}",
        advice=" ".join(advice),
        brief=f"{listed(failed, 1)}; bears on {'censored values' if material else 'tails'}",
        material=material,
        calls=(str(change.call.building(shape=None)),) * wrong_law,
    )
