"""``res.report()``, from a data frame to the files."""

import errno
import os
import re
import sys
import warnings
import zipfile
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import proxyci
from proxyci import ObservedOutcomeATE, ProxyCIError, ProxyOutcomeATE, pool
from proxyci.tests.onset.cohorts import Cohort
from proxyci.tests.scenarios import CALLS, MARKERS, STATED, TESTS, study

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
FORMATS = ["html", "docx", "tex"]


def frame():
    df = study(600)
    df["race"] = np.array(["b", "a", "c"])[df.g]
    df["lonely"] = df.psu.clip(upper=3)
    df["age"] = (50 + 10 * df.x0).mask(df.index % 50 == 0)
    return df


def fit(formula="A ~ x0", data=None, method=None, options=None, **keywords):
    model = ProxyOutcomeATE.from_formula(formula, frame() if data is None else data, **{"proxies": TESTS} | keywords)
    return model.fit(method, **options or {})


@cache
def plain():
    return fit().report()


@cache
def visits():
    df = Cohort().sample(400, 0)
    return df.assign(c2=df.c2.mask(df.id % 40 == 0))


def hidden(model, formula, **keywords):
    return model.from_formula(formula, frame(), proxies=TESTS, **keywords).fit()


def over_visits(model, formula):
    return model.from_formula(formula, visits(), proxies=["W", "Z"], id="id", time="visit").fit()


def imputed():
    df = frame()
    return [fit(data=df.assign(x0=df.x0.mask(df.index < 60, df.x1.shift(-k)))) for k in (1, 2)]


def own_equation():
    def psi(theta, rows):
        return (rows["Y"] - theta[0]).to_numpy()[:, None]

    return proxyci.ProxyEquation(psi, frame(), hidden="Y", proxies=TESTS, given="~ x0", start={"share": 0.5}).fit()


def scenario(name):
    return lambda: CALLS[name].fit(study(600, 1))


