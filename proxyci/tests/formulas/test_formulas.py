"""Names, functions and operators in formulas, and their use on new rows."""

import unicodedata

import numpy as np
import pandas as pd
import patsy
import pytest

from proxyci import (
    LatentClassModel,
    ObservedOutcomeATE,
    ProxyCIError,
    ProxyOutcomeATE,
    ProxyOutcomeATT,
    ProxyOutcomeCATE,
)
from proxyci.tests.inputs import (
    KINDS,
    PROXIES,
    assert_same,
    build,
    clean,
    expected,
    fit,
    holed,
    noted,
    ordered,
    refused,
    warned,
    words,
)


def labelled(df):
    return df.assign(
        sex=words(df.female, "Male", "Female"),
        school=ordered(words(df.g, "primary", "secondary", "college"), "primary", "secondary", "college"),
    )


@pytest.mark.parametrize("kind", KINDS)
def test_columns_named_like_functions(kind):
    df = clean()
    df = df.assign(C=df.x, I=df.age, Q=df.female, log=df.wt, **{"a b": df.site})
    result = fit(df, 'C + C(g) + I(I**2) + Q + Q("a b") + log(log)', kind)
    assert_same(result, fit(df, "x + C(g) + I(age**2) + female + site + np.log(wt)", kind))


def test_callers_variables_named_like_functions():
    df = clean()
    C, I, Q, np, center = df.x.to_numpy(), 2, "text", None, 5  # noqa: E741, F841
    formula = 'A ~ C + C(g) + I(age**I) + Q("female") + center(np.log(wt))'
    result = ProxyOutcomeATE.from_formula(formula, df, proxies=PROXIES).fit()
    assert_same(result, fit(df, "x + C(g) + I(age**2) + female + log(wt)"))


def test_all_names_from_the_callers_scope():
    df = holed()
    A, W, Z, V, x, female = df.A, df.W.to_numpy(), df.Z.tolist(), df.V, df.x, df.female  # noqa: F841
    models = {
        "ate": ProxyOutcomeATE.from_formula("A ~ x", proxies=PROXIES),
        "att": ProxyOutcomeATT.from_formula("A ~ x", proxies=PROXIES),
        "cate": ProxyOutcomeCATE.from_formula("A ~ x", proxies=PROXIES, modifiers="~ female"),
        "observed": ObservedOutcomeATE.from_formula("A ~ x", outcome="W"),
        "latent": LatentClassModel.from_formula("~ x", proxies=PROXIES),
    }
    for kind, model in models.items():
        assert_same(model.fit(), expected("x", kind, holed))
    with pytest.raises(ProxyCIError, match=r"'femal'.*not an array in the calling scope.*'female'"):
        ProxyOutcomeATE.from_formula("A ~ femal", proxies=PROXIES)


def test_bare_array_beside_series_in_two_orders():
    data = dict(clean().items())
    refused("another order.*'W' has no index", {**data, "W": data["W"].to_numpy(), "Z": data["Z"][::-1]})


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("body mass", 'Q("body mass")'),
        ("body mass", "`body mass`"),
        ("body.mass", "body.mass"),
        ("body.mass", "center(body.mass)"),
        ("âge", "âge"),
        (unicodedata.normalize("NFD", "âge"), "center(âge)"),
        ("dose_µg", "I(2 * dose_µg)"),
        ("class", "class"),
        ("BMI (kg/m²)", "Q('BMI (kg/m²)')"),
        (7, "Q('7')"),
    ],
)
def test_odd_names(name, term):
    df = clean().rename(columns={"x": name, "A": "on drug", "W": "test #1", "Z": "-Z", "V": 3})
    assert_same(fit(df, term, left="Q('on drug')", proxies=["test #1", "-Z", 3]), expected())
    assert_same(fit(df, term, "observed", left="`on drug`", outcome="test #1"), expected(kind="observed"))


def test_own_functions_and_constants():
    df = clean()
    cut = 50  # noqa: F841

    def over(values, limit):
        return np.maximum(values - limit, 0)

    result = ProxyOutcomeATE.from_formula("A ~ over(age, cut)", df, proxies=PROXIES).fit()
    assert_same(result, fit(df.assign(x=over(df.age, 50))))


