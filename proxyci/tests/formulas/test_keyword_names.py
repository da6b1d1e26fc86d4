"""A column may have a name that Python reserves, even where a model writes a term of its own around it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.families import Poisson

from proxyci import ProxyGLM, ProxyOutcomeATE, ProxyOutcomeDose

PROXIES = ["W", "Z", "V"]


def sample(name, n=600):
    rng = np.random.default_rng(0)
    y = rng.binomial(1, 0.4, n)
    proxies = {proxy: rng.binomial(1, 0.1 + 0.8 * y) for proxy in PROXIES}
    others = {"A": rng.binomial(1, 0.5, n), "events": rng.poisson(1 + y), name: rng.gamma(2, size=n)}
    return pd.DataFrame(proxies | others)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: ProxyOutcomeATE.from_formula("A ~ 1", sample(x), proxies=PROXIES, auxiliary=[x]),
        lambda x: ProxyOutcomeATE.from_formula("A ~ 1", sample(x), proxies=PROXIES, auxiliary=f"~ {x}"),
        lambda x: ProxyOutcomeDose.from_formula(f"{x} ~ A", sample(x), proxies=PROXIES),
        lambda x: ProxyGLM.from_formula(f"events ~ Y * {x}", sample(x), proxies=PROXIES, hidden="Y"),
        lambda x: ProxyGLM.from_formula(
            "events ~ Y", sample(x), proxies=PROXIES, hidden="Y", family=Poisson(), exposure=x
        ),
    ],
    ids=["auxiliary list", "auxiliary formula", "dose", "modifier of a hidden regressor", "exposure"],
)
def test_the_name_makes_no_difference(build):
    res, usual = build("yield").fit(), build("crop").fit()
    assert_allclose([res.params, res.bse], [usual.params, usual.bse], rtol=1e-4)
