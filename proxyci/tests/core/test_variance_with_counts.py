"""A design's variances, degrees of freedom and bootstrap draws, for rows with counts against the rows written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from proxyci import ObservedOutcomeATE
from proxyci.core import variance
from proxyci.core.bias_reduction import WorkingModel, law_notes, reduce_bias

REPLICATES = {"replicate_weights": [f"r{i}" for i in range(12)], "replicate_type": "bootstrap"}
DESIGNS = {
    "simple": {},
    "weights": {"weights": "w"},
    "clusters": {"groups": "site"},
    "survey": {"groups": "site", "strata": "region", "weights": "w", "fpc": 0.3},
    "strata": {"strata": "region"},
    "population": {"strata": "region", "fpc": {0: 200, 1: 900, 2: 400}, "subset": "x > -1"},
    "lonely": {"strata": "single", "lonely_psu": "adjust", "weights": "w"},
    "average": {"strata": "single", "lonely_psu": "average"},
    "replicates": REPLICATES,
}


def studies(design):
    """Return the study of a table, and that of its rows."""
    rng, n = np.random.default_rng(0), 60
    table = pd.DataFrame({"x": rng.normal(size=n), "y": rng.normal(size=n), "w": rng.uniform(0.2, 3, n)})
    table = table.assign(A=table.index % 2, site=table.index % 21, n=rng.integers(0, 7, n))
    # One stratum has a single observation, and one has a single row of several.
    table = table.assign(region=table.site % 3, single=np.minimum(table.index, 2))
    table.loc[:1, "n"] = [1, 4]
    table[REPLICATES["replicate_weights"]] = 2.0 * rng.integers(2, size=(n, 12))
    given = (table, {"freq_weights": "n"}), (table.loc[table.index.repeat(table.n)], {})
    return [ObservedOutcomeATE.from_formula("A ~ x", df, outcome="y", **design, **more)._study for df, more in given]


def lines(study):
    return np.array([study.response.values, study.treatment.arm * study.response.values**2])


@pytest.mark.parametrize("design", DESIGNS)
def test_variances(design):
    def figures(study):
        survey, values = study.survey, lines(study)
        return [
            *variance.centred_covariance(values, survey, finite=True).ravel(),
            variance.design_effect(values, survey),
            variance.degrees_of_freedom(survey),
            variance.domain_freedom(survey, study.treatment.arm == 1),
            len(law_notes(study)),
            study.nobs,
        ]

    table, rows = studies(DESIGNS[design])
    assert table.n < 60
    assert_allclose(figures(table), figures(rows), rtol=1e-10)


@pytest.mark.parametrize("design", ["weights", "clusters"])
def test_bias_reduction(design):
    def figures(study):
        values, model = lines(study) / study.nobs, WorkingModel.regression(study.treatment.design, np.ones(study.n))
        factor, adjustment = reduce_bias(study, model, lambda rows: values[:, rows], np.array([0.01, 0.02]))
        return factor, adjustment.scale, adjustment.df

    assert_allclose(*map(figures, studies(DESIGNS[design])), rtol=1e-9)


@pytest.mark.parametrize("design", [name for name in DESIGNS if name not in ("average", "replicates")])
def test_draws_have_the_variance_of_the_rows(design):
    (table, rows), rng, draws = studies(DESIGNS[design]), np.random.default_rng(0), 3000
    values, weights = lines(table)[0], table.survey.row_weights(table.n)
    values = values - np.average(values, weights=weights)
    drawn = np.array([variance.resample(table.survey, table.n, rng) for _ in range(draws)])
    assert (np.abs(drawn.mean(axis=0) - weights) < 4.5 * drawn.std(axis=0) / np.sqrt(draws) + 1e-9).all()
    expected = variance.centred_covariance(lines(rows), rows.survey, finite=True)[0, 0]
    assert np.var(drawn @ values / weights.sum()) == pytest.approx(expected, rel=4 * np.sqrt(2 / draws))
