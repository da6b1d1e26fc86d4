"""A clean frame, and ways to fit every model class to it and to its untidy forms."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from proxyci import (
    InputWarning,
    LatentClassModel,
    ObservedOutcomeATE,
    ProxyCIError,
    ProxyOutcomeATE,
    ProxyOutcomeATT,
    ProxyOutcomeCATE,
)

KINDS = ("ate", "att", "cate", "observed", "latent")
PROXIES = ["W", "Z", "V"]
N = 400


@cache
def _clean():
    rng = np.random.default_rng(3)
    x, g, female = rng.normal(size=N).round(3), rng.integers(0, 3, N), rng.integers(0, 2, N)
    a = rng.binomial(1, expit(0.5 * x + 0.2 * g - 0.2))
    y = rng.binomial(1, expit(-1 + 1.5 * a + 0.4 * x))
    columns = {"A": a, "x": x, "g": g, "female": female, "age": rng.integers(20, 80, N)}
    for name, error in zip("WZV", (0.1, 0.12, 0.15), strict=True):
        columns[name] = np.where(rng.random(N) < error, 1 - y, y)
    columns["marker"] = (5 + 2 * y + rng.normal(size=N)).round(2)
    columns["grade"] = rng.binomial(2, 0.2 + 0.6 * y)
    columns |= {"wt": rng.uniform(0.5, 2, N).round(2), "site": rng.integers(0, 40, N)}
    return pd.DataFrame(columns).assign(region=lambda df: df.site % 4)


def clean():
    return _clean().copy()


def holed():
    """The clean frame with missing values in the treatment, the covariates and a proxy."""
    df = clean()
    for start, name in enumerate(["A", "x", "g", "W", "female"]):
        df[name] = df[name].mask(df.index % 41 == start)
    return df


def words(column, *levels):
    return column.map(dict(enumerate(levels)))


def ordered(column, *levels):
    return pd.Categorical(column, levels, ordered=True)


def put(column, value, rows=slice(0, 3)):
    """Return the column with another value in some rows."""
    changed = column.astype(object if isinstance(value, str) else float)
    changed.iloc[rows] = value
    return changed


def build(data, right="x", kind="ate", left="A", **keywords):
    formula = f"{left} ~ {right}"
    if kind == "observed":
        keywords.setdefault("outcome", keywords.pop("proxies", PROXIES)[0])
        return ObservedOutcomeATE.from_formula(formula, data, **keywords)
    keywords.setdefault("proxies", PROXIES)
    if kind == "latent":
        keywords.setdefault("order_by", keywords["proxies"][0])
        return LatentClassModel.from_formula(f"~ {right}", data, **keywords)
    if kind == "cate":
        return ProxyOutcomeCATE.from_formula(formula, data, **{"modifiers": "~ female", **keywords})
    return {"ate": ProxyOutcomeATE, "att": ProxyOutcomeATT}[kind].from_formula(formula, data, **keywords)


def fit(data, right="x", kind="ate", **keywords):
    """Fit, and fail on any warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return build(data, right, kind, **keywords).fit()


@cache
def expected(right="x", kind="ate", frame=clean):
    return fit(frame(), right, kind)


def assert_same(result, other, tolerance=1e-6):
    assert result.nobs == other.nobs
    np.testing.assert_allclose(result.params, other.params, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(result.bse, other.bse, rtol=tolerance, atol=tolerance)


def refused(message, *args, **keywords):
    with pytest.raises(ProxyCIError, match=message):
        build(*args, **keywords)


def warned(message, *args, **keywords):
    with pytest.warns(InputWarning, match=message):
        return build(*args, **keywords)


def noted(result, text):
    return any(text in note for note in result.notes)
