"""A regression's coefficients, with the hidden variable on either side."""

from __future__ import annotations

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.genmod.families import Binomial, Family, Poisson
from statsmodels.genmod.generalized_linear_model import GLM

from benchmarks.cells import Cells, Row, bias_and_coverage, estimating, parameter
from benchmarks.studies import THREE
from benchmarks.truth import DATA, TESTS
from proxyci import ProxyGLM

SLOPE = 0.7
MODELS = {
    "outcome, logistic": ("L ~ A + C", "A", Binomial()),
    "regressor, logistic": ("event ~ L + A + C", "L", Binomial()),
    "regressor, Poisson": ("count ~ L + A + C", "L", Poisson()),
}
WILMS = "relapse ~ {} + stage34 + age2plus"


def _sample(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a hidden L with three tests, its causes, and two of its effects. Each slope that is measured is `SLOPE`."""
    c = rng.normal(size=n)
    a = rng.binomial(1, expit(0.5 * c))
    hidden = rng.binomial(1, expit(-0.8 + SLOPE * a + 0.5 * c))
    eta = -0.8 + SLOPE * hidden + 0.3 * a + 0.4 * c
    tests = {name: rng.binomial(1, np.where(hidden, se, 1 - sp)) for name, (se, sp) in zip(THREE, TESTS, strict=True)}
    return pd.DataFrame(
        {"C": c, "A": a, "event": rng.binomial(1, expit(eta)), "count": rng.poisson(np.exp(eta)), **tests}
    )


def _by_method(formula: str, term: str, family: Family, method: str, data: pd.DataFrame) -> pd.Series:
    return parameter(ProxyGLM.from_formula(formula, data, hidden="L", proxies=THREE, family=family).fit(method), term)


def _by_statsmodels(formula: str, term: str, family: Family, data: pd.DataFrame) -> pd.Series:
    return parameter(GLM.from_formula(formula, data, family=family).fit(cov_type="HC0"), term)


def _first_proxy(formula: str, term: str, family: Family, data: pd.DataFrame) -> pd.Series:
    return _by_statsmodels(formula, term, family, data.assign(L=data[THREE[0]]))


def regression() -> Cells:
    """Three binary tests of a hidden outcome or regressor, in a small study and a large one."""
    for name, model in MODELS.items():
        estimators = {method: partial(_by_method, *model, method) for method in ("efficient", "pooled")}
        yield from estimating({"hidden": name}, _sample, estimators, SLOPE, 300)
        estimators["first proxy"] = partial(_first_proxy, *model)
        yield from estimating({"hidden": name}, _sample, estimators, SLOPE, 3000)


@cache
def _children() -> pd.DataFrame:
    return pd.read_csv(DATA / "truth" / "wilms.csv")


def _fifth_checked(n: int, rng: np.random.Generator) -> pd.DataFrame:
    return _children().assign(chart=_children()["central_uh"].where(rng.random(n) < 0.2))


def _validated(data: pd.DataFrame) -> pd.Series:
    keywords = {"hidden": "central_uh", "proxies": ["local_uh"], "validation": "chart"}
    return parameter(ProxyGLM.from_formula(WILMS.format("central_uh"), data, **keywords).fit(), "central_uh")


def _spread(summary: Row) -> Row:
    """Leave out coverage: the children stay the same, while an interval allows for drawing others."""
    usual, deviation = bias_and_coverage(summary), np.sqrt(summary["n_var"] / len(_children()))
    return {"bias": usual["bias"], "SD": f"{deviation:.3f}", "warned": usual["warned"], "failed": usual["failed"]}


def histology() -> Cells:
    """The log odds ratio of relapse for a tumour's histology, which is read centrally in a random fifth."""
    alone = partial(_by_statsmodels, WILMS.format("chart"), "chart", Binomial())
    estimators = {"validated": _validated, "checked rows alone": alone}
    yield from estimating({}, _fifth_checked, estimators, 1.5539, 3915, _spread)
