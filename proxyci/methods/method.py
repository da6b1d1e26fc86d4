"""The record by which a method is known, and the plan of one fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar, cast

from proxyci.core.law import HiddenLaw
from proxyci.core.options import COV_TYPES, Options
from proxyci.exceptions import ProxyCIError, check_choice
from proxyci.laws.classes import LatentFit, Rule, Settings
from proxyci.laws.classes.bridges import Basis, Bridge, Problem
from proxyci.laws.trait import TraitFit
from proxyci.study import E, EffectStudy, Sample

F = TypeVar("F", bound=EffectStudy)


@dataclass(frozen=True, kw_only=True)
class Method(Generic[E]):
    """One way to estimate an effect. Other code asks this record, and never compares its name.

    Attributes
    ----------
    name : str
        The value of ``method=``.
    assumes : str
        The summary's sentence on what it assumes.
    law : callable
        Fits the outcome's law to a sample. It may go on from a latent class fit that is at hand.
    bridge : callable or None
        Builds ω from a latent class law.
    covariances : tuple of str
        The values of ``cov_type=`` that hold for it, best first.
    refusal : callable
        Says why it cannot serve a study, or returns nothing.
    default : callable
        Says why it is a study's default, or returns nothing. The first method that has a reason is the default.
    shown : str
        Its name in a summary, if that differs.
    has_omega : bool
        If not, the effect is read off the law's means alone.
    takes_basis : bool
        Whether ω is built from ``basis=``, and so from a continuous proxy's values and not its bins.
    takes_law : bool
        Whether it rests on the law of the outcome and its proxies.
    resume : callable or None
        Does as ``law`` does, from a trait's law that is at hand.
    for_trait : bool
        Whether it serves a continuous outcome. One that serves classes may have the same name.
    """

    name: str
    assumes: str
    law: Callable[[Sample[E], Plan[E], LatentFit | None], HiddenLaw[E]]
    bridge: Callable[[Problem], Bridge] | None = None
    covariances: tuple[str, ...] = COV_TYPES
    refusal: Callable[[E], str] = lambda study: ""
    default: Callable[[E], str] = lambda study: ""
    shown: str = ""
    has_omega: bool = True
    takes_basis: bool = False
    takes_law: bool = True
    resume: Callable[[Sample[E], Plan[E], TraitFit], HiddenLaw[E]] | None = None
    for_trait: bool = False

    @property
    def key(self) -> str:
        """The name under which it is saved."""
        return "trait " * self.for_trait + self.name

    @property
    def robust(self) -> bool:
        """Whether the estimate is insensitive to a small error in one fitted law."""
        return "influence" in self.covariances

    def default_cov_type(self, settings: Settings) -> str:
        """Return the best covariance that these settings allow."""
        usable = (name for name in self.covariances if name != "stacked" or settings.procedure == "joint")
        return next(usable, self.covariances[0])


@dataclass(frozen=True, kw_only=True)
class Plan(Options, Generic[E]):
    """All the choices of one fit.

    Attributes
    ----------
    projected : bool
        Whether a bridge takes the proxies' laws from the projected equations, which start from the joint fit.
    reason : str
        Why the method was chosen, if the user left it open.
    """

    method: Method[E]
    rule: Rule = field(default_factory=Rule)
    settings: Settings = field(default_factory=Settings)
    bases: tuple[Basis, ...] = ()
    projected: bool = False
    reason: str = ""

    @property
    def projects(self) -> bool:
        """Whether this fit solves the projected equations."""
        return self.projected and self.method.bridge is not None

    def under(self, method: Method[F]) -> Plan[F]:
        """Plan the same fit by another method, with its default covariance and without what it has no use for."""
        plan = replace(
            cast("Plan[F]", self), method=method, cov_type=method.default_cov_type(self.settings), omega=None
        )
        return plan if method.has_omega else plan.parametric()

    def parametric(self) -> Plan[E]:
        """Plan the same fit without learners or folds."""
        return replace(self, folds=None, propensity_learner=None, outcome_learner=None, validation_learner=None)

    def check(self) -> None:
        """Refuse choices that contradict each other, or that would give a wrong standard error."""
        method, cov_type = self.method, self.cov_type
        check_choice("cov_type", cov_type, COV_TYPES)
        if cov_type not in method.covariances:
            why = (
                f"leaves out the error in the proxies' fitted laws, which method={method.name!r} passes on to the "
                "estimate, so its intervals would be too narrow"
                if cov_type == "influence"
                else f"does not hold for method={method.name!r}"
            )
            raise ProxyCIError(f"cov_type={cov_type!r} {why}. Use {' or '.join(map(repr, method.covariances))}.")
        if not method.has_omega and (self.has_learner or self.folds is not None):
            raise ProxyCIError(
                f"method={method.name!r} reads the effect off the fitted law alone, so it has no use for "
                "learners or folds. Leave them out, or choose another method."
            )
        if cov_type == "stacked" and self.settings.procedure != "joint":
            raise ProxyCIError(
                f"cov_type='stacked' uses the score of the joint fit, which nuisance={self.settings.procedure!r} "
                "does not solve. Use cov_type='bootstrap'."
            )
        if cov_type == "stacked" and self.has_learner and method.robust:
            raise ProxyCIError(
                "cov_type='stacked' needs an estimating equation for every nuisance, and a learner has none. "
                "Use 'influence' or 'bootstrap'."
            )
        if self.validation_learner is not None and method.takes_law:
            raise ProxyCIError(
                f"validation_learner predicts the checked outcome for method='validated', and method={method.name!r} "
                "has no use for it."
            )
        if self.propensity is not None and self.propensity_learner is not None:
            raise ProxyCIError("Give known propensities or a propensity_learner, not both.")
