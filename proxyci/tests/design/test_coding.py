"""The direction of treatments, proxies and outcomes, and codes for missing answers."""

import numpy as np
import pandas as pd
import pytest

from proxyci import LabelWarning
from proxyci.tests.inputs import (
    KINDS,
    assert_same,
    build,
    clean,
    expected,
    fit,
    noted,
    ordered,
    put,
    refused,
    warned,
    words,
)

PAIRS = [
    ("no", "yes"),
    ("N", "Y"),
    ("NEGATIVE", "POSITIVE"),
    ("neg", "Pos"),
    ("-", "+"),
    ("not detected", "detected"),
    ("Non-reactive", "Reactive"),
    ("control", "treated"),
    ("untreated", "treated"),
    ("placebo", "active"),
    ("Control", "Case"),
    ("unexposed", "exposed"),
    ("normal", "abnormal"),
    ("low", "high"),
    ("No diabetes", "Diabetes"),
    ("FALSE", "TRUE"),
    ("F", "T"),
    ("2. No", "1. Yes"),
    ("(2) No", "(1) Yes"),
    (b"no", b"yes"),
]


def untidy(column):
    spellings = [["no", "No ", " NO", "n", "no\xa0"], ["yes", "Yes", "YES ", "Y", "\ufeffyes"]]
    return pd.Series([spellings[value][row % 5] for row, value in enumerate(column)])


CODINGS = {
    "boolean": lambda c: c == 1,
    "float": lambda c: c.astype("float32"),
    "text": lambda c: c.astype(str),
    "untidy words": untidy,
    "ordered": lambda c: ordered(words(c, "well", "ill"), "well", "ill"),
    "unordered, yes first": lambda c: pd.Categorical(words(c, "no", "yes"), ["yes", "no"]),
    "unordered, 1 first": lambda c: pd.Categorical(c, [1, 0]),
    "unused category": lambda c: pd.Categorical(words(c, "no", "yes"), ["refused", "yes", "no"]),
    "rounding error": lambda c: c * np.where(c.index % 2, 1, (0.1 + 0.2) / 0.3),
    "SAS zeros": lambda c: c.where(c == 1, 5.397605346934028e-79),
}


def recoded(coding, names="AWZV"):
    df = clean()
    return df.assign(**{name: coding(df[name]) for name in names})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("coding", CODINGS)
def test_codings_give_the_clean_result(coding, kind):
    assert_same(fit(recoded(CODINGS[coding]), kind=kind), expected(kind=kind))


@pytest.mark.parametrize("pair", PAIRS, ids=str)
def test_plain_words_give_the_clean_result(pair):
    assert_same(fit(recoded(lambda c: words(c, *pair))), expected())


def test_one_and_two_rise_and_the_summary_says_so():
    df = recoded(lambda c: c + 1)
    result = fit(df)
    assert_same(result, expected())
    assert noted(result, "pass reference=2") and noted(result, "pass order_by='-W'")
    assert noted(fit(df, kind="observed"), "1 is taken as no event")


def test_other_codes_whose_lowest_may_mean_yes():
    assert noted(fit(recoded(lambda c: 5 - 4 * c, "A")), "coded 1 and 5, and 1 is taken as the control")
    assert noted(fit(clean().assign(W=clean().grade + 1)), "coded 1, 2 and 3")
    warned("'W' is coded -1 and 0.*order_by='-W'", recoded(lambda c: -c, "WZV"))
    warned("'W' is coded -1 and 0", recoded(lambda c: -c), kind="observed")
    assert_same(fit(recoded(lambda c: -c), order_by="-W"), expected())


def test_two_codings_in_one_proxy():
    def coding(column):
        return words(column, "no", "yes").mask(column.index < 100, words(column, "negative", "positive"))

    warned("'Z' has 'negative', 'no', 'positive', 'yes', each a level", recoded(coding, "Z"))
    refused("order is not plain", recoded(coding, "W"))


def test_survey_coding_is_undone_by_keywords():
    result = fit(recoded(lambda c: 2 - c), reference=2, order_by="-W")
    assert_same(result, expected())
    assert not noted(result, "coded 1 and 2")


