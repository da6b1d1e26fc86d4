"""Input that cannot be used is refused by name, and past the limits before memory is taken."""

import sys
import tracemalloc
from contextlib import contextmanager
from itertools import count

import numpy as np
import pandas as pd
import pytest

from proxyci import OverlapWarning, ProxyCIError, ProxyCIWarning, ProxyOutcomeATE
from proxyci.tests.inputs import KINDS, N, assert_same, build, clean, expected, fit, put, refused, warned, words

WITH_PROXIES = ("ate", "att", "cate", "latent")
WITH_TREATMENT = ("ate", "att", "cate", "observed")

FRAMES = {
    "no rows": (lambda df: df[:0], "no rows", KINDS),
    "all missing": (lambda df: df.assign(x=np.nan), r"No rows are left \(missing x: 400 rows\)", KINDS),
    "few rows": (lambda df: df[2:9], "too few rows", WITH_PROXIES),
    "infinite covariate": (lambda df: df.assign(x=put(df.x, np.inf)), "'x' is infinite in 3 rows", KINDS),
    "infinite proxy": (lambda df: df.assign(W=put(df.W, -np.inf)), "'W' is infinite in 3 rows", KINDS),
    "infinite text": (lambda df: df.assign(x=put(df.x, "Inf")), "'x' is infinite", KINDS),
    "one arm": (lambda df: df.assign(A=1), r"'A' has one arm \(1\)", WITH_TREATMENT),
    "one arm left": (lambda df: df.assign(x=df.x.where(df.A == 0)), "'A' has one arm", WITH_TREATMENT),
    "one treated row": (lambda df: df.assign(A=df.index == 0), "one row each for True", WITH_TREATMENT),
    "continuous treatment": (lambda df: df.assign(A=df.marker), "'A' looks continuous", WITH_TREATMENT),
    "constant proxy": (lambda df: df.assign(W="no"), r"'W' is constant \('no'\)", KINDS),
    "empty proxy": (lambda df: df.assign(Z=None), "'Z' is missing in all", WITH_PROXIES),
    "identical proxies": (lambda df: df.assign(V=df.Z), "'Z' and 'V' are identical", WITH_PROXIES),
    "recoded proxy": (lambda df: df.assign(V=words(df.Z, "b", "a")), "'Z' and 'V' are identical", WITH_PROXIES),
    "rescaled proxy": (lambda df: df.assign(Z=df.marker, V=df.marker * 18), "are identical", WITH_PROXIES),
    "copied treatment": (lambda df: df.assign(V=df.A), "'V' and the treatment 'A' are identical", ["ate"]),
    "proxy copied as covariate": (lambda df: df.assign(x=2 - df.Z), "'Z' and the covariate 'x' are", WITH_PROXIES),
    "outcome copied as covariate": (lambda df: df.assign(x=df.W), "'W' and the covariate 'x' are", ["observed"]),
    "repeated column": (lambda df: pd.concat([df, df.x], axis=1), "several columns named 'x'", KINDS),
    "dates": (lambda df: df.assign(x=pd.to_datetime(df.age, unit="D")), "'x' holds dates", KINDS),
    "durations": (lambda df: df.assign(x=pd.to_timedelta(df.age, unit="D")), "'x' holds dates", KINDS),
    "dates as text": (lambda df: df.assign(x=pd.to_datetime(df.age, unit="D").astype(str)), "'x' holds dates", KINDS),
    "complex": (lambda df: df.assign(x=df.x * 1j), "'x' cannot be read", KINDS),
    "lists": (lambda df: df.assign(x=[[1]] * N), "'x' cannot be read", KINDS),
    "in the index": (lambda df: df.set_index("x"), "'x'.*index.*reset_index", KINDS),
    "array": (lambda df: df.to_numpy(), "data must be.*not ndarray", KINDS),
    "file name": (lambda df: "data.csv", "data must be.*not str", KINDS),
    "ragged dict": (lambda df: {**df.to_dict("list"), "x": [1, 2]}, "'x' has length 2", KINDS),
    "wrong separator": (lambda df: pd.DataFrame({";".join(df): ["1;2"]}), "read with sep=';'", KINDS),
    "title above the header": (lambda df: pd.DataFrame({"Report": [1]}), "Its columns are 'Report'", KINDS),
}


