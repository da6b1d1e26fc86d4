"""Whether the checked rows contradict an estimate that trusts the proxies (Hausman's test)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.variance import covariance
from proxyci.diagnostics.change_in_estimate import ChangeInEstimate
from proxyci.diagnostics.check import LEVEL, Check
from proxyci.exceptions import ProxyCIError
from proxyci.methods import Plan, estimate
from proxyci.methods.trait import CHECKED, POOLED
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy

_CHECKED = "Whether the validated estimate agrees with one that trusts the proxies not to be shifted."


def validation_check(change: ChangeInEstimate[HiddenStudy], plan: Plan[HiddenStudy], contrast: Array) -> Check:
    """Test the difference in the (m, P) effects. The other method is the user's own, or else the pooled one."""
    study, method = change.study, plan.method if plan.method.takes_law else POOLED
    try:
        checked, trusting = (
            estimate(study, replace(plan.under(m).parametric(), cov_type="stacked")) for m in (CHECKED, method)
        )
    except (ProxyCIError, np.linalg.LinAlgError) as error:
        return Check("not testable", _CHECKED, str(error), brief="one of the two cannot be had")
    gaps = contrast @ (trusting.beta - checked.beta).ravel()
    spread = covariance(contrast @ (trusting.influence - checked.influence), study.survey)
    errors = np.sqrt(spread.diagonal())
    if not (errors > 0.01 * change.errors).any():
        return Check(
            "not testable", _CHECKED, "The checks leave the proxies no part.", brief="the proxies have no part"
        )
    table = pd.DataFrame(wald.rows(gaps, errors, checked.df, 0.05), change.names, wald.COLUMNS)
    check = Check(
        "ok", _CHECKED, "", pvalue=wald.joint_pvalue(*wald.quadratic_form(gaps, spread), checked.df), table=table
    )
    if not check.pvalue < LEVEL:
        reach = change.reach(np.abs(gaps) + 1.96 * errors)
        found = f"They agree. The data leave open that trusting the proxies moves {reach}."
        return replace(check, found=found, brief=f"may move {reach}")
    found = f"They do not: the {method.name} method moves {change.reach(np.abs(gaps))}."
    check = replace(check, status="problem", found=found, brief="they contradict the proxies")
    if plan.method is CHECKED:
        return replace(check, advice="Report the validated estimate, and no other method's.")
    return change.outside(change.sized(check, change.values - gaps, "The validated method"), "Some proxy is shifted.")
