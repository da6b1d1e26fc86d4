"""The size and cost of a study that is yet to be done.

A pickled `StudyPlan` names this module, `Setting` and its fields, so none of them may be renamed.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxyci.arguments import real_number, strict, whole_number
from proxyci.exceptions import AssumptionWarning, Note, ProxyCIError, SmallSampleWarning, announce
from proxyci.laws.classes.options import PRIOR_SD
from proxyci.planning.binary import Binary
from proxyci.planning.inputs import over_visits, read_costs, read_outcome, read_share
from proxyci.planning.outcome import Outcome
from proxyci.planning.power import LEAST_UNITS, Allocation, Asymptotics, allocate, rows_needed
from proxyci.planning.visits import Repeated
from proxyci.report import plots
from proxyci.study.levels import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHARES = np.arange(1, 101) / 100
_FEW_CASES = 10
_RARE_TEST = 0.1


@dataclass(frozen=True, eq=False)
class Setting:
    """One way to run a study. ``checked`` is the share of the rows that is verified."""

    outcome: Outcome
    allocation: Allocation
    checked: float
    alpha: float
    costs: Mapping[str, float]
    prior_sd: float = PRIOR_SD

    @property
    def default(self) -> str | None:
        """The estimator that ``fit()`` would take, if any."""
        return "validated" if self.checked else next(iter(self.outcome.by_law(self.allocation.shares, 0, 1)), None)

    @property
    def visits(self) -> int:
        """How often each person is tested."""
        return self.outcome.visits if isinstance(self.outcome, Repeated) else 1

    def estimators(self, n: float) -> dict[str, Asymptotics]:
        """Describe every estimator in n rows. The adaptive one follows the two that it mixes."""
        found = self.outcome.estimators(self.allocation.shares, self.checked, n)
        if "efficient" not in found or (bias := found["pooled"].differential) is None:
            return found
        adaptive = self.allocation.adaptive(found["efficient"], found["pooled"], self.prior_sd * bias, n)
        before = list(found)[: list(found).index("pooled") + 1]
        return {name: found[name] for name in before} | {"adaptive": adaptive} | found

    def asymptotics(self, estimator: str, n: float) -> Asymptotics:
        """Describe one estimator in n rows."""
        if estimator == "validated":
            return self.outcome.validated(self.checked)
        return self.estimators(n)[estimator]

    def power(self, estimator: str, n: float) -> float:
        """Return an estimator's power in n rows."""
        return self.allocation.power(self.asymptotics(estimator, n), n, self.alpha)

    def rows(self, estimator: str, power: float) -> float:
        """Return the rows that an estimator needs, in whole clusters."""
        return rows_needed(partial(self.power, estimator), power, self.allocation.cluster_size)

    def price(self, estimator: str) -> float:
        """Return the cost of one row, with what the estimator uses of it."""
        by_proxy = zip(self.outcome.names, self.outcome.tested * self.visits, strict=True)
        proxies = {f"naive: {name}": self.costs[name] * tested for name, tested in by_proxy}
        if estimator == "oracle":
            return self.costs["person"] + self.visits * (self.costs.get("visit", 0.0) + self.costs.get("check", np.nan))
        whole = sum(proxies.values()) + self.checked * self.costs.get("check", 0.0)
        return self.costs["person"] + self.visits * self.costs.get("visit", 0.0) + proxies.get(estimator, whole)


class StudyPlan(pd.DataFrame):
    """What `plan_study` returns: a data frame by estimator.

    Its columns are ``n``, the rows of both arms together; ``power``; ``se``, the standard error with those rows;
    ``bias``; and, given costs, ``cost``. A naive estimator's power is that of finding its own attenuated effect. With
    costs, ``attrs["best_buy"]`` is the first line of `buys`.
    """

    _metadata = ["_setting", "_target"]  # noqa: RUF012
    _setting: Setting
    _target: float

    def buys(self) -> pd.DataFrame:
        """Compare ways to reach the plan's power, the cheapest first.

        They are more people with the proxies and checks as planned, one more proxy with the accuracy and the price of
        each, and the share of checks that costs least, or with ``visits`` one visit more or fewer. Each is judged
        by the estimator that ``fit()`` would take, so a study with checks also assumes less. Where ``n`` was given,
        the power is what that estimator has.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimator``, ``validated``, ``n`` and ``cost``.
        """
        setting, outcome = self._setting, self._setting.outcome
        if not setting.costs:
            raise ProxyCIError("buys() needs the costs. Pass costs= to plan_study.")
        options = {"more people": [setting]}
        for k, name in enumerate(outcome.names):
            new = f"another like {name}"
            options[new] = [
                replace(
                    setting, outcome=outcome.with_another(k, new), costs={**setting.costs, new: setting.costs[name]}
                )
            ]
        if isinstance(outcome, Repeated):
            for label, visits in (("another visit", outcome.visits + 1), ("a visit fewer", outcome.visits - 1)):
                options[label] = [replace(setting, outcome=replace(outcome, visits=visits))] * (visits > 0)
        elif "check" in setting.costs:
            options["checks"] = [replace(setting, checked=verified) for verified in _SHARES]
        rows = {}
        for label, settings in options.items():
            with suppress(ProxyCIError):  # one more proxy may be too many to plan with
                sized = [(one.default, one, one.rows(one.default, self._target)) for one in settings if one.default]
                found = [(name, one.checked, n, n * one.price(name)) for name, one, n in sized]
                if found:
                    best = min(found, key=lambda line: line[-1])
                    way = "more checks" if best[1] >= setting.checked else "fewer checks"
                    rows[way if label == "checks" else label] = best
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimator", "validated", "n", "cost"])
        return table.rename_axis("buy").sort_values("cost", kind="stable")

    def plot_power(self, *, ax: Axes | None = None) -> Figure:
        """Plot each estimator's power against the rows, and return the figure.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        """
        setting, sizes = self._setting, self["n"][np.isfinite(self["n"])]
        grid = np.linspace(0, 1.6 * min(sizes.max(), 2 * sizes.median()), 101)[1:]
        table = pd.DataFrame({name: [setting.power(name, n) for n in grid] for name in self.index}, grid)
        return plots.power(table, self._target, ax=ax)


