"""Effects within an arm, and effects by modifiers."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxyci.arguments import extends
from proxyci.exceptions import ProxyCIError
from proxyci.frames.words import locate
from proxyci.models.fitting import ProxyModel
from proxyci.models.hidden import ProxyOutcomeATE
from proxyci.models.keywords import read_model
from proxyci.numerics.arrays import Array
from proxyci.results import ConditionalResults, ContinuousConditionalResults, ProxyOutcomeResults
from proxyci.study import HiddenStudy, Treatment, project, whitener
from proxyci.study.levels import listing


def _find_population(treatment: Treatment, population: Any) -> int:
    levels = treatment.levels
    arm = locate([population], levels)[0] if np.ndim(population) == 0 and population is not None else -1
    if arm < 0 and population in ("control", "controls"):
        return 0
    if arm < 0 and population in (None, "treated") and len(levels) == 2:
        return 1
    if arm < 0:
        raise ProxyCIError(
            f"population must be the arm of {treatment.name!r} to average over: 'control' or one of {listing(levels)}."
        )
    return arm


class ProxyOutcomeATT(ProxyModel[HiddenStudy, ProxyOutcomeResults]):
    """The effect on a hidden outcome among the treated, or among the members of any one arm.

    Build it with `from_formula`. The parameter is ``ATT``, or ``ATC`` among the controls, and the
    potential outcome means are those of the same people.

    Examples
    --------
    >>> from proxyci import ProxyOutcomeATT, simulation
    >>> df = simulation.DESIGNS["paper1"].sample(2000, seed=1)
    >>> model = ProxyOutcomeATT.from_formula("A ~ C", df, proxies=["W", "Z", "V"], population="control")
    >>> list(model.fit().params.index)
    ['ATC', 'POM0', 'POM1']
    """

    @classmethod
    @extends(ProxyOutcomeATE.from_formula)
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        proxies: Any,
        population: Any = None,
        **common: Any,
    ) -> ProxyOutcomeATT:
        """Build the model.

        Parameters
        ----------
        formula, data, proxies
            As in `ProxyOutcomeATE.from_formula`.
        population : optional
            "treated" (the default), "control", or a level of the treatment. With over two arms it is required.
        **common
            Any other keyword of `ProxyOutcomeATE.from_formula`.

        Returns
        -------
        ProxyOutcomeATT
        """
        study, rule = read_model(HiddenStudy, formula, data, proxies=proxies, **common)
        return cls._build(study, _rule=rule, _population=_find_population(study.treatment, population))


class ProxyOutcomeCATE(ProxyModel[HiddenStudy, ConditionalResults]):
    """Effects on a hidden outcome by subgroup, or projected on a formula.

    Build it with `from_formula`. Its ``fit`` returns `ConditionalResults`.

    Examples
    --------
    >>> from proxyci import ProxyOutcomeCATE, simulation
    >>> df = simulation.DESIGNS["paper1"].sample(2000, seed=1)
    >>> res = ProxyOutcomeCATE.from_formula("A ~ C", df, proxies=["W", "Z", "V"], modifiers="~ C").fit()
    >>> list(res.subgroups().index)
    ['C=0', 'C=1']
    """

    _results_class, _continuous_class = ConditionalResults, ContinuousConditionalResults
    _constant: Array
    """The coefficients with which the modifiers' columns sum to one."""

    @classmethod
    @extends(ProxyOutcomeATE.from_formula)
    def from_formula(
        cls, formula: str, data: Any = None, *, proxies: Any, modifiers: str, **common: Any
    ) -> ProxyOutcomeCATE:
        """Build the model.

        Parameters
        ----------
        formula, data, proxies
            As in `ProxyOutcomeATE.from_formula`.
        modifiers : str
            The formula on which the effect is projected, as ``"~ female + age"``. Unless ``outcome`` is
            given, the outcome model gains these terms and their interactions with the treatment.
        **common
            Any other keyword of `ProxyOutcomeATE.from_formula`.

        Returns
        -------
        ProxyOutcomeCATE
        """
        study, rule = read_model(HiddenStudy, formula, data, proxies=proxies, modifiers=modifiers, **common)
        if study.modifiers is None:
            raise ProxyCIError("modifiers must be a formula, such as '~ female + age'.")
        white = whitener(study.modifiers.design)
        return cls._build(study, _rule=rule, _constant=project(white, study.modifiers.design).mean(axis=1) @ white)
