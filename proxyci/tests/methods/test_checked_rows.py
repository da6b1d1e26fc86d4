"""What the checked rows say of the proxies, of the latent class model, and of an interval's width."""

import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.proportion import proportion_confint

from proxyci import AssumptionWarning, LatentClassModel, ProxyCIError, ProxyGLM
from proxyci.tests.truth import ACCURACY, THREE, checking, draw, effect, model, said, validated

pytestmark = pytest.mark.filterwarnings("error::proxyci.ProxyCIWarning")


@pytest.fixture(scope="module")
def review():
    data = draw(4000, 1)
    return checking(data, np.where(data.W, 0.3, 0.05))


@pytest.fixture(scope="module")
def fitted(review):
    return validated(review, validation_prob="p").fit()


def by_hand(positive, case, weights):
    tp, fn, fp, tn = (weights[(positive == w) & (case == y)].sum() for y in (1, 0) for w in (1, 0))
    return [tp / (tp + fn), tn / (tn + fp), tp / (tp + fp), tn / (tn + fn)]


def test_it_is_begg_and_greenes(review):
    """Their estimates and variances, from the counts of one test's table."""
    table = validated(review, validation_prob="~ W").fit().accuracy().loc["W"]
    n = review.W.value_counts().sort_index().to_numpy()
    cells = pd.crosstab(review.chart, review.W).to_numpy()
    checked = cells.sum(axis=0)
    for y, measure in enumerate(["specificity", "sensitivity"]):
        totals = n * cells[y] / checked
        share = totals[y] / totals.sum()
        variance = n.sum() / n.prod() + (cells[1 - y] / (cells[y] * checked)).sum()
        assert table.loc[measure, "estimate"] == pytest.approx(share, abs=1e-6)
        assert table.loc[measure, "se"] == pytest.approx(share * (1 - share) * np.sqrt(variance), rel=1e-4)
    for w, measure in enumerate(["NPV", "PPV"]):
        wilson = proportion_confint(cells[w, w], checked[w], method="wilson")
        assert table.loc[measure, ["lower", "upper"]].tolist() == pytest.approx(wilson, abs=1e-5)
        assert table.loc[measure, "n"] == checked[w]


def test_weights_gaps_groups_and_a_reversed_proxy(review):
    data = review.assign(w=1 + 3 * (review.C > 0), V=(1 - review.V).where(review.index % 5 > 0))
    res = validated(data, validation_prob="p", weights="w").fit()
    table, rows = res.accuracy(by="A"), data.dropna().query("A == 1")
    assert table.loc["V", "estimate"].loc[1].tolist() == pytest.approx(by_hand(1 - rows.V, rows.chart, rows.w / rows.p))
    assert table.attrs["positive"]["V"] == "V = 0"
    pd.testing.assert_frame_equal(res.accuracy(by=data.A.sample(frac=1, random_state=0)), table)