def _check_size(setting: Setting, n: int) -> None:
    """Refuse a number of rows that leaves an arm nothing to estimate a variance from."""
    size, rows = setting.allocation.cluster_size, n * setting.allocation.shares.min()
    if rows / size < LEAST_UNITS:
        units, remedy = ("rows", "") if size == 1 else (f"clusters of {size:g}", ", or smaller clusters")
        least = math.ceil(LEAST_UNITS / setting.allocation.shares.min() * size)
        raise ProxyCIError(
            f"With n={n:,} an arm has {rows / size:.3g} {units}, too few to estimate a variance from, so the study "
            f"could not be analysed. Each arm needs two: plan for at least {least:,} rows{remedy}."
        )


def _infeasibility_notes(setting: Setting, sizes: Mapping[str, float], target: float) -> list[Note]:
    """Warn of a study that cannot identify the effect, or that no number of rows would give the power."""
    texts = []
    if setting.default is None:
        texts.append(
            "Under three measurements, with no checked rows, do not identify the effect: fit() would refuse this "
            "study, and only the attenuated naive estimates are planned. Add measurements, or set validated=."
        )
    if short := [name for name, rows in sizes.items() if math.isinf(rows)]:
        texts.append(
            f"No number of rows gives a power of {target:g} to {listing(short)}: the effect is too small, or is lost "
            "in the error of a stated accuracy's counts, which more rows do not lessen. Add tests, checks or larger "
            "counts."
        )
    return [Note.warning(AssumptionWarning, text) for text in texts]


def _small_sample_notes(setting: Setting, n: float) -> list[Note]:
    """Warn of a study that is too small for asymptotic variances, or whose third test is too rare."""
    outcome, rows, notes = setting.outcome, n * setting.allocation.shares * (setting.checked or 1), list[Note]()
    # Without verified rows the fit needs the rows that have its three most often given proxies, or all that there are.
    given = setting.checked or np.sort(outcome.tested)[-3:].min()
    if (few := n * setting.allocation.shares.min() * given) < _FEW_CASES and (
        few < rows.min() or not isinstance(outcome, Binary)
    ):
        what = "checked rows" if setting.checked else "rows" if given == 1 else "rows with a proxy that the fit needs"
        text = (
            f"With {n:,.0f} rows an arm has about {few:.1f} {what}. The plan rests on large-sample variances, and may "
            "then be off, or the fit may fail. Simulate the study too."
        )
        notes.append(Note.warning(SmallSampleWarning, text))
    if not isinstance(outcome, Binary):
        return notes
    if (cases := (rows * np.minimum(outcome.risks, 1 - outcome.risks)).min()) < _FEW_CASES:
        text = (
            f"With {n:,.0f} rows an arm has about {cases:.1f} {'checked ' * bool(setting.checked)}cases, or "
            "non-cases. The plan rests on large-sample variances, and may then be off. Simulate the study too."
        )
        notes.append(Note.warning(SmallSampleWarning, text))
    if (outcome.tested >= _RARE_TEST).sum() < 3 <= len(outcome.names) and not isinstance(outcome, Repeated):
        text = (
            f"Fewer than three tests are given to {_RARE_TEST:.0%} of the rows. The efficient method then leans on the "
            "fitted law, as the pooled one does, and needs fewer rows than this plan says."
        )
        notes.append(Note.warning(AssumptionWarning, text))
    return notes