@pytest.mark.parametrize("form", FRAMES)
def test_unusable_frames(form):
    change, message, kinds = FRAMES[form]
    for kind in kinds:
        refused(message, change(clean()), kind=kind)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"proxies": ["W"]}, "At least three proxies.*1 was given"),
        ({"proxies": [("W", "Z", "V")]}, "A tuple of names counts as one"),
        ({"proxies": "W + Z + V"}, "proxies must be a list"),
        ({"proxies": {"W", "Z", "V"}}, "proxies must be a list"),
        ({"proxies": ["W", "Z", "Z"]}, "'Z' more than once"),
        ({"proxies": ["W", "Z", "Marker"]}, "'Marker' .a proxy. is not a column.*Did you mean 'marker'"),
        ({"proxies": ["W", "Z", "A"]}, "'A' is both the treatment and a proxy"),
        ({"proxies": ["W", "Z", "x"]}, "'x' is both a proxy and a covariate"),
        ({"outcome": "~ A + I(V * x)"}, "'V' is both a proxy and a covariate in the outcome model"),
        ({"outcome": "Y ~ A + x"}, "takes no left side"),
        ({"measurement": {"V": "~ Z"}}, "go in one block"),
        ({"measurement": {"v": "~ A"}}, "not a proxy. Did you mean 'V'"),
        ({"right": "x + A"}, "involves the treatment"),
        ({"right": "femal"}, "Did you mean 'female'"),
        ({"left": ""}, "needs the treatment on its left side"),
        ({"left": "A + female"}, "several variables on its left side"),
        ({"weight": "wt"}, "no keyword 'weight'. Did you mean 'weights'"),
        ({"weights": "wts"}, "Did you mean 'wt'"),
        ({"weights": "x"}, r"weights='x' is negative in \d+ rows"),
        ({"weights": np.full(N, np.inf)}, "infinite"),
        ({"weights": np.zeros(N)}, "No rows are left .zero weight"),
        ({"weights": np.r_[np.nan, np.ones(N - 1)]}, "weights is missing in 1 row"),
        ({"weights": ["heavy"] * N}, "Weights must be numbers"),
        ({"weights": 2.0}, "weights is of type float"),
        ({"groups": np.ones(N)}, "one cluster"),
        ({"groups": "region", "strata": "site"}, "not swapped"),
        ({"order_by": "w"}, "Did you mean 'W'"),
        ({"families": "gausian"}, "Did you mean 'gaussian'"),
        ({"families": "gaussian"}, "'W' has only the values 0, 1"),
        ({"missing": "omit"}, "Choose from 'drop', 'raise'"),
        ({"support": (0, 1, 2)}, "too few levels to identify 3 classes: 'W' has 2"),
        ({"support": (1, 0)}, "ascending"),
        ({"support": (0, 10**400)}, "finite"),
        ({"support": 2}, "must list"),
        ({"support": ("no", "yes")}, "labelling='value'"),
        ({"support": {0: (0, 1)}, "support_by": "female"}, "no entry for female=1"),
        ({"kind": "cate", "modifiers": "~ A"}, "cannot be a covariate in modifiers"),
        ({"kind": "cate", "modifiers": "~ V"}, "'V' is both a proxy and a covariate in modifiers"),
        ({"kind": "observed", "outcome": "A"}, "both the treatment and the outcome"),
        ({"kind": "observed", "outcome": "~ A + x"}, "must name the observed outcome"),
        ({"kind": "latent", "n_classes": 3}, "too few levels"),
    ],
)
def test_wrong_keywords(keywords, message):
    refused(message, clean(), **keywords)


@pytest.mark.parametrize("text", ["<0.5", "1,5", "n/a", ".", "12 mg", "#VALUE!"])
@pytest.mark.parametrize("right", ["age", "log(age)", "I(age > 50)", "I(age == 50)", "C(age)"])
def test_stray_text_in_a_covariate(text, right):
    df = clean()
    refused(f"'age' looks numeric but has text in 3 rows: '{text}'.*NaN", df.assign(age=put(df.age, text)), right)


@pytest.mark.parametrize("name", ["A", "W", "marker", "wt"])
def test_stray_text_in_other_roles(name):
    df = clean()
    df[name] = put(df[name], "n/a")
    refused(f"'{name}' looks numeric.*'n/a'", df, proxies=["W", "Z", "marker"], weights="wt")


