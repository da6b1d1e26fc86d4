"""The test of the modifiers' formula, and what the tables and the plot say of it."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import proxyci
from proxyci import AssumptionWarning, ProxyCIError, ProxyOutcomeCATE
from proxyci.tests.inputs import PROXIES


def corner(d):
    return 0.35 * d.male * d.old


def additive(d):
    return 0.05 + 0.15 * d.male + 0.15 * d.old


def study(effect, n=6000, seed=0, trait=False):
    """The risk under control is not additive, and a trait's spread differs by subgroup."""
    rng = np.random.default_rng(seed)
    sizes = {"x": 2, "male": 2, "old": 2, "smokes": 2, "grade": 4, "site": 60}
    d = pd.DataFrame({name: rng.integers(size, size=n) for name, size in sizes.items()})
    d = d.assign(age=rng.uniform(20, 80, n), w=rng.uniform(0.5, 3, n), A=1 * (rng.random(n) < expit(d.x - 0.5)))
    mean = 0.15 + 0.1 * d.x + 0.15 * d.male * d.old + d.A * effect(d)
    if trait:
        y = 8 * mean + (1 + d.male * d.old) * rng.normal(size=n)
        return d.assign(**{name: y + 0.6 * rng.normal(size=n) for name in PROXIES})
    y = rng.random(n) < mean
    d = d.assign(**{name: 1 * (rng.random(n) < np.where(y, 0.9, 0.08)) for name in PROXIES})
    return d.assign(chart=(1.0 * y).where(rng.random(n) < 0.4))


def model(df, modifiers="~ male + old", **keywords):
    return ProxyOutcomeCATE.from_formula("A ~ x", df, proxies=PROXIES, modifiers=modifiers, **keywords)


def followed(check, df):
    return eval(check.calls[0], vars(proxyci) | {"df": df})


def test_an_invented_effect_is_never_shown_in_silence():
    df = study(corner)
    res, file = model(df).fit(), io.BytesIO()
    res.save(file, remove_data=True)
    bare = type(res).load(io.BytesIO(file.getvalue()))
    message = r"worst subgroup is male=\d, old=\d: its fitted effect is .* its own is .*modifiers='~ male \* old'"
    for shown in (res, bare):
        with pytest.warns(AssumptionWarning, match=message):
            table = shown.subgroups()
        with pytest.warns(AssumptionWarning, match=message):
            predicted = shown.predict(df.head())
        assert "fitted by ~ male + old" in str(table) and "fitted by ~ male + old" in predicted.to_html()
        for refused in (shown.effects, shown.distribution):
            with pytest.raises(ProxyCIError, match="projection"):
                refused()
    assert table.loc["male=0, old=0", "upper"] < 0 and abs(bare.lack_of_fit().table["own"].iloc[0]) < 0.05
    text = " ".join(str(res.summary(checks=False)).split())
    assert "Each subgroup's own effect" in text and "Warning: The effects do not follow" in text
    assert str(bare.summary(full=True)) == str(res.summary(full=True)) and "modifiers" in res.diagnostics().problems
    mended = followed(res.lack_of_fit(), df)
    assert mended.subgroups().columns.name is None and "modifiers" not in mended.diagnostics()
    with pytest.raises(ProxyCIError, match="nothing to test"):
        mended.lack_of_fit()


@pytest.mark.parametrize(("effect", "words"), [(corner, ", which misfits"), (additive, "")])
def test_the_plot_has_each_subgroups_own_effect(effect, words):
    pyplot, res = pytest.importorskip("matplotlib.pyplot"), model(study(effect)).fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AssumptionWarning)
        ax = res.plot_subgroups().axes[0]
    assert any(warning.category is AssumptionWarning for warning in caught) == bool(words)
    assert [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()] == [
        f"fitted by ~ male + old{words}",
        "the subgroup's own",
    ]
    assert_allclose([line.get_xdata() for line in ax.lines[:2]], res.lack_of_fit().table[["fitted", "own"]].T)
    pyplot.close(ax.figure)


def replicates(df):
    return {f"r{k}": df.w * (df.site != k) * 60 / 59 for k in range(60)}