def test_summary_shows_the_coding():
    df = clean()
    text = str(fit(df.assign(A=words(df.A, "placebo", "drug"), W=words(df.W, "neg", "pos"))).summary(full=True))
    assert "A = placebo" in text and "A = drug" in text and "neg < pos" in text


@pytest.mark.parametrize("kind", ["ate", "att", "cate", "observed"])
def test_unclear_treatment_needs_a_reference(kind):
    df = recoded(lambda c: words(c, "surgery", "drug"), "A")
    refused(r"'A' \('drug', 'surgery'\).*reference=", df, kind=kind)
    refused("reference=", df.astype({"A": "category"}), kind=kind)
    assert_same(fit(df, kind=kind, reference=" Surgery"), expected(kind=kind))
    refused("'sugery' is not a level.*'surgery'", df, kind=kind, reference="sugery")


@pytest.mark.parametrize("kind", KINDS)
def test_unclear_anchor_is_refused(kind):
    refused("'W' has the levels 'ill', 'well'.*not plain", recoded(lambda c: words(c, "well", "ill"), "W"), kind=kind)


def test_unclear_anchor_is_refused_when_labelling_by_value():
    df = recoded(lambda c: words(c, "well", "ill"), "W")
    refused("'W' has the levels 'ill', 'well'.*not plain", df, labelling="value")
    result = fit(df, labelling="value", support=("well", "ill"))
    assert result.params["ATE[Y=ill]"] == pytest.approx(expected().params["ATE"])


@pytest.mark.parametrize("coding", [lambda c: words(c, "well", "ill"), lambda c: 1 - c, lambda c: 2 - c])
def test_direction_of_another_proxy_is_immaterial(coding):
    assert_same(fit(recoded(coding, "Z")), expected())


def test_anchor_against_all_others_is_warned_of():
    with pytest.warns(LabelWarning, match="'W'.*1 = yes, 2 = no.*order_by='-W'"):
        build(recoded(lambda c: 2 - c, "W")).fit()


def test_order_of_a_files_codes_yields_to_plain_words():
    df = recoded(lambda c: ordered(words(c, "No", "Yes"), "Yes", "No"), "W")
    assert_same(warned("'W' is an ordered category that runs 'Yes', 'No'", df).fit(), expected())
    refused("starts at 'Yes'.*reference=", recoded(lambda c: ordered(words(c, "No", "Yes"), "Yes", "No"), "A"))


@pytest.mark.parametrize("pair", [("Diabetic", "Normal"), ("Sí", "No"), ("Yes", "Other")], ids=str)
def test_order_that_reads_as_falling_is_refused(pair):
    def coding(column):
        return ordered(words(column, *pair[::-1]), *pair)

    refused("'W' is an ordered category.*reads as falling", recoded(coding, "W"))
    refused("reads as falling", recoded(coding, "W"), kind="observed")
    refused("reference=", recoded(coding, "A"))


def test_alphabetical_order_is_questioned():
    def coding(column):
        return words(column, "well", "ill").astype("category").cat.as_ordered()

    warned("'W'.*'ill', 'well', in alphabetical order", recoded(coding, "WZV"))
    assert noted(fit(recoded(coding, "A")), "whose order is alphabetical")


@pytest.mark.parametrize("levels", [("A", "B", "C"), ("stage I", "stage II", "stage III"), ("No", "Not sure", "Yes")])
def test_ordered_grades_pass_in_silence(levels):
    df, proxies = clean(), ["grade", "Z", "V"]
    graded = df.assign(grade=ordered(words(df.grade, *levels), *levels))
    assert_same(fit(graded, proxies=proxies), fit(df, proxies=proxies))


def test_words_of_a_known_scale_are_ordered_by_meaning():
    df, proxies = clean(), ["grade", "Z", "V"]
    result = fit(df.assign(grade=words(df.grade, "Low", "medium", "HIGH")), proxies=proxies)
    assert_same(result, fit(df, proxies=proxies))
    assert "Low < medium < HIGH" in str(result.summary(full=True))


