"""Codes for missing values, and what the files of other programs do to a column."""

import numpy as np
import pandas as pd
import pytest

from proxyci import InputWarning
from proxyci.tests.frames.test_frames import through_stata
from proxyci.tests.inputs import (
    KINDS,
    PROXIES,
    N,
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

SOME = slice(0, 25)
MEASUREMENTS = {
    "age": lambda rng: rng.normal(50, 10, N).round(),
    "bmi": lambda rng: rng.lognormal(3.3, 0.15, N).round(1),
    "visits": lambda rng: rng.poisson(8, N),
    "z": lambda rng: rng.normal(size=N),
    "grade": lambda rng: rng.integers(1, 6, N),
    "smokes": lambda rng: rng.integers(2, size=N),
    "children": lambda rng: rng.poisson(2, N),
}


@pytest.mark.parametrize(
    ("column", "code"),
    [
        *(("age", code) for code in (-1, -3, -4.0, 996, 999.9, 555, 1000, 9998)),
        *(("bmi", code) for code in (-1, 99.9, 88, 99.99)),
        *(("visits", code) for code in (-1, -2, 77, 95)),
        *(("z", code) for code in (-9, -99, 9, 99)),
        *(("grade", code) for code in (-1, -3, 96, 98, 9)),
        *((column, code) for column in ("smokes", "children") for code in (-1, -4, 95)),
    ],
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_code_in_a_covariate_is_found_by_its_look(column, code, dtype):
    values = put(pd.Series(MEASUREMENTS[column](np.random.default_rng(0))), code, SOME).astype(dtype)
    warned(f"'m' has {code:g}, far from", clean().assign(m=values), "m")


def test_codes_at_both_ends_in_a_proxy_and_inside_a_term():
    df = clean()
    coded = put(put(put(df.age, -1, SOME), 996, slice(30, 40)), 998, slice(50, 51))
    warned("'age' has -1, 996, 998", df.assign(age=coded), "I(age > 65)")
    warned("'marker' has 77.7", df.assign(marker=put(df.marker, 77.7, SOME)), proxies=["W", "Z", "marker"])
    fit(df.assign(age=put(df.age, 996, SOME)), "I(age == 996) + I(age * (age != 996))")


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(80, 10, N).round() * (rng.random(N) < 0.6),  # a dose of zero
        lambda rng: np.log(0.01 + rng.normal(80, 10, N) * (rng.random(N) < 0.6)),
        lambda rng: rng.normal(55, 18, N).round().clip(18, 80),  # a top code
        lambda rng: np.where((v := rng.lognormal(0, 1, N).round(2)) < 0.5, 0.35, v),  # a limit of detection
        lambda rng: np.where(rng.random(N) < 0.3, 100, rng.uniform(0, 60, N).round()),
        lambda rng: rng.choice([0, 1, 2, 3, 6, 12, 24, 36, 52, 104, 156, 208, 260, 365], N),
        lambda rng: rng.choice([0, 81, 325], N),
        lambda rng: rng.normal(3, 2.5, N).round(),
        lambda rng: rng.integers(-3, 12, N),
        lambda rng: rng.lognormal(8, 1.5, N).round(),
        lambda rng: rng.negative_binomial(0.5, 0.1, N),
        lambda rng: rng.lognormal(5.5, 0.6, 40).round()[rng.integers(40, size=N)],  # the beds of each site
    ],
)
def test_real_spikes_and_tails_are_left_alone(draw):
    for seed in range(10):
        with np.testing.assert_no_warnings():
            build(clean().assign(m=draw(np.random.default_rng(seed))), "m")


