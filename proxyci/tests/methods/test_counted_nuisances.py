"""A table of counts gives the nuisance models what its expanded rows would."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.neighbors import KNeighborsClassifier
from sklearn.tree import DecisionTreeClassifier

from proxyci import ObservedOutcomeATE, ProxyOutcomeATE
from proxyci.tests.truth import THREE, checking, draw, validated

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")


@pytest.fixture(scope="module")
def table():
    """Few rows have a count above one, so the expanded rows are not collapsed again."""
    data, rng = draw(1500, 1), np.random.default_rng(1)
    data["n"] = np.where(rng.random(1500) < 0.2 * expit(2 * data.C + data.W), rng.integers(2, 9, 1500), 1)
    data["T"] = data.Y + data.A * data.C**2 / 2 + rng.normal(size=1500)
    for name in "JKL":
        data[name] = data["T"] + rng.normal(size=1500)
    data = checking(data, np.where(data.W, 0.4, 0.15))
    return data.assign(
        site=(data.index % 30).astype(str),
        w=1 + data.u,
        screened=data.chart.where(data.W == 1),
        measured=data["T"].where(data.chart.notna()),
        rare=data.Z.where(rng.random(1500) < expit(1 + data.W + data.C)),
        gappy=data.K.where(rng.random(1500) < expit(1 + data.C)),
    )


def hidden(formula="A ~ C", **keywords):
    return lambda data, **more: ProxyOutcomeATE.from_formula(formula, data, **keywords, **more)


MODELS = {
    "verified": hidden("A ~ C + I(C**2)", proxies=["W", "J"], validation="chart"),
    "weights": hidden(proxies=["W", "Z"], validation="chart", validation_prob="~ W", weights="w"),
    "clusters and sites": hidden("A ~ C + site", proxies=["W", "Z"], validation="chart", groups="site"),
    "a screen": hidden(proxies=["W"], validation="screened"),
    "continuous": hidden(proxies=["J", "K"], validation="measured", support="continuous"),
    "a missing proxy": hidden(proxies=["W", "rare", "V"]),
    "a missing measurement": hidden(proxies=["J", "gappy", "L"], support="continuous", anchor="J"),
    "a missing outcome": lambda data, **more: ObservedOutcomeATE.from_formula(
        "A ~ C + site", data, outcome="chart", **more
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_counts_equal_their_rows(table, name):
    counted = MODELS[name](table, freq_weights="n").fit(cov_type="stacked")
    rows = MODELS[name](table.loc[table.index.repeat(table.n)]).fit(cov_type="stacked")
    assert_allclose(counted.params / rows.bse, rows.params / rows.bse, atol=1e-4)
    assert_allclose(counted.bse, rows.bse, rtol=1e-4)
    assert [note for note in counted.notes if "freq_weights" not in note] == list(rows.notes)


@pytest.fixture(scope="module")
def cells():
    data = draw(20_000, 2).assign(C=lambda d: 1 * (d.C > 0))
    return data.groupby(["A", "C", *THREE, "chart"], dropna=False).size().reset_index(name="n")


@pytest.mark.parametrize("learner", [DecisionTreeClassifier(min_samples_leaf=40), KNeighborsClassifier(50)])
def test_a_learner_sees_observations_and_not_cells(cells, learner):
    """A leaf wants more rows than half of the table's verified ones, and the neighbours take no weights."""
    built = validated(cells, freq_weights="n", validation_prob=0.1)
    plain, learned = built.fit(), built.fit(validation_learner=learner)
    assert learned.bse["ATE"] == pytest.approx(plain.bse["ATE"], rel=0.08)
    assert abs(learned.params["ATE"] - plain.params["ATE"]) < plain.bse["ATE"] / 2


def test_a_learner_adjusts_for_confounding_in_a_large_table():
    """Of 800,000, the risk is 0.2 + 0.1 A + 0.4 C, and C raises the share treated from a quarter to three."""
    cells = pd.DataFrame(np.indices((2, 2, 2)).reshape(3, -1).T, columns=["A", "C", "Y"])
    risk = 0.2 + 0.1 * cells.A + 0.4 * cells.C
    cells["n"] = (1e5 * np.where(cells.A == cells.C, 3, 1) * np.where(cells.Y, risk, 1 - risk)).round()
    trees = DecisionTreeClassifier(min_samples_leaf=20)
    built = ObservedOutcomeATE.from_formula("A ~ C", cells, outcome="Y", freq_weights="n")
    res = built.fit(propensity_learner=trees, outcome_learner=trees, n_folds=2)
    assert res.params["ATE"] == pytest.approx(0.1, abs=1e-3)
