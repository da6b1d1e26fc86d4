"""The record by which a method is known, and the plan of one fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from string import Template
from typing import Any, Generic, TypeVar, cast

from proxyci.core.equation import Equation
from proxyci.core.estimand import Estimand
from proxyci.core.law import HiddenLaw
from proxyci.core.options import COV_TYPES
from proxyci.estimands.arm_means.equation import ArmOptions
from proxyci.estimands.arm_means.estimand import ArmMeans
from proxyci.exceptions import Note, ProxyCIError, check_choice
from proxyci.laws.classes import LatentFit, Settings
from proxyci.laws.classes.options import Bridging, LawOptions
from proxyci.laws.trait import TraitFit
from proxyci.numerics.arrays import Array
from proxyci.study import EquationStudy, Sample, Study

F = TypeVar("F", bound=Study)
S_contra = TypeVar("S_contra", bound=Study, contravariant=True)


def prior_keyword(study: Study) -> str:
    """Name the keyword that adds terms to the model of the hidden variable given the observed ones."""
    return "given" if isinstance(study, EquationStudy) and "dose" not in study.models else "outcome"


@dataclass(frozen=True, kw_only=True)
class Method(Bridging, Generic[S_contra]):
    """One way to estimate an effect. Other code asks this record, and never compares its name.

    Attributes
    ----------
    name : str
        The value of ``method=``.
    assumes, survives : str
        The summary's sentences on what it assumes, and on what may be wrong. `assumptions` fills in any ``$`` words.
    reported : str
        The report's sentences, in a paper's words, if they differ. They may name ``{hidden}``, ``{anchor}``,
        ``{weight}`` and ``{prior_sd}``.
    law : callable
        Fits the outcome's law to a sample. It may go on from a latent class fit that is at hand.
    refusal : callable
        Says why it cannot serve a study, or returns nothing.
    default : callable
        Says why it is a study's default, or returns nothing. The first method that has a reason is the default.
    notes : callable
        Warns of what it must assume in a study, beyond the usual.
    shown : str
        Its name in a summary, if that differs.
    takes_law : bool
        Whether it rests on the law of the outcome and its proxies.
    resume : callable or None
        Does as ``law`` does, from a trait's law that is at hand.
    for_trait, for_visits : bool
        Whether it serves a continuous outcome, or an event over visits. One that serves classes may have the same name.
    """

    name: str
    assumes: str
    survives: str = ""
    reported: str = ""
    law: Callable[[Sample[S_contra], LawOptions, LatentFit | None], HiddenLaw[Any]]
    refusal: Callable[[S_contra], str] = lambda study: ""
    default: Callable[[S_contra], str] = lambda study: ""
    notes: Callable[[S_contra], list[Note]] = lambda study: []
    shown: str = ""
    takes_law: bool = True
    resume: Callable[[Sample[S_contra], LawOptions, TraitFit], HiddenLaw[Any]] | None = None
    for_trait: bool = False
    for_visits: bool = False

    @property
    def key(self) -> str:
        """The name under which it is saved."""
        return "trait " * self.for_trait + "onset " * self.for_visits + self.name

    def assumptions(self, study: Study, *, whole: bool = True) -> str:
        """Say what it assumes, in the words of a study's kind. The ``whole`` also says what it survives."""
        words = {
            "others": ", the treatment and the covariates",
            "along": "by arm or covariate",
            "nuisances": "treatment or outcome model",
            "prior": "outcome model",
        }
        if isinstance(study, EquationStudy):
            prior = f"working model of {study.hidden} on the observed variables ({prior_keyword(study)}=)"
            words = {
                "others": " and the model's observed variables",
                "along": "with any of those",
                "nuisances": prior,
                "prior": prior,
            }
        text = f"{self.assumes} {self.survives * whole}".strip()
        return Template(text).safe_substitute(words, hidden=study.scale.name)

    def uses_propensity(self, study: Study) -> bool:
        """Tell whether any treatment model reaches its estimate."""
        return self.has_omega or study.auxiliary is not None or isinstance(study, EquationStudy)

    def default_cov_type(self, settings: Settings) -> str:
        """Return the best covariance that these settings allow."""
        usable = (name for name in self.covariances if name != "stacked" or settings.procedure == "joint")
        return next(usable, self.covariances[0])


@dataclass(frozen=True, kw_only=True)
class Plan(ArmOptions, LawOptions, Generic[S_contra]):
    """All the choices of one fit.

    Attributes
    ----------
    reason : str
        Why the method was chosen, if the user left it open.
    equation : Equation or None
        The estimand, unless that is each arm's mean.
    """

    method: Method[S_contra]
    reason: str = ""
    equation: Equation[Any] | None = None

    def estimand(self, sample: Sample[Any]) -> Estimand[Any, Any, Any]:
        """Set the estimand up for all the rows of a study."""
        return self.equation.bound(sample, self) if self.equation else ArmMeans.of(sample, self)

    def balancing_weights(self, sample: Sample[Any]) -> Array:
        return sample.weights if self.equation else ArmMeans.of(sample, self).balancing_weights(sample)

    def under(self, method: Method[F]) -> Plan[F]:
        """Plan the same fit by another method, with its default covariance and without what it has no use for."""
        plan = replace(
            cast("Plan[F]", self),
            method=method,
            cov_type=method.default_cov_type(self.settings),
            omega=None,
            proxy_learners=(),
        )
        return plan if method.has_omega else plan.parametric()

    def parametric(self) -> Plan[S_contra]:
        """Plan the same fit without learners or folds."""
        return replace(
            self, folds=None, propensity_learner=None, outcome_learner=None, validation_learner=None, proxy_learners=()
        )

    def check(self) -> None:
        """Refuse choices that contradict each other, or that would give a wrong standard error."""
        method, cov_type = self.method, self.cov_type
        check_choice("cov_type", cov_type, COV_TYPES)
        if self.proxy_learners and not (method.robust and method.bridge is not None):
            raise ProxyCIError(
                "proxy_learner= needs method='efficient' or 'majority', which a learner's small errors do not move, "
                f"and so three proxies or more. It cannot serve method={method.name!r}."
            )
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