@pytest.mark.parametrize(
    ("levels", "word", "rows"),
    [
        (("Negative", "Positive"), "Not performed", 180),
        (("Negative", "Positive"), "Sample lost", 60),
        (("No", "Yes"), "skipped", 250),
        (("Benign", "Malignant"), "QNS", 8),
        (("Benign", "Malignant"), "not examined", 120),
        (("0", "1"), ".m", 20),
    ],
)
def test_word_for_a_skipped_test(levels, word, rows):
    df = clean()
    column = words(df.V, *levels).mask(df.index < rows, word)
    warned(f"'V' has '{word}' beside", df.assign(V=column.astype("category")))
    if levels[1] in ("Positive", "Yes") or word.startswith("not"):
        warned(f"'V' has '{word}' beside", df.assign(V=ordered(column, *levels, word)))


def test_word_beside_a_scale():
    df = clean()
    warned(
        "'V' has 'omitted' beside", df.assign(V=words(df.grade, "low", "medium", "high").mask(df.index < 60, "omitted"))
    )


@pytest.mark.parametrize("middle", ["Weakly positive", "Equivocal", "Probable", "1+"])
def test_a_real_third_result_or_arm_is_left_alone(middle):
    df = clean()
    fit(df.assign(V=words(df.grade, "Negative", middle, "Positive")))
    fit(df.assign(A=words(df.g, "placebo", "drug", "surgery")))


def test_measurement_with_an_unused_value_label():
    df = through_stata(
        clean().assign(marker=lambda d: (d.marker * 5).round().astype(int)),
        {name: {999: "Refused"} for name in ("age", "marker")},
    )
    warned("'age' is a category of 60 numbers, and is used as a factor", df, "age")
    warned("'marker' is a category of .* numbers", df, proxies=["W", "Z", "marker"])
    assert noted(
        fit(clean().assign(site=lambda d: (d.site % 12).astype("category")), "site"), "'site' is a category of 12"
    )


@pytest.mark.parametrize(
    "bands", [("<30", "30+"), ("under 65", "65 or older"), ("5 mg", "10 mg"), ("≤ 9", "10-19"), ("none", "2+")]
)
def test_bands_that_a_file_has_sorted_by_spelling(bands):
    df = clean()
    for name in ("A", "W"):
        with pytest.warns(InputWarning, match=f"'{name}' runs .* in alphabetical order"):
            assert_same(build(df.assign(**{name: ordered(words(df[name], *bands), *sorted(bands))})).fit(), expected())
    assert_same(fit(df.assign(A=ordered(words(df.A, *bands), *bands))), expected())
    assert_same(fit(df.assign(A=ordered(words(df.A, *bands[::-1]), *sorted(bands))), reference=bands[1]), expected())


@pytest.mark.parametrize("kind", KINDS)
def test_one_row_a_visit(kind):
    df = clean()
    refused(
        "'W' has values only in rows that were dropped.*one row a visit|No rows are left",
        pd.concat([df.drop(columns=PROXIES), df[PROXIES]]),
        kind=kind,
    )
    refused("No rows are left.*one row a visit", pd.concat([df.drop(columns="x"), df[["x"]]]))


@pytest.mark.parametrize(("ticked", "blank"), [("Smoker", ""), (1, np.nan), (True, None)])
def test_box_whose_no_is_a_blank(ticked, blank):
    df = clean()
    warned(
        "'smokes' is either .* or blank, and the 30 rows",
        df.assign(smokes=[blank] * 30 + [ticked] * (N - 30)),
        "smokes",
    )
    refused("If a blank stands for no", df.assign(V=df.V.map({0: blank, 1: ticked})))
    refused("If a blank stands for no", df.assign(A=df.A.map({0: blank, 1: ticked})))


def test_losing_many_rows_is_warned_of_unless_they_were_left_out():
    df = clean().assign(age=lambda d: d.age.mask(d.index < 120))
    warned("30% of the rows were dropped .120 of 400.: 'age' is missing in 120", df, "x + age")
    assert_same(fit(df, "age", subset=df.age.notna()), fit(df[120:], "age"))


def test_list_of_one_name_is_that_column():
    assert_same(fit(clean(), groups=["site"], weights=("wt",)), fit(clean(), groups="site", weights="wt"))
    refused("groups lists several columns", clean(), groups=["region", "site"])