def test_a_perfect_record_allows_for_cases_among_the_negatives():
    """A code found all 60 checked cases, but each of the 50 negative charts stands for 80 people."""
    cells = [(1, 1, 60), (1, 0, 40), (1, np.nan, 900), (0, 0, 50), (0, np.nan, 3950)]
    table = pd.DataFrame([(a, w, y, n // 2) for w, y, n in cells for a in (0, 1)], columns=["A", "W", "chart", "n"])
    res = validated(table, formula="A ~ 1", proxies=["W"], freq_weights="n", validation_prob="~ W").fit()
    row = res.accuracy().loc[("W", "sensitivity")]
    assert row["estimate"] == row["upper"] == 1
    # The exact limit of the missed cases' count is 3.7, which would be 296 people beside the 600 found.
    assert row["lower"] == pytest.approx(600 / 896, abs=0.02)


def test_copies_of_a_person_add_nothing():
    people = draw(1000, 3, accuracy=ACCURACY | {"Z": (1.0, 0.85)}).rename_axis("person").reset_index()
    once = validated(people, validation_prob=0.1).fit().accuracy()
    copies = validated(people.loc[people.index.repeat(5)], validation_prob=0.1, groups="person").fit().accuracy()
    pd.testing.assert_frame_equal(copies.drop(columns="n"), once.drop(columns="n"), atol=0.005)


def test_counts_and_markers_are_read_at_cutoffs(review):
    rng = np.random.default_rng(0)
    data = review.assign(codes=rng.poisson(0.1 + 2.5 * review.Y), hb=rng.normal(14 - 2 * review.Y))
    res, rows = validated(data, proxies=["W", "codes", "hb"], validation_prob="p").fit(), data.dropna()
    table = res.accuracy(cutoffs={"hb": [12, 13]})["estimate"]
    for name, positive in {"codes >= 1": rows.codes >= 1, "hb <= 12": rows.hb <= 12}.items():
        assert table[name].tolist() == pytest.approx(by_hand(positive, rows.chart, 1 / rows.p))
    assert sum(name.startswith("hb <= ") for name in res.accuracy().index.unique("proxy")) == 3
    for given, words in [({"HB": 1}, "Did you mean"), ({"hb": "low"}, "numbers"), (12, "by proxy")]:
        with pytest.raises(ProxyCIError, match=words):
            res.accuracy(cutoffs=given)


def test_three_classes():
    rng, n = np.random.default_rng(4), 2000
    y = rng.integers(3, size=n)
    data = pd.DataFrame({"A": rng.integers(2, size=n), "Y": y, "u": rng.random(n), "X": rng.normal(y)})
    data = checking(data.assign(W=np.where(rng.random(n) < 0.7, y, rng.integers(3, size=n))), 0.2)
    res = validated(data, formula="A ~ 1", proxies=["W", "X"], support=(0, 1, 2), validation_prob=0.2).fit()
    table, rows = res.accuracy(cutoffs={"X": 1.5})["estimate"], data.dropna()
    assert table["W"]["Y = 1"].tolist() == pytest.approx(by_hand(rows.W == 1, rows.Y == 1, rows.p))
    assert table["X >= 1.5"]["Y >= 2"].tolist() == pytest.approx(by_hand(rows.X >= 1.5, rows.Y == 2, rows.p))
    assert "W = 1 for Y = 1" in said(res)


def test_a_screen_identifies_its_predictive_value_alone():
    data = draw(6000, 7)
    data = checking(data, 0.3 * (data.W | data.Z))
    with pytest.warns(AssumptionWarning, match="not identified"):
        res = validated(data, proxies=["W", "Z"], validation_prob="p").fit()
    found, rows = res.accuracy()["estimate"].dropna(), data.dropna()
    assert found.to_dict() == pytest.approx({(name, "PPV"): rows.Y[rows[name] == 1].mean() for name in "WZ"})
    assert "never checked" in said(res)


def test_the_table_outlives_the_rows(fitted, tmp_path):
    fitted.save(tmp_path / "fit", remove_data=True)
    again = type(fitted).load(tmp_path / "fit")
    pd.testing.assert_frame_equal(again.accuracy(0.1), fitted.accuracy(0.1))
    row = again.accuracy().loc[("Z", "PPV")]
    assert f"Z = 1 {row.estimate:.3f} {row.n:.0f} {row.lower:.3f}, {row.upper:.3f}" in said(again)
    with pytest.raises(ProxyCIError, match="remove_data"):
        again.accuracy(by="A")


def test_without_checked_rows_it_points_to_the_law(review):
    with pytest.raises(ProxyCIError, match=r"latent\.accuracy"):
        model(review).fit().accuracy()


def test_the_latent_model_warns_only_where_it_is_contradicted(fitted):
    assert fitted.latent.diagnostics()["validation"].status == "ok"
    data = draw(4000, 2, shared=0.15)
    res = validated(data).fit()
    res.diagnostics(), res.summary()
    with pytest.warns(AssumptionWarning, match="contradict the latent class model"):
        assert "Do not trust" in said(res.latent)
    with pytest.warns(AssumptionWarning, match="contradict the latent class model"):
        LatentClassModel.from_formula("~ A + C", data, proxies=THREE, validation="chart").fit()


@pytest.mark.parametrize(("law", "sound"), [({}, True), ({"shared": 0.15}, False), ({"by_arm": 0.1}, False)])
def test_a_fit_that_leans_on_the_law_answers_for_it(law, sound):
    data = draw(6000, 5, **law)
    data = checking(data, 0.2 * (data.W + data.Z + data.V > 1))
    with pytest.warns(AssumptionWarning, match="assumes the latent class model"):
        res = validated(data).fit()
    assert ("Do not trust" in said(res)) != sound
    checks = res.diagnostics()
    assert "dependence" in checks
    assert not any("validated method" in check.advice for check in checks.values())


def test_a_stratified_review_has_about_the_width_of_its_spread():
    rows = []
    for seed in range(60):
        data = draw(3000, seed, accuracy={"W": (0.88, 0.97)}, base=-2.2, effect=0.5)
        data = checking(data, np.where(data.W, 100 / data.W.sum(), 50 / (1 - data.W).sum()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            res = validated(data, proxies=["W"], validation_prob="p").fit()
        rows.append([res.params["ATE"], *res.conf_int().loc["ATE"]])
    estimate, lower, upper = np.array(rows).T - effect(base=-2.2, effect=0.5)
    assert (upper - lower).mean() < 1.35 * 3.92 * estimate.std()
    assert np.mean(lower * upper < 0) > 0.93
    # The ratios' limits still reach 1 where the difference's reach 0.
    table = res.effects(alpha=res.pvalues["ATE"])
    assert np.abs(table[["lower", "upper"]].to_numpy() - [[0], [1], [1]]).min(axis=1) == pytest.approx(0, abs=1e-5)


def test_a_regression_without_a_treatment_has_the_same(review, fitted):
    res = ProxyGLM.from_formula(
        "Y ~ C", review, hidden="Y", proxies=THREE, validation="chart", validation_prob="p"
    ).fit()
    pd.testing.assert_frame_equal(res.accuracy(), fitted.accuracy())
    data = draw(4000, 5, shared=0.15)
    with pytest.warns(AssumptionWarning, match="assumes the latent class model"):
        res = ProxyGLM.from_formula(
            "Y ~ C", checking(data, 0.2 * (data.W + data.Z + data.V > 1)), hidden="Y", proxies=THREE, validation="chart"
        ).fit()
    assert "Do not trust" in said(res)