@pytest.mark.parametrize(
    "term", ["center(x)", "standardize(x)", "bs(x, df=2, degree=1)", "cr(x, df=3)", "I(x - x.mean())"]
)
def test_transforms_of_a_column_with_missing_values(term):
    result = fit(holed(), term)
    assert_same(result, fit(holed().dropna(subset=["A", "x"]), term))
    assert result.nobs == 380


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(female + old)", lambda df: df.female + (df.age > 50)),
        ("I(female - old)", lambda df: df.female - (df.age > 50)),
        ("I((x > 0) + (age > 50))", lambda df: 1 * (df.x > 0) + (df.age > 50)),
        ("I(female & ~old)", lambda df: df.female * (df.age <= 50)),
        ("I(female | old)", lambda df: np.maximum(df.female, df.age > 50)),
        ("I(-female * age)", lambda df: df.female * df.age),
    ],
)
def test_arithmetic_is_the_same_for_booleans_and_numbers(term, values):
    df = clean().assign(old=lambda df: df.age > 50)
    result = fit(df.assign(x=values(df)))
    for dtype in (bool, int, "category"):
        assert_same(fit(df.astype({"female": dtype, "old": dtype}), term), result)


@pytest.mark.parametrize(
    "term",
    [
        "I(sex == 'female')",
        "I('MALE' != sex)",
        "sex.isin(['female'])",
        "np.isin(sex, ['female'])",
        "np.where(sex.eq('female'), 1, 0)",
        "sex.map({'male': 0, 'female': 1, 'other': 2})",
        "I(female == '1')",
    ],
)
def test_comparisons_ignore_spelling(term):
    assert_same(fit(labelled(clean()).astype({"female": str}), term), expected("female"))


@pytest.mark.parametrize("term", ["I(age * (sex == 'woman'))", "sex.isin(['Female', 'woman'])", "I(sex == 1)"])
def test_comparison_with_an_absent_level_is_warned_of(term):
    warned("compares 'sex' with .*, which it never is.*'Female', 'Male'", labelled(clean()), f"x + {term}")


def test_codes_cast_to_text():
    assert_same(fit(clean(), "g.astype(str)"), expected("C(g)"))
    result = fit(clean().astype({"g": str}), "g")
    assert_same(result, expected("g"))
    assert noted(result, "'g' holds numbers as text, and is used as a number")


@pytest.mark.parametrize(
    "right",
    ["x:C(g):female", "C(g, Sum) * sex", "sex / x + C(g):sex", "(x + sex + C(g, Poly))**2", "bs(age, df=4):sex"],
)
def test_designs_are_those_of_patsy(right):
    df = labelled(clean())
    design = patsy.dmatrix(right, df, return_type="dataframe")
    columns = {f"c{i}": design[name] for i, name in enumerate(design.columns[1:])}
    result = fit(df, right, "latent")
    assert list(result.params.index) == list(design.columns)
    assert_same(result, fit(df.assign(**columns), " + ".join(columns), "latent"))


def test_words_are_never_ranked_by_the_alphabet():
    df = labelled(clean())
    assert_same(fit(df, "I(school > 'primary')"), expected("I(g > 0)"))
    refused("'school' holds words.*no order", df.astype({"school": str}), "I(school > 'primary')")
    refused("'school' holds words.*no order", df.astype({"school": str}), left="I(school >= 'secondary')")
    by_word = fit(df, left="school", outcome="~ x + I(school > 'primary')")
    assert_same(by_word, fit(df, left="g", outcome="~ x + I(g > 0)"))


@pytest.mark.parametrize(
    "outcome",
    ["~ C(A) * x", "~ A + x + I(A * x)", "~ I(A == 'yes') * x", "~ 0 + C(A) + C(A):x", "~ I(np.array([1, 3])[A]) * x"],
)
def test_treatment_inside_terms_is_set_to_each_arm(outcome):
    df = clean()
    assert_same(fit(df.assign(A=words(df.A, "No", "Yes")), outcome=outcome), fit(df, outcome="~ A * x"))


