"""A method that is defined here, and registered in one line, gets all that the package's own have."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxyci import ObservedOutcomeATE, ProxyCIError, methods
from proxyci.laws.classes.hidden import class_law
from proxyci.simulation import DESIGNS


def first_proxy(problem):
    """Invert the first proxy's table, as Rogan and Gladen do."""

    def bridge(theta):
        family, own = problem.target.split(theta)[0]
        return np.linalg.inv(family.tables(own)[..., 0].T)[:, family.codes]

    return bridge


FIRST = methods.Method(
    name="first",
    assumes="The first method trusts the first proxy's fitted accuracy.",
    law=class_law,
    bridge=first_proxy,
    covariances=("stacked", "bootstrap"),
    refusal=lambda study: "" if study.proxies[0].parts[0].levels else "The first proxy must be binary.",
)
DATA = DESIGNS["paper1"].sample(4000, seed=0)
MODEL = DESIGNS["paper1"].model(DATA, outcome="~ A * C")


@pytest.fixture(autouse=True)
def registered():
    methods.METHODS.append(FIRST)
    yield
    methods.METHODS.remove(FIRST)


def test_it_fits():
    res = MODEL.fit("first", nuisance="joint")
    naive = ObservedOutcomeATE.from_formula("A ~ C", DATA, outcome="W ~ A * C").fit().params["ATE"]
    assert_allclose(res.params["ATE"], naive / (res.latent.accuracy().loc["W", "estimate"].sum() - 1), rtol=1e-6)


def test_it_gets_the_covariance_that_holds_for_it():
    res = MODEL.fit("first")
    assert res.cov_type == "stacked"
    assert_allclose(res.bse, MODEL.fit("first", cov_type="bootstrap", n_boot=400).bse, rtol=3.5 / np.sqrt(800))
    with pytest.raises(ProxyCIError, match="method='first' passes on"):
        MODEL.fit("first", cov_type="influence")


def test_it_is_compared_summarised_and_saved():
    res = MODEL.fit("first")
    assert_allclose(MODEL.fit().compare().loc["first", ["estimate", "se"]], [res.params["ATE"], res.bse["ATE"]])
    assert FIRST.assumes in pickle.loads(pickle.dumps(res)).summary().as_text()


def test_it_says_which_studies_it_serves():
    model = DESIGNS["paper1"].model(DATA.assign(W=3 * DATA.Y + np.random.default_rng(0).normal(size=len(DATA))))
    with pytest.raises(ProxyCIError, match="must be binary"):
        model.fit("first")
    assert "first" not in model.fit().compare().index