MODELS = {
    "classes": (scenario("three arms"), "1 and 2 against 0"),
    "treated": (scenario("treated"), "among those with A = 1"),
    "subgroups": (scenario("subgroups"), "how it varies with C(g)"),
    "continuous": (scenario("anchor"), "in the units of Wtgaps"),
    "observed": (scenario("observed"), "lacked Ygaps"),
    "latent classes": (scenario("latent classes"), "latent class model by maximum likelihood"),
    "latent trait": (scenario("latent trait"), "taken as normal"),
    "items": (scenario("items"), "graded response model to Wigaps, Zi and Vi"),
    "regression": (lambda: hidden(proxyci.ProxyGLM, "Y ~ A + x0", hidden="Y"), "link Logit"),
    "equation": (own_equation, "estimating equation for share"),
    "treatment": (lambda: hidden(proxyci.ProxyTreatmentATE, "Y ~ x0", outcome="Wt"), "effect of Y (1 against 0) on Wt"),
    "confounder": (
        lambda: hidden(proxyci.ProxyConfounderATE, "A ~ x0 + Y", hidden="Y", outcome="Wtgaps"),
        "lacked Wtg",
    ),
    "dose": (lambda: hidden(proxyci.ProxyOutcomeDose, "x1 ~ x0"), "average derivative of the outcome's risk in x1"),
    "risk": (lambda: over_visits(proxyci.ProxyOutcomeRisk, "A ~ c1 + c2"), "risk of the event by visit = 6"),
    "onset": (lambda: over_visits(proxyci.LatentOnsetModel, "~ c1"), "hazard was regressed on c1, with a logit link"),
    "imputed": (lambda: pool(imputed()), "each of 2 imputed data sets"),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_reports_its_own_numbers(name):
    build, phrase = MODELS[name]
    res = build()
    report = res.report(0.1)
    assert phrase in report.methods
    assert report.flow["Analysed"] == res.nobs
    own = report.results.loc[report.results.index[0][0]]
    expected = pd.concat([res.params, res.conf_int(0.1)], axis=1)
    if report.results.columns.name:
        expected = np.exp(expected.loc[own.index])
    np.testing.assert_allclose(own.loc[expected.index, ["estimate", "lower", "upper"]], expected)
    assert report.accuracy.empty == (name == "observed")
    assert len(report.figures) == 1
    assert "90% CI" in repr(report)
    assert not re.search(r"\bnan\b", repr(report))


@pytest.mark.parametrize("keywords", [{}, {"weights": "w"}, {"weights": "w", "freq_weights": "times"}])
def test_table1_is_what_pandas_gives(keywords):
    df = frame()
    formula = "A ~ np.log(age) + I(age**2) + race + C(stratum)"
    report = fit(formula, df, proxies=["W", "Z", "Vgaps"], subset="site > 0", **keywords).report()
    df = df.loc[df.index.repeat(df.times)] if "freq_weights" in keywords else df
    df = df.assign(w=df.w if keywords else 1.0)
    used = df[(df.site > 0) & df.age.notna()]
    steps = [len(df), (df.site == 0).sum(), ((df.site > 0) & df.age.isna()).sum(), len(used)]
    assert report.flow.tolist() == steps
    table = report.table1
    assert list(table.index.unique("variable")) == ["age", "race", "stratum", "W", "Z", "Vgaps"]
    moments = {}
    for column, rows in {"A = 0": used[used.A == 0], "A = 1": used[used.A == 1], "Overall": used}.items():
        mean = np.average(rows.age, weights=rows.w)
        variance = np.average((rows.age - mean) ** 2, weights=rows.w) * len(rows) / (len(rows) - 1)
        assert table[column].loc["age", ""][["n", "mean", "sd"]].tolist() == pytest.approx(
            [len(rows), mean, variance**0.5]
        )
        for name in ("race", "stratum", "Vgaps"):
            mass, shown = rows.groupby(name).w.sum(), table[column].loc[name]
            assert shown["n"].tolist() == rows.groupby(name).size().tolist()
            assert shown["percent"].tolist() == pytest.approx((100 * mass / mass.sum()).tolist())
            assert set(shown["missing"]) == {rows[name].isna().sum()}
        moments[column] = mean, variance, np.average(rows.race == "c", weights=rows.w)
    (m0, v0, p0), (m1, v1, p1), _ = moments.values()
    assert table["SMD"]["age", ""] == pytest.approx((m1 - m0) / np.sqrt((v0 + v1) / 2))
    assert table["SMD"]["race", "c"] == pytest.approx((p1 - p0) / np.sqrt((p0 * (1 - p0) + p1 * (1 - p1)) / 2))


def test_codes_that_a_formula_takes_for_levels_have_no_mean():
    df = frame()
    table = fit("A ~ code", df.assign(code=np.array(["01", "02", "10"])[df.g])).report().table1
    assert table["Overall"].loc["code", "n"].to_dict() == dict(zip(["01", "02", "10"], np.bincount(df.g), strict=True))


def test_the_likelihood_method_weights_a_hidden_treatment_and_no_note_denies_it():
    model = proxyci.ProxyTreatmentATE.from_formula("Y ~ x0", frame(), proxies=TESTS, outcome="Wt")
    res = model.fit("likelihood", clip=0.3)
    assert abs(res.params["ATE"] - model.fit("likelihood").params["ATE"]) > 1e-4
    assert "clipped at 0.3" in res.report().methods
    assert not any("does not reach" in note for note in res.notes)


def test_a_cohort_is_described_by_person():
    report, people = MODELS["risk"][0]().report(), visits().groupby("id")
    first = people.first()[lambda rows: rows.c2.notna()]
    assert report.flow.tolist() == [people.ngroups, people.ngroups - len(first), len(first)]
    treated = report.table1["A = 1"]
    assert treated.loc[("c1", ""), "mean"] == pytest.approx(first.c1[first.A == 1].mean())
    assert treated.loc[("W, ever positive", "yes"), "n"] == people.W.max()[first.index[first.A == 1]].sum()


def test_table1_has_no_hidden_variable_and_no_filled_outcome():
    table, df = MODELS["confounder"][0]().report().table1, frame()
    assert list(table.index.unique("variable")) == ["x0", *TESTS, "Wtgaps"]
    assert table["A = 1"].loc[("Wtgaps", ""), "mean"] == pytest.approx(df.Wtgaps[df.A == 1].mean())


def test_naive_rows_are_each_proxy_taken_as_the_outcome_and_are_pooled_with_the_rest():
    naive = ObservedOutcomeATE.from_formula("A ~ x0", frame(), outcome="Z").fit()
    assert plain().results.loc[("naive: Z", "ATE"), "estimate"] == pytest.approx(naive.params["ATE"])
    each = pd.DataFrame([own.compare().loc["naive: Z"] for own in imputed()])
    row = pool(imputed()).report().results.loc["naive: Z", "ATE"]
    assert row["estimate"] == pytest.approx(each.estimate.mean())
    assert row["se"] ** 2 == pytest.approx((each.se**2).mean() + 1.5 * each.estimate.var())


@pytest.mark.parametrize(
    ("keywords", "gained", "lost"),
    [
        ({"method": "pooled"}, "the pooled method", "efficient"),
        ({"method": "likelihood"}, "standardising", "propensities"),
        ({"method": "adaptive", "options": {"prior_sd": 0.3}}, "prior with SD 0.3", "the influence function"),
        ({"measurement": "~ A"}, "allowed to depend on A", "not varying"),
        ({"weights": "w", "groups": "psu", "strata": "stratum"}, "36 clusters (psu) and 4 strata", "function."),
        ({"case_control": "W", "case_prevalence": 0.2}, "share of cases is 0.2", "function."),
        ({"validation": "chart", "validation_prob": "chance"}, "chances of a check were given", "independently"),
        ({"validation": "chart", "method": "pooled"}, "with chart as its true value", "No gold standard"),
        ({"proxies": ["W"], "accuracy": STATED}, "sensitivity of W (180 of 200)", "No gold standard"),
        ({"options": {"cov_type": "bootstrap", "n_boot": 3}}, "3 bootstrap draws", "the influence function"),
        ({"formula": "A ~ age"}, "missing age: 12", "all 600"),
        ({"subset": "site > 0"}, "the rows where site > 0", "all 600"),
        ({"options": {"nuisance": "joint"}}, "by maximum likelihood.", "cannot bias"),
        ({"options": {"penalty": 2}}, "penalty of 2", "bias. We assumed"),
        ({"proxies": MARKERS, "options": {"bins": 3}}, "Wm (3), Zm (3) and Vm (3)", "of W rises"),
        ({"proxies": MARKERS, "families": "gaussian"}, "Wm, Zm and Vm were taken as normal", "of W rises"),
        ({"proxies": MARKERS, "method": "majority", "options": {"basis": "fourier"}}, "fourier", "efficient"),
        ({"auxiliary": "~ x1"}, "too, it was regressed on the terms A + x0 + x1", "not varying"),
        ({"options": {"folds": np.arange(600) // 200}}, "3 folds that we gave", "observations. Standard"),
        ({"groups": "psu", "strata": "lonely", "lonely_psu": "adjust"}, "one cluster followed the rule", "function."),
    ],
)
def test_methods_follow_the_fit(keywords, gained, lost):
    before, after = plain().methods, fit(**keywords).report().methods
    assert (gained in before, lost in before) == (False, True)
    assert (gained in after, lost in after) == (True, False)


def test_methods_say_how_times_classes_and_words_were_read():
    df = visits().assign(day=lambda rows: 30 * rows.visit + rows.id % 3 * (rows.visit > 0))
    onset = proxyci.LatentOnsetModel.from_formula("~ c1", df, proxies=["W", "Z"], time="day", grid=range(0, 181, 30))
    assert "rounded to the nearest of 0, 30, 60" in onset.fit().report().methods
    classes = proxyci.LatentClassModel.from_formula("~ x0", frame(), proxies=TESTS, order_by="-Z").fit()
    assert "the mean of Z falls with Y" in classes.report().methods
    df = frame().assign(grade=lambda rows: pd.Categorical.from_codes(rows.g, ["low", "mid", "top"], ordered=True))
    graded = ObservedOutcomeATE.from_formula("A ~ x0", df, outcome="grade").fit()
    assert "low as 0, mid as 1 and top as 2" in graded.report().methods


def test_a_report_has_a_co_authors_words():
    text = " ".join(repr(plain()).split())
    assert not re.search(r"ATE|projected|order_by|e_value|shared_error", text)
    assert "Whether each proxy separates" in text


def test_a_proxy_that_runs_against_the_outcome_is_pointed_out():
    counted = frame().assign(V=lambda rows: 1 - rows.V).value_counts(["A", *TESTS]).reset_index()
    res = fit("A ~ 1", counted, freq_weights="count")
    assert "The higher values of V go with a lower Y" in " ".join(repr(res.report()).split())
    assert "go with a lower" not in " ".join(repr(plain()).split())
    assert "V = 0: 0." in " ".join(str(res.summary()).split())


def test_pooled_fits_say_which_class_was_taken_as_the_highest():
    assert any("was taken as the highest" in note for note in pool(imputed()).notes)


def test_methods_name_learners_versions_and_what_they_cite():
    from sklearn.linear_model import LogisticRegression

    report = fit(options={"propensity_learner": LogisticRegression(), "n_folds": 2}).report()
    assert "learned by LogisticRegression" in report.methods
    assert "cross-fitted in 2 folds" in report.methods
    assert f"proxyci {proxyci.__version__}" in report.methods
    assert [text.split(",")[0] for text in report.references] == ["Guo", "Robins"]


def test_a_failed_check_and_the_warnings_head_the_report():
    df = frame()
    df = df.assign(Z=df.Z.where(df.index % 5 == 0, df.W), x0=df.x0.mask(df.index % 3 == 0))
    text = " ".join(repr(fit(data=df, proxies=[*TESTS, "U"]).report()).split())
    assert text.index("Independent errors") < text.index("Methods")
    assert "Warning: 33% of the rows were dropped" in text


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_users_text_stays_text(tmp_path):
    import docx

    name, level = "<script>a&b_c%", "\\input{x}é\x01\uffff"
    df = frame().rename(columns={"W": name})
    report = fit("A ~ race", df.assign(race=df.race.replace("a", level)), proxies=[name, "Z", "V"]).report(title=name)
    for suffix in FORMATS:
        report.save(tmp_path / f"r.{suffix}")
    for page in map(Page, [(tmp_path / "r.html").read_text("utf-8"), report._repr_html_()]):
        assert "script" not in page.tags
        assert "img" in page.tags
        assert name in page.text
        assert "\\input{x}é\\x01" in page.text
    word = docx.Document(tmp_path / "r.docx")
    assert word.paragraphs[0].text == name
    assert "\\input{x}é\\x01\\uffff" in [cell.text for row in word.tables[1].rows for cell in row.cells]
    assert any(part.endswith(".png") for part in zipfile.ZipFile(tmp_path / "r.docx").namelist())
    tex = (tmp_path / "r.tex").read_text("utf-8").replace(r"\allowbreak{}", "")
    assert r"\textless{}script\textgreater{}a\&b\_c\%" in tex
    assert not re.search(r"\\input|<script|a&b|\x01", tex)
    assert (tmp_path / re.search(r"\{(r-\w+\.png)\}", tex)[1]).exists()


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch, suffix):
    path, replace = tmp_path / f"r.{suffix}", os.replace
    path.write_text("earlier")

    def full(source, target):
        if str(target).endswith(suffix):
            raise OSError(errno.ENOSPC, "No space left")
        replace(source, target)

    monkeypatch.setattr(os, "replace", full)
    with pytest.raises(OSError, match="No space"):
        plain().save(path)
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_what_is_lacking_is_named(tmp_path, monkeypatch):
    with pytest.raises(ProxyCIError, match=r"\.html, \.docx or \.tex"):
        plain().save(tmp_path / "r.pdf")
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ProxyCIError, match="python-docx"):
        plain().save(tmp_path / "r.docx")
    assert not list(tmp_path.iterdir())
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    report = fit().report()
    assert report.figures == []
    assert "matplotlib is not installed" in report._repr_html_()


def test_loaded_results_report_as_they_did_until_their_rows_go(tmp_path):
    fit().save(tmp_path / "fit")
    loaded = proxyci.ProxyOutcomeResults.load(tmp_path / "fit")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert repr(loaded.report()) == repr(plain())
    loaded.remove_data()
    with pytest.raises(ProxyCIError, match=r"report\(\) needs the rows"):
        loaded.report()


@pytest.mark.parametrize("keywords", [{}, {"freq_weights": "times"}, {"weights": "w"}])
def test_a_skewed_variable_has_its_quartiles(keywords):
    df = frame().assign(cost=lambda rows: np.exp(rows.x1))
    report = fit("A ~ x0 + cost", df, **keywords).report()
    df = df.loc[df.index.repeat(df.times)] if "freq_weights" in keywords else df
    for column, rows in {"A = 0": df[df.A == 0], "A = 1": df[df.A == 1], "Overall": df}.items():
        expected = rows.cost.quantile([0.25, 0.5, 0.75])
        if "weights" in keywords:
            rows = rows.sort_values("cost")
            expected = [rows.cost[rows.w.cumsum() >= q * rows.w.sum()].iloc[0] for q in expected.index]
        assert report.table1[column].loc["cost", ""][["q1", "median", "q3"]].tolist() == pytest.approx(list(expected))
    assert len(re.findall(r"median +[\d. ]+\n +IQR +\d", repr(report))) == 1


def test_a_regression_is_described_by_its_binary_response():
    df = frame()
    table = hidden(proxyci.ProxyGLM, "A ~ Y + x0", hidden="Y").report().table1
    assert list(table.index.unique("variable")) == ["x0", *TESTS]
    assert table["A = 1"].loc[("x0", ""), "mean"] == pytest.approx(df.x0[df.A == 1].mean())


def test_the_outcome_and_the_variables_take_the_users_words():
    res = fit(validation="chart")
    report = res.report(yname="diabetes", labels={"x0": "Age, years", "A": "Statin"})
    text = " ".join(repr(report).split())
    assert report.methods.startswith("The outcome was diabetes.")
    for words in ("on the risk of diabetes", "Age, years mean (SD)", "Statin = 1 Overall", "(not checked)"):
        assert words in text
    assert report.table1.equals(res.report().table1)
    with pytest.raises(ProxyCIError, match="labels= names 'age', but Table 1 has only 'A', 'x0'"):
        res.report(labels={"age": "Age"})