def test_modifiers_enter_the_default_outcome_model():
    result = fit(clean(), kind="cate", modifiers="~ 0 + C(g)")
    assert_same(result, fit(clean(), kind="cate", modifiers="~ 0 + C(g)", outcome="~ x + A * C(g)"))
    assert "A * C(g)" in str(result.summary())


def test_treatment_term_that_the_data_cannot_show_is_warned_of():
    df = clean()
    warned("A:female. The data do not show", df.assign(female=df.female * (1 - df.A)), outcome="~ A * female")


def test_missing_intercept_is_added():
    result = fit(clean(), "x - 1")
    assert_same(result, expected())
    assert noted(result, "An intercept was added")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + x**2", r"Write I\(x\*\*2\)"),
        ("x + x*x", r"Write I\(x\*x\)"),
        ("x + x:x", r"Write I\(x\*x\)"),
        ("x + x^2", r"\^ is not a power"),
        ("I(x^2)", r"\^ is not a power"),
        ("age - x", r"takes out x.*I\(x - y\)"),
        ("x + (1 | site)", "random effect.*groups="),
        ("x age", "neither a column nor a Python expression"),
        ("x, age", "one value for each row"),
        (".", "neither a column"),
        ("x +", "cannot be read"),
        ("log(x", "cannot be read"),
        ("x / 10", "cannot be read"),
        ("lg(age)", "'lg'.*not defined.*'log'"),
        ("log(x)", r"log\(x\) is undefined \(NaN\) in \d+ rows"),
        ("log(g)", r"'log\(g\)' is infinite"),
        ("C(g, Treatment(7))", "does not fit the levels 0, 1, 2"),
        ("C(g, levels=[0, 1])", "has 2, which the model does not know"),
        ("x.fillna(0)", "handles missing values"),
        ("I(2)", "reads no column"),
    ],
)
def test_slips_in_a_formula(right, message):
    refused(message, holed(), right)


def test_terms_may_still_be_crossed_nested_and_removed():
    assert_same(fit(clean(), "(x + female)**2"), expected("x * female"))
    assert_same(fit(clean(), "C(female) / x"), expected("x * female"))
    assert_same(fit(clean(), "x * age - x:age - age"), expected())
    warned(r"age / wt is no ratio.*I\(age / wt\)", clean(), "age / wt")


def test_outcome_model_without_the_treatment_is_warned_of():
    warned("leaves out the treatment 'A'", clean(), outcome="~ x")


TERMS = [
    "center(age) + C(g, Sum)",
    "standardize(x) + sex",
    "bs(age, df=4)",
    "cr(x, df=3)",
    "np.log(age) * female",
    "I(sex == 'Female') + I(school > 'primary')",
    "pd.cut(age, [0, 40, 60, 100])",
    "school.cat.codes",
]


@pytest.mark.parametrize("term", TERMS)
def test_new_rows_are_coded_as_in_the_fit(term):
    df = labelled(holed())
    latent, cate = fit(df, term, "latent"), fit(df, kind="cate", modifiers=f"~ {term}")
    rows = df[(df.g == 2) & (df.female == 1)].dropna().index[::-1]
    new = df.loc[rows].astype({"school": str, "age": str}).assign(sex="FEMALE ")
    pd.testing.assert_frame_equal(latent.predict(new), latent.predict().loc[rows])
    pd.testing.assert_frame_equal(cate.predict(new.drop(columns=["A", *PROXIES])), cate.predict().loc[rows])
    one = new[:1].to_dict("list")
    np.testing.assert_allclose(cate.predict(one), cate.predict().loc[rows[:1]])


def test_new_rows_with_the_treatment_and_proxies_in_words():
    df = clean()
    df = df.assign(A=words(df.A, "control", "treated"), W=words(df.W, "no", "yes"))
    latent = fit(df, proxies=["W", "Z", "marker"], measurement={"Z": "~ A"}).latent
    new = df[df.A == "treated"].assign(W=df.W.str.upper(), Z=df.Z == 1)
    pd.testing.assert_frame_equal(latent.predict(new), latent.predict().loc[new.index])
    blank = new.assign(W=None, Z=np.nan, marker="")
    pd.testing.assert_frame_equal(latent.predict(blank), latent.predict(new[["A", "x"]], which="prior"))