@pytest.mark.parametrize("code", [7, 9, 99, -99, -9, -1])
def test_rare_numeric_codes(code):
    def coding(column):
        return put(column, code)

    refused(f"'W' has {code} beside 0, 1.*NaN", recoded(coding, "W"))
    refused(f"'W' has {code} beside 0, 1", recoded(coding, "W"), kind="observed")
    refused(f"'A' has {code} beside 0, 1", recoded(coding, "A"))
    warned(f"'Z' has {code} beside 0, 1", recoded(coding, "Z"))


@pytest.mark.parametrize("word", ["Refused", "Don’t know", "n/a", "None", "yse", "9. Missing"])
def test_rare_words(word):
    def coding(column):
        return put(words(column, "no", "yes"), word)

    refused(f"'W' has '{word}' beside 'no', 'yes'", recoded(coding, "W"))
    refused(f"'A' has '{word}' beside", recoded(coding, "A"))
    warned(f"'Z' has '{word}' beside", recoded(coding, "Z"))


@pytest.mark.parametrize("last", ["Refused", 9])
def test_non_answer_at_the_end_of_value_labels(last):
    def coding(column):
        return ordered(words(column, "No", "Yes").astype(object).mask(column.index < 3, last), "Yes", "No", last)

    refused(f"'W' has '{last}' beside 'Yes', 'No'", recoded(coding, "WZV"))


@pytest.mark.parametrize(("top", "code"), [(5, 7), (5, 9), (6, 99), (10, 77)])
def test_codes_beside_a_longer_scale(top, code):
    df = clean()
    warned(f"'Z' has {code}", df.assign(Z=put(df.age % top + 1, code)))


def test_tail_of_a_count_is_not_refused():
    df = clean()
    count = put(put(df.grade, 3, slice(0, 4)), 7, slice(4, 5))
    assert warned("'W' has 7 beside", df.assign(W=count)).nobs == len(df)
    assert fit(df.assign(x=count)).nobs == len(df)


@pytest.mark.parametrize("code", [-9, -99, 999, 9999])
def test_codes_among_measurements(code):
    df = clean()
    warned(f"proxy 'marker' has {code}.*NaN", df.assign(marker=put(df.marker, code)), proxies=["W", "Z", "marker"])
    warned(f"outcome 'W' has {code}", df.assign(W=put(df.marker, code)), kind="observed")
    warned(f"covariate 'age' has {code}", df.assign(age=put(df.age, code)), "center(age)")


def test_codes_in_a_covariate_matter_only_as_numbers():
    df = clean()
    df["female"] = put(df.female + 1, 9, slice(0, 30))
    warned("covariate 'female' has 9", df, "female")
    assert fit(df, "C(female)").nobs == len(df)
    assert noted(fit(df.assign(g=words(df.g, "black", "white", "NA")), "g"), "'NA' is a level of its own")


@pytest.mark.parametrize(
    "values", [np.arange(18, 100), np.arange(-9, 10), np.arange(10), [0, 99], np.arange(900, 1000)]
)
def test_ordinary_numbers_are_not_taken_for_codes(values):
    df = clean()
    assert not noted(fit(df.assign(x=np.resize(values, len(df)))), "code")


def test_three_arms_in_words():
    df = clean()
    result = fit(df.assign(A=words(df.g, "placebo", "drug a", "drug b")))
    assert list(result.params.index[:2]) == ["ATE[drug a]", "ATE[drug b]"]
    assert_same(result, fit(df.assign(A=df.g)))


@pytest.mark.parametrize("left", ["C(A, Treatment(1))", "C(A, levels=[1, 0])"])
def test_reference_in_the_formula_is_not_ignored(left):
    refused("left side.*reference=", clean(), left=left)


@pytest.mark.parametrize("left", ["C(A)", "I(A == 1)", "A > 0", "Q('A')"])
def test_treatment_as_an_expression(left):
    assert_same(fit(clean(), left=left), expected())
