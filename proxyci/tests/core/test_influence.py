"""The stacked influence values are the estimate's derivative in the row weights.

With gaps or checked rows, the sandwich takes some slopes at their expectations. They equal the derivative in a
population, and differ from it in a sample by what the sample differs.
"""

import numpy as np
import pytest
from scipy.special import expit

from proxyci import ProxyOutcomeATE
from proxyci.tests.multisite import multisite
from proxyci.tests.scenarios import CALLS, ITEMS, classes, quantity, study
from proxyci.tests.studies import draw, keep, population, rows

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")


def distance(fit, weights, directions, step=0.01):
    """Return the gap between the two, in standard errors, along directions in which a row moves by about its weight."""
    res, gaps = fit(weights), []
    for direction in directions:
        up, down = (fit(weights * (1 + sign * step * direction)).params for sign in (1, -1))
        gaps.append(((up - down) / (2 * step) - res.influence.T @ (weights * direction) / weights.sum()) / res.bse)
    return np.sqrt(np.square(np.array(gaps)[:, res.bse > 1e-9]).mean(axis=0)).max()


EXACT = ["efficient", "majority", "likelihood", "stated accuracy", "three arms", "treated", "subgroups", "sites"]
SAMPLES = {name: (CALLS[name], 0.01) for name in [*EXACT, "mimic", "observed"]} | {
    "likelihood with gaps": (classes("likelihood", ["W", "Z", "Vgaps"]), 0.01),
    "pooled measurements": (quantity("pooled"), 0.01),
    "median of measurements": (quantity("majority"), 0.01),
    # The classes' shares in the bridge, and the tuned penalties, are held still.
    **{name: (CALLS[name], 0.1) for name in ["pooled", "validated", "checked and pooled", "checked quantity"]},
    "items": (quantity("pooled", ITEMS), 0.1),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_in_a_sample(name):
    (call, tolerance), df = SAMPLES[name], study(2000, 1)
    directions = np.random.default_rng(0).normal(size=(2, len(df)))

    def fit(weights):
        return call.fit(df.assign(w=weights), keywords={"weights": "w"}, cov_type="stacked")

    assert distance(fit, df.w, directions) < tolerance


LAWS = {
    "right": {},
    "outcome model": {"risk": lambda a, c: -1.3 + a + 0.5 * c + 0.5 * c**2},
    "treatment model": {"treated": lambda c: 0.5 * c + 0.3 * c**2 - 0.3},
}
RULES = {
    "by a covariate": lambda cells: expit(1 + 0.6 * cells.C),
    "tiebreaker": lambda cells: np.where(cells.X0 != cells.X1, 1, 0.3),
    "discordant only": lambda cells: 1.0 * (cells.X0 != cells.X1),
    "by a square": lambda cells: expit(2 - 1.2 * cells.C**2),
}


def with_gaps(law, rule):
    cells = population(**LAWS[law])[0]
    return keep(cells, "X2", RULES[rule](cells))


def distance_by_cell(data, method, count=1):
    names = ["X0", "X1", "X2"]
    cell = data.groupby(["A", "C", *names], dropna=False).ngroup().to_numpy()
    directions = np.random.default_rng(0).normal(size=(count, cell.max() + 1)) / np.sqrt(np.bincount(cell))

    def fit(weights):
        model = ProxyOutcomeATE.from_formula("A ~ C", data.assign(w=weights), proxies=names, weights="w")
        return model.fit(method, cov_type="stacked")

    return distance(fit, data.w, directions[:, cell])


@pytest.mark.parametrize("method", ["efficient", "pooled"])
@pytest.mark.parametrize("rule", list(RULES)[:3])
@pytest.mark.parametrize("wrong", LAWS)
def test_with_gaps_in_a_population(wrong, rule, method):
    assert distance_by_cell(rows(with_gaps(wrong, rule), 30_000), method) < 0.02


def test_with_gaps_in_a_sample_the_distance_shrinks_as_the_rows_grow():
    """It should fall eightfold. The median passes over a sample whose model of the gaps changes within the step."""
    cells = with_gaps("right", "tiebreaker")
    small, large = (
        np.median([distance_by_cell(draw(cells, n, seed).assign(w=1.0), "efficient") for seed in range(7)])
        for n in (1000, 64_000)
    )
    assert large < small / 3
    assert large < 0.03


@pytest.mark.parametrize("method", ["efficient", "pooled"])
def test_a_wrong_model_of_the_gaps_leaves_a_distance_that_is_bounded(method):
    """A part of a third of a standard error, apart from the rest, would add 5% to it."""
    assert distance_by_cell(rows(with_gaps("right", "by a square"), 12_000), method, 3) < 1 / 3


@pytest.mark.parametrize("nuisance", ["projected", "joint"])
def test_one_site_with_a_flat_likelihood_does_not_set_the_standard_error(nuisance):
    """One of these sites of ten rows has almost no information. In other such samples the errors are about 0.012."""
    data = multisite(5000, 500, np.random.default_rng([0, 5000, 1]), level=-1.0)
    res = ProxyOutcomeATE.from_formula("A ~ C + site", data, proxies=["W", "Z", "V"]).fit("pooled", nuisance=nuisance)
    assert res.bse[["POM0", "POM1"]].between(0.01, 0.014).all()
