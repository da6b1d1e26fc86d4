"""Design-based variances against R's survey package, and the bootstrap against those variances."""

import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from proxyci.core.variance import covariance, degrees_of_freedom, resample
from proxyci.exceptions import ProxyCIError
from proxyci.study import Survey

FROZEN = pd.read_csv(Path(__file__).parents[1] / "reference" / "survey.csv", comment="#")
CASES = dict(iter(FROZEN.groupby(["case", "lonely"])))


@pytest.fixture(scope="module")
def nhanes(read):
    return read("nhanes_diabetes")


def centre(values, weights):
    return values - np.average(values, axis=1, weights=weights)[:, None]


def nhanes_case(d, case, lonely):
    """Build what reference/survey.R builds."""
    values = np.array([np.log(d.fasting_glucose), d.fasting_high, d.female * d.age / 50])
    domain = (d.age >= 60) & ~((d.stratum % 7 == 0) & (d.psu == 1)) & ~d.stratum.isin([50, 60])
    keep = domain.to_numpy() if case.endswith(("domain", "zero_weights")) else np.ones(len(d), bool)
    psu = d.psu.where(d.stratum % 10 != 0, 1) if case.startswith("lonely") else d.psu
    label = d.seqn if case.startswith("strata") else 10 * d.stratum + psu
    _, first, cluster = np.unique(label, return_index=True, return_inverse=True)
    stratum = pd.factorize(d.stratum)[0][first] * (case != "clusters")
    weights = None if case == "unweighted" else (d.wt_fasting / d.wt_fasting[keep].mean()).to_numpy()[keep]
    return centre(values[:, keep], weights), Survey(weights, cluster[keep], stratum, lonely)


def small_design(lonely):
    """Shuffled strata of 1, 1, 2, 3 and 5 clusters and an empty lonely one; cluster 0 is empty too."""
    rng = np.random.default_rng(0)
    stratum = np.array([4, 0, 3, 4, 2, 1, 3, 4, 2, 4, 3, 4, 5])
    cluster = rng.integers(1, 12, size=80)
    weights = rng.uniform(0.5, 1.5, size=80)
    values = rng.normal(size=(2, 80)) + 2 * (stratum[cluster] == 0)
    return centre(values, weights), Survey(weights, cluster, stratum, lonely)


@pytest.mark.parametrize(("case", "lonely"), CASES)
def test_covariance_and_degrees_of_freedom_equal_r(nhanes, case, lonely):
    influence, survey = nhanes_case(nhanes, case, lonely)
    expected = CASES[case, lonely]
    assert_allclose(covariance(influence, survey).ravel(), expected.covariance, rtol=1e-8)
    assert degrees_of_freedom(survey) == expected.df.iloc[0]


@pytest.mark.parametrize("weighted", [False, True])
def test_independent_rows_need_no_copy(weighted):
    rng = np.random.default_rng(1)
    influence = rng.normal(size=(3, 200_001))
    w = rng.uniform(0.5, 1.5, size=200_001) if weighted else np.ones(200_001)
    survey = Survey(w if weighted else None)
    tracemalloc.start()
    result = covariance(influence, survey)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(result, (influence * w**2) @ influence.T / w.sum() ** 2, rtol=1e-9)
    assert peak < influence.nbytes / 4
    assert degrees_of_freedom(survey) == np.inf


def test_weights_have_no_scale():
    influence, survey = small_design("adjust")
    scaled = replace(survey, weights=1e-5 * survey.weights)
    assert_allclose(covariance(influence, scaled), covariance(influence, survey))


def test_degrees_of_freedom_are_at_least_one():
    assert degrees_of_freedom(Survey(None, np.array([0, 2]), np.array([0, 0, 1, 1]))) == 1


@pytest.mark.parametrize("lonely", [None, "remove", "certainty", "adjust"])
def test_bootstrap_reproduces_the_linearisation(lonely):
    influence, survey = small_design(lonely)
    if lonely is None:
        survey = Survey(survey.weights)
    rng = np.random.default_rng(2)
    draws = np.array([resample(survey, 80, rng) for _ in range(4000)])
    assert draws.min() == 0
    assert_allclose(draws.mean(axis=0), survey.weights, rtol=0.07)
    means = draws @ influence.T / survey.weights.sum()
    assert_allclose(means.var(axis=0), np.diag(covariance(influence, survey)), rtol=0.08)


def test_each_stratum_draws_one_cluster_fewer_than_it_has():
    n = 200_000
    stratum = np.random.default_rng(3).permutation(n) % 45_000
    survey = Survey(None, np.arange(n), stratum)
    weights = resample(survey, n, np.random.default_rng(4))
    sizes = np.bincount(stratum)
    counts = weights * ((sizes - 1) / sizes)[stratum]
    assert_allclose(counts, counts.round())
    assert_allclose(np.bincount(stratum, counts), sizes - 1)
    assert_array_equal(weights, resample(survey, n, np.random.default_rng(4)))


def test_lonely_strata_are_refused_where_the_option_cannot_be_met():
    rng = np.random.default_rng(5)
    influence, survey = small_design("fail")
    with pytest.raises(ProxyCIError, match="2 of the strata have only one cluster"):
        covariance(influence, survey)
    with pytest.raises(ProxyCIError, match="only one cluster"):
        resample(survey, 80, rng)
    with pytest.raises(ProxyCIError, match="bootstrap cannot"):
        resample(replace(survey, lonely="average"), 80, rng)
    for lonely in ("remove", "certainty", "average"):
        with pytest.raises(ProxyCIError, match="Every stratum"):
            covariance(influence, replace(survey, stratum=np.arange(13), lonely=lonely))


def test_average_bootstraps_when_no_stratum_is_lonely():
    survey = Survey(None, np.arange(4), np.array([0, 0, 1, 1]), "average")
    assert sorted(resample(survey, 4, np.random.default_rng(6))) == [0, 0, 2, 2]
