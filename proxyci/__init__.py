"""Causal effects on a hidden outcome that is seen through imperfect proxies."""

from proxyci import simulation
from proxyci.exceptions import (
    AssumptionWarning,
    ConvergenceWarning,
    InputWarning,
    LabelWarning,
    OverlapWarning,
    ProxyCIError,
    ProxyCIWarning,
    SmallSampleWarning,
    WeakProxyWarning,
)
from proxyci.models import (
    LatentClassModel,
    LatentTraitModel,
    ObservedOutcomeATE,
    ProxyEquation,
    ProxyGLM,
    ProxyOutcomeATE,
    ProxyOutcomeATT,
    ProxyOutcomeCATE,
)
from proxyci.planning import StudyPlan, plan_study
from proxyci.results import (
    ConditionalResults,
    ContinuousConditionalResults,
    ContinuousResults,
    Diagnostics,
    EffectResults,
    LatentClassResults,
    LatentTraitResults,
    PooledResults,
    ProxyEquationResults,
    ProxyGLMResults,
    ProxyOutcomeResults,
    pool,
)

__version__ = "0.1.0"

__all__ = [
    "AssumptionWarning",
    "ConditionalResults",
    "ContinuousConditionalResults",
    "ContinuousResults",
    "ConvergenceWarning",
    "Diagnostics",
    "EffectResults",
    "InputWarning",
    "LabelWarning",
    "LatentClassModel",
    "LatentClassResults",
    "LatentTraitModel",
    "LatentTraitResults",
    "ObservedOutcomeATE",
    "OverlapWarning",
    "PooledResults",
    "ProxyCIError",
    "ProxyCIWarning",
    "ProxyEquation",
    "ProxyEquationResults",
    "ProxyGLM",
    "ProxyGLMResults",
    "ProxyOutcomeATE",
    "ProxyOutcomeATT",
    "ProxyOutcomeCATE",
    "ProxyOutcomeResults",
    "SmallSampleWarning",
    "StudyPlan",
    "WeakProxyWarning",
    "plan_study",
    "pool",
    "simulation",
]