def test_new_rows_in_another_coding_inside_a_term():
    df = labelled(clean())
    by_word, by_number = fit(df, "I(sex == 'Female')", "latent"), fit(df, "I(female == 1)", "latent")
    for sex in (df.female, words(df.female, "man", "woman")):
        with pytest.raises(ProxyCIError, match=r"'sex' has .*which the model does not know"):
            by_word.predict(df.assign(sex=sex))
    with pytest.raises(ProxyCIError, match=r"'female' holds words.*held numbers in the fit"):
        by_number.predict(df.assign(female=df.sex))


def test_own_function_sees_the_spelling_of_the_fit():
    def is_female(sex):
        return sex == "Female"

    df = labelled(clean())
    result = LatentClassModel.from_formula("~ is_female(sex)", df, proxies=PROXIES).fit()
    pd.testing.assert_frame_equal(result.predict(df.assign(sex=df.sex.str.lower())), result.predict())


def test_new_rows_use_the_constants_of_the_fit():
    df, cut, scores = clean(), 50, pd.Series({2: 5.0, 1: 1.0, 0: 0.0})
    result = LatentClassModel.from_formula("~ I(age > cut) + g.map(scores)", df, proxies=PROXIES).fit()
    cut, scores = 20, scores * 0  # noqa: F841
    pd.testing.assert_frame_equal(result.predict(df), result.predict())


def test_new_rows_need_the_function_of_the_fit():
    df, settings = clean(), {"cut": 50}

    def over(values):
        return np.maximum(values - settings["cut"], 0)

    result = LatentClassModel.from_formula("~ over(age)", df, proxies=PROXIES).fit()
    pd.testing.assert_frame_equal(result.predict(df[:5]), result.predict()[:5])
    settings["cut"] = 60
    with pytest.raises(ProxyCIError, match=r"over\(age\) no longer gives"):
        result.predict(df)
    with pytest.raises(ProxyCIError, match=r"'over'.*is not defined"):
        (lambda: result.predict(df))()


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "I(x > x.median())", "pd.qcut(x, 3)", "np.minimum(x, x.quantile(0.99))", "x.rank()"]
)
def test_terms_that_depend_on_other_rows_do_not_predict(term):
    for start in range(4):
        result = fit(clean()[start:], term, "latent")
        with pytest.raises(ProxyCIError, match="cannot be applied to new rows"):
            result.predict(clean())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda df: df.drop(columns="x"), "'x'.*is not a column"),
        (lambda df: df.drop(columns="V"), "'V'.*is not a column"),
        (lambda df: df.assign(g=7), "'g' has 7, which the model does not know"),
        (lambda df: df.assign(W=df.W + 1), "'W' has 2, which the model does not know"),
        (lambda df: df.assign(x="high"), "x holds words"),
        (lambda df: df.assign(x=np.inf), "'x' is infinite"),
        (lambda df: df.assign(x=np.nan), "No rows are left"),
        (lambda df: df.assign(age=99), r"bs\(age, df=3\) cannot be evaluated"),
        (lambda df: df.to_numpy(), "data must be"),
    ],
)
def test_new_rows_that_do_not_fit(change, message):
    with pytest.raises(ProxyCIError, match=message):
        expected("x + C(g) + bs(age, df=3)", "latent").predict(change(clean()))


def test_columns_read_through_a_frame_are_refused():
    df = clean()
    with pytest.raises(ProxyCIError, match="reads from the data frame 'df'"):
        ProxyOutcomeATE.from_formula("A ~ df.x", df, proxies=PROXIES)
    with pytest.raises(ProxyCIError, match="from_formula"):
        type(build(df))(df.A, df.x)


@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
def test_many_sites_may_be_numbered():
    df = pd.concat([clean()] * 12, ignore_index=True).assign(site=lambda d: d.index % 601)
    numbered, named = (build(data, "x + C(site)", "observed").fit() for data in (df, df.astype({"site": "category"})))
    np.testing.assert_allclose(numbered.params, named.params)