DESIGNS = {
    "plain": {},
    "weights": {"weights": "w"},
    "clusters": {"groups": "site"},
    "strata": {"strata": "grade", "weights": "w"},
    "replicates": {"weights": "w", "replicate_weights": [f"r{k}" for k in range(60)], "replicate_type": "jk1"},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_own_effects_are_those_of_a_coefficient_for_each_subgroup(design):
    df = study(corner)
    df = pd.concat([df, pd.DataFrame(replicates(df))], axis=1)
    given = {"outcome": "~ x + A * male * old", **DESIGNS[design]}
    check, full = model(df, **given).fit().lack_of_fit(), model(df, "~ male * old", **given).fit()
    assert_allclose(check.table["own"], full.subgroups()["estimate"], atol=1e-6)
    assert_allclose(check.table["se"], full.subgroups()["se"], rtol=0.05)
    assert check.status == "problem"
    if design in ("plain", "weights", "strata"):
        assert_allclose(check.table["z"].abs(), full.tvalues["male:old"], rtol=0.05)


def learned():
    return {"outcome_learner": pytest.importorskip("sklearn.linear_model").LinearRegression(), "n_folds": 2}


FITS = {
    "majority": lambda df: model(df).fit("majority"),
    "pooled": lambda df: model(df).fit("pooled"),
    "adaptive": lambda df: model(df).fit("adaptive"),
    "likelihood": lambda df: model(df, outcome="~ x + A * (male + old)").fit("likelihood"),
    "validated": lambda df: model(df, validation="chart").fit(),
    "learner": lambda df: model(df).fit(**learned()),
    "bootstrap": lambda df: model(df).fit("pooled", cov_type="bootstrap", n_boot=10, n_jobs=1),
}


@pytest.mark.parametrize("name", FITS)
def test_every_method_finds_the_misfit_and_no_other(name):
    check = FITS[name](study(corner)).lack_of_fit()
    assert check.status == "problem"
    assert (abs(check.table["own"] - [0, 0, 0, 0.35]) < 3 * check.table["se"]).all()
    assert FITS[name](study(additive)).lack_of_fit().status == "ok"


def test_the_likelihoods_advice_frees_its_outcome_model():
    df = study(corner)
    check = FITS["likelihood"](df).lack_of_fit()
    assert "bound by the outcome model" in check.checked
    assert_allclose(followed(check, df).subgroups()["estimate"], [0, 0, 0, 0.35], atol=0.06)


@pytest.mark.parametrize(
    ("method", "anchor"), [("pooled", None), ("majority", None), ("likelihood", None), ("efficient", "W")]
)
def test_a_traits_spread_does_not_pass_for_an_effect(method, anchor):
    given = {"support": "continuous", "anchor": anchor}
    sound, faulty = study(lambda d: 0.5 + additive(d), 10_000, trait=True), study(corner, 2000, trait=True)
    assert model(sound, **given).fit(method).lack_of_fit().status == "ok"
    assert model(faulty, **given).fit(method).lack_of_fit().status == "problem"


@pytest.mark.parametrize(
    ("effect", "modifiers", "mended"),
    [
        (lambda d: 0.3 * (d.grade == 1), "~ grade", "~ C(grade)"),
        (lambda d: 0.4 * d.male * d.old * d.smokes, "~ (male + old + smokes)**2", "~ male * old * smokes"),
        (lambda d: 0.3 * d.male, "~ male:old", "~ male * old"),
        (lambda d: 0.45 * ((d.age - 50) / 30) ** 2, "~ age + male", "~ bs(age, df=4) + male"),
        (lambda d: 0.45 * ((d.age - 50) / 30) ** 2, "~ np.floor(age / 2)", "~ bs(age, df=4)"),
        (lambda d: d.male * (d.age - 20) / 140, "~ age + male", "~ bs(age, df=4) * male"),
        (corner, "~ male + old + age", "~ male * old + age"),
    ],
)
def test_the_advice_mends_each_kind_of_misfit(effect, modifiers, mended):
    df = study(effect, 10_000)
    check = model(df, modifiers).fit().lack_of_fit()
    assert f"modifiers={mended!r}" in check.advice
    res = followed(check, df)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.sqrt(np.mean((res.predict()["estimate"] - effect(df)) ** 2)) < 0.06


def test_subgroups_too_many_to_list():
    df = study(lambda d: 0.5 * d.male * (d.site % 2), 12_000)
    check = model(df, "~ C(site) + male", outcome="~ A + x").fit().lack_of_fit()
    assert check.status == "problem" and len(check.table) == 120 and "C(site) * male" in check.advice


def test_more_arms_and_awkward_names():
    df = study(corner, 9000).rename(columns={"old": "is old"})
    df["A"] = np.where(df.A, "drug", np.where(df.smokes, "control", "sham"))
    check = model(df, "~ male + Q('is old')", reference="control").fit().lack_of_fit()
    assert "(ATE[drug])" in check.found and (check.table.loc["ATE[sham]", "z"].abs() < 3).all()
    assert len(followed(check, df).params) == 8


def test_counts_and_the_order_of_rows_change_nothing():
    df = study(corner).assign(age=lambda d: d.age // 3)[["A", "x", "male", "old", "age", *PROXIES]]
    table = df.value_counts().rename("n").reset_index()
    one, other = model(df, "~ male + old + age").fit(), model(table, "~ male + old + age", freq_weights="n").fit()
    assert_frame_equal(one.lack_of_fit().table, other.lack_of_fit().table, rtol=1e-4)
    assert_allclose(one.lack_of_fit().pvalue, other.lack_of_fit().pvalue, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
def test_a_subgroup_without_an_arm_has_no_effect_of_its_own():
    df = study(additive, 2000).query("not (A == 1 and male == 1 and old == 1)")
    assert model(df).fit().lack_of_fit().table["own"].isna().tolist() == [False, False, False, True]


@pytest.mark.filterwarnings("ignore::proxyci.SmallSampleWarning")
def test_subgroups_of_one_cluster_each_are_not_passed():
    res = model(study(corner, 3000), "~ C(site) + male", outcome="~ A + x", groups="site").fit()
    assert res.lack_of_fit().status == "not testable" and "is untested" in " ".join(res.summary(checks=False).notes)


def test_advice_leaves_an_auxiliary_column_out_of_the_outcome_formula():
    df = study(corner).assign(visits=lambda d: d.A + d.grade)
    check = model(df, outcome="~ A + x", auxiliary=["visits"]).fit().lack_of_fit()
    assert 'outcome="~ A + x + A * (male * old)"' in check.calls[0]
    assert (abs(followed(check, df).subgroups()["estimate"] - [0, 0, 0, 0.35]) < 3 * check.table["se"]).all()