@strict
def plan_study(
    risk0: float | None = None,
    risk1: float | None = None,
    accuracy: Any = None,
    treated: float = 0.5,
    validated: float = 0.0,
    power: float | None = None,
    alpha: float = 0.05,
    *,
    n: int | None = None,
    effect: float | None = None,
    reliability: Any = None,
    tested: Any = None,
    confounding: float = 0.5,
    cluster_size: float = 1,
    icc: float = 0.0,
    costs: Any = None,
    prior_sd: float = PRIOR_SD,
    visits: int | None = None,
) -> StudyPlan:
    """Give the rows that each estimator needs to find an effect on a hidden outcome, or its power with so many.

    Parameters
    ----------
    risk0, risk1 : float
        The true outcome's risk in the reference arm, and in the treated one.
    accuracy : dict
        Each test's ``sensitivity`` and ``specificity``, as in `ProxyOutcomeATE.from_formula`. With under three tests
        and no checks the fit needs them too, and the error of any (right, tested) counts then enters the plan.
    treated : float
        The share of the rows that is treated.
    validated : float
        The share whose outcome is checked, at random.
    power : float, optional
        By default 0.8.
    alpha : float
        The level of a two-sided test.
    n : int, optional
        The rows of both arms together, in place of ``power``. Each arm needs two clusters, or two rows.
    effect : float
        For a continuous outcome, in place of the risks: the difference in means over the SD within an arm.
    reliability : dict
        For the same, in place of ``accuracy``: the share of each measurement's variance within an arm that is the
        outcome's. The first is the anchor.
    tested : dict, optional
        For each proxy that is given to only some, their share. They are chosen at random, proxy by proxy.
    confounding : float
        The c statistic of the treatment model, from 0.5 in a trial to 0.95.
    cluster_size, icc : float
        The rows in each cluster, which is treated whole, and the true outcome's correlation within one.
    costs : dict, optional
        The price of a ``"person"``, of each proxy by its name, of a ``"check"``, and of a ``"visit"`` beside its tests.
    prior_sd : float
        For the adaptive method, as in `ProxyOutcomeATE.fit`.
    visits : int, optional
        Plans for `ProxyOutcomeRisk`, with every test at each of so many evenly spaced visits. Nobody has the event at
        entry or drops out, the risks are those by the last visit, and ``n`` counts people.

    Returns
    -------
    StudyPlan
        A row for each estimator that the study allows.

    Examples
    --------
    >>> from proxyci import plan_study
    >>> test = {"sensitivity": 0.85, "specificity": 0.95}
    >>> print(plan_study(risk0=0.10, risk1=0.15, accuracy={"W": test, "Z": test, "V": test}).loc["oracle", "n"])
    1366
    """
    outcome = read_outcome(risk0, risk1, accuracy, effect, reliability, tested)
    if n is not None and power is not None:
        raise ProxyCIError("Give power to get n, or n to get the power, and not both.")
    alpha, target = read_share("alpha", alpha), read_share("power", 0.8 if power is None else power)
    if n is None and (target <= alpha or not outcome.oracle.effect):
        raise ProxyCIError("To find n, the arms must differ, and power must be above alpha.")
    clusters = real_number("cluster_size", cluster_size, 1, 1e9), real_number("icc", icc, 0, 1)
    if clusters[1] and clusters[0] == 1:
        raise ProxyCIError("icc is a correlation within clusters, so it needs their cluster_size too.")
    allocation = allocate(
        read_share("treated", treated), real_number("confounding", confounding, 0.5, 0.951), *clusters
    )
    verified = (
        0.0 if isinstance(validated, int | float) and validated == 0 else read_share("validated", validated, whole=True)
    )
    outcome = outcome if visits is None else over_visits(outcome, visits, verified)
    prior_sd, lines = real_number("prior_sd", prior_sd, 0, 1000), {}
    setting = Setting(outcome, allocation, verified, alpha, read_costs(costs, outcome, verified), prior_sd)
    if n is not None:
        _check_size(setting, n := whole_number("n", n, 4))
    for name in setting.estimators(1):
        rows = setting.rows(name, target) if n is None else n
        some = min(rows, 1e12)  # another study's error may leave the power short with any number
        asymptotics = setting.asymptotics(name, some)
        lines[name] = {
            "n": rows,
            "power": setting.power(name, some),
            "se": allocation.variance(asymptotics, some) ** 0.5,
            "bias": asymptotics.effect - outcome.oracle.effect,
        } | ({"cost": rows * setting.price(name)} if setting.costs else {})
    plan, default = StudyPlan(pd.DataFrame.from_dict(lines, orient="index").rename_axis("estimator")), setting.default
    default = default or f"naive: {outcome.names[0]}"
    plan._setting, plan._target = setting, target if n is None else min(lines[default]["power"], 1 - 1e-9)
    notes = _infeasibility_notes(setting, plan["n"].to_dict(), target)
    announce(notes + _small_sample_notes(setting, lines[default]["n"]))
    if setting.costs and len(buys := plan.buys()):
        plan.attrs["best_buy"] = buys.index[0]
    return plan