@pytest.mark.parametrize("pattern", ["{},5", "{} years", "{}%", "${}", "1,0{}.00"])
def test_numbers_that_are_all_written_as_text(pattern):
    df = clean()
    refused("'age' looks numeric", df.assign(age=df.age.map(pattern.format)), "age")


def test_stray_text_in_a_measurement_read_as_a_category():
    df = clean()
    df["marker"] = put(df.marker.round(1), "<0.5").astype(str).astype("category")
    refused("'marker' is a category of .* numbers and the text '<0.5'", df, "marker")


def test_categories_that_look_like_numbers_pass():
    df = clean()
    assert_same(fit(df.assign(g=words(df.g, "18-39", "40-64", "65+")), "g"), expected("C(g)"))
    capped = df.assign(g=words(df.g, "0", "1", "2+"))
    refused("astype.'category'.", capped, "g")
    assert_same(fit(capped, "C(g)"), expected("C(g)"))
    assert_same(fit(capped.astype({"g": "category"}), "g"), expected("C(g)"))


def test_proxy_cut_from_another_is_warned_of():
    df = clean()
    warned("'marker' and 'V' are one a function of the other", df.assign(V=df.marker > 6), proxies=["W", "marker", "V"])


@pytest.mark.parametrize("kind", WITH_TREATMENT)
def test_no_overlap(kind):
    df = clean()
    with pytest.warns(ProxyCIWarning) as caught:
        build(df.assign(A=df.x > 0), kind=kind).fit()
    assert any(w.category is OverlapWarning and "'A'" in str(w.message) for w in caught)


def test_limits():
    df = pd.concat([clean()] * 3, ignore_index=True)
    many = df.join(pd.DataFrame({f"p{i}": df.W for i in range(51)}))
    refused("from 2 to 20 values", df, support=range(10**12))
    refused("n_classes must be a whole number from 1 to 20", df, kind="latent", n_classes=21)
    refused("51 proxy columns.*limit is 50", many, proxies=[f"p{i}" for i in range(51)])
    refused("'marker' has over 100 levels", df, proxies=["W", "Z", "marker"], families="categorical")
    refused("more than 20 arms", df, left="site")
    refused(r"2,400 columns.*C\(site\):C\(age\).*limit is 500", df, "C(site) * C(age)")
    refused("too few rows for them", df[:30], "C(age) + C(site)")


@contextmanager
def at_most_calls(most):
    """Bound the work by the functions that are called, which does not depend on the machine."""
    calls = count()

    def tally(frame, event, argument):
        if event in ("call", "c_call") and next(calls) > most:
            pytest.fail(f"More than {most:,} calls were made.")

    before = sys.getprofile()
    sys.setprofile(tally)
    try:
        yield
    finally:
        sys.setprofile(before)


def test_crossing_many_columns_is_refused_at_once():
    df = clean().join(pd.DataFrame({f"c{i}": np.arange(N) % (i + 2) for i in range(30)}))
    for right in (" * ".join(df.columns[-30:]), f"({' + '.join(df.columns[-30:])})**8"):
        with at_most_calls(100_000):  # there are millions of terms
            refused("thousands of terms, and the limit is 500 columns", df, right)


@pytest.fixture(scope="module")
def million():
    return clean()[["A", "W", "Z", "V"]].astype("int8").sample(10**6, replace=True, random_state=0, ignore_index=True)


def test_numeric_identifier_is_refused_before_memory_is_taken(million):
    df = million.assign(id=million.index.to_numpy())
    tracemalloc.start()
    try:
        refused(r"C\(id\) has over 5,000 levels.*identifier", df, "C(id)")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_text_identifier_is_refused_after_a_few_calls_for_each_word(million):
    df = million[:20_000].assign(id=[f"p{i}" for i in range(20_000)])
    with at_most_calls(50 * len(df)):
        refused("id has over 5,000 levels.*identifier", df, "id")


@pytest.mark.parametrize("proxies", [["W", "Z"], ["W", ("Z", "V")]])
def test_two_proxies_need_a_method_by_name(proxies):
    built = ProxyOutcomeATE.from_formula("A ~ x", clean(), proxies=proxies)
    with pytest.raises(ProxyCIError, match=r"2 were given.*validation=.*accuracy=.*method='pooled'"):
        built.fit()
