"""A column keeps its type, whatever holds it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxyci import LatentClassModel, ProxyCIError
from proxyci.tests.inputs import KINDS, PROXIES, assert_same, build, clean, expected, fit, noted, warned, words

RIGHTS = ["x + k", "C(code) + I(h >= 5.7)", "I(g & 1) + band", "I(band > 'low') + code", "C(code.str[-1]) + center(h)"]
LEVELS = {"A": ["control", "treated"], "k": [7, 2, 5], "band": ["none", "low", "high"]}


def random_study(seed):
    """Give each column as a list with gaps, and its type."""
    rng, df = np.random.default_rng(seed), clean()
    n = len(df)
    columns = {
        "A": (words(df.A, *LEVELS["A"]), "category"),
        "x": (df.x, "float64"),
        "h": (rng.normal(5.7, 0.2, n).round(1), "float32"),
        "g": (df.g, "int"),
        "k": (rng.choice(LEVELS["k"], n), "category"),
        "band": (rng.choice(LEVELS["band"], n), "ordered"),
        "code": (rng.choice(["01", "1", "250.0", "250.00"], n), "text"),
        "female": (df.female == 1, "bool"),
        "W": (words(df.W, "negative", "positive"), "text"),
        "Z": (df.Z, "int"),
        "V": (df.V == 1, "bool"),
        "site": (df.site + 2**60, "int"),
    }
    gaps = {name: rng.random(n) < rng.choice([0, 0.04]) * (name != "site") for name in columns}
    return {
        name: ([None if gap else v for v, gap in zip(np.asarray(values).tolist(), gaps[name], strict=True)], kind)
        for name, (values, kind) in columns.items()
    }


def as_pandas(study, **dtypes):
    def column(name, values, kind):
        if name in LEVELS:
            return pd.Categorical(values, LEVELS[name], kind == "ordered")
        return pd.Series(values, dtype=dtypes.get(kind, kind if kind.startswith("float") else object))

    return pd.DataFrame({name: column(name, *given) for name, given in study.items()})


def as_arrow(study):
    types = {
        "float64": pa.float64(),
        "float32": pa.float32(),
        "int": pa.int64(),
        "bool": pa.bool_(),
        "text": pa.string(),
    }

    def column(name, values, kind):
        if name not in LEVELS:
            return pa.array(values, types[kind])
        codes = pa.array([None if value is None else LEVELS[name].index(value) for value in values], pa.int8())
        return pa.DictionaryArray.from_arrays(codes, LEVELS[name], ordered=kind == "ordered")

    table = pa.table({name: column(name, *given) for name, given in study.items()})
    return pa.concat_tables([table[:150], table[150:]])


def as_polars(study):
    types = {"float64": pl.Float64, "float32": pl.Float32, "int": pl.Int64, "bool": pl.Boolean, "text": pl.String}
    types |= {"category": pl.Categorical, "ordered": pl.Enum(LEVELS["band"])}
    # polars has only categories of text.
    study = study | {"k": ([None if value is None else str(value) for value in study["k"][0]], "category")}
    return pl.DataFrame([pl.Series(name, values, types[kind]) for name, (values, kind) in study.items()])


@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(RIGHTS), st.sampled_from(KINDS))
def test_one_study_in_every_container_gives_one_result(seed, right, kind):
    study = random_study(seed)
    nullable = as_pandas(study, float64="Float64", float32="Float32", int="Int64", bool="boolean", text="string")
    arrow = as_arrow(study)
    forms = [as_pandas(study), nullable, arrow.to_pandas(types_mapper=pd.ArrowDtype), arrow, as_polars(study)]
    first, *others = (build(form, right, kind, groups="site").fit() for form in forms)
    for other in others:
        if kind == "latent" and "k" in right:  # polars sorts its levels, which moves the intercept
            assert abs(other.llf - first.llf) < 1e-6
        else:
            assert_same(other, first)


def test_arrow_chunks_with_their_own_dictionaries_and_null_levels():
    df = clean()
    text = words(df.g, "a", "b", "c").mask(df.index % 9 == 0)
    values = [None if pd.isna(value) else value for value in text]
    for encoding in ("mask", "encode"):
        chunks = [pa.array(part).dictionary_encode(encoding) for part in (values[:7], values[7:])]
        columns = {name: pa.array(df[name]) for name in ["A", *PROXIES]}
        assert_same(fit(pa.table(columns | {"g": pa.chunked_array(chunks)}), "g"), fit(df.assign(g=text), "g"))


def test_wide_integers_stay_apart():
    df = clean()
    for ids in (df.g + 2**60, (df.g + 2**60).astype("Int64"), df.g.astype(object) + 2**70):
        assert_same(fit(df.assign(g=ids), "C(g)"), expected("C(g)"))
    assert_same(fit(pl.from_pandas(df).with_columns(pl.col("g").cast(pl.Int128)), "C(g)"), expected("C(g)"))


@pytest.mark.parametrize("codes", [("250.0", "250.00", "250.1"), ("01", "1", "001"), ("V70", "1.1", "1.10")])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_codes_that_are_one_number_stay_apart(codes, dtype):
    df = clean().assign(code=lambda d: words(d.g, *codes).astype(dtype))
    result = fit(df, "C(code)", "cate", modifiers="~ C(code)")
    assert sorted(result.subgroups().index) == sorted(f"code={code}" for code in codes)
    assert_same(fit(df, "C(code)"), expected("C(g)"))
    assert_same(fit(df, f"I(code == '{codes[1]}')"), expected("I(g == 1)"))


def test_codes_standing_alone_are_a_factor_and_so_are_arms():
    df = clean()
    result = fit(df.assign(g=words(df.g, "01", "02", "10")), "g")
    assert_same(result, expected("C(g)"))
    assert noted(result, "'g' holds codes such as '01'")
    arms = fit(df.assign(g=words(df.g, "1.1", "1.10", "2")), left="g", reference="1.1")
    assert list(arms.params.index[:2]) == ["ATE[1.10]", "ATE[2]"]


def test_float32_level_is_found_by_its_decimal():
    df = clean().assign(dose=lambda d: (0.1 * (1 + d.g)).astype("float32"))
    assert_same(fit(df, left="dose", reference=0.2), fit(df, left="g", reference=1))
    assert_same(fit(df, "C(dose, Treatment(0.2))", "latent"), expected("C(g, Treatment(1))", "latent"))


@pytest.mark.parametrize(
    "term",
    ["np.log(age)", "I(age * 2)", "I(age + g)", "I(age > 50)", "np.where(female == 1, age, g)", "age.clip(30, 60)"],
)
def test_arithmetic_on_text_is_still_arithmetic(term):
    assert_same(fit(clean().astype(str), term), expected(term))


def test_integers_do_not_overflow():
    df = clean().assign(big=lambda d: d.age * 1000)
    for term in ("I(big**5)", "np.power(big, 5)", "I(big**5 * (age > 0) / 1e20)"):
        assert_same(fit(df, term), expected("I(age**5)"))


def test_term_that_text_and_numbers_both_serve_is_warned_of():
    warned("'site' holds numbers as text, and site.rank", clean().astype({"site": str}), "site.rank()")


def test_own_function_sees_the_frames_labels():
    df = clean().sample(frac=1, random_state=0)
    result = fit(df, "less_age(x)", eval_env={"less_age": lambda x: x - df.age * (x.name == "x")})
    assert_same(result, expected("I(x - age)"))


def test_new_rows_are_seen_in_the_types_of_the_fit():
    def urban(code):
        return code.isin(["02"])

    df = clean().assign(code=lambda d: words(d.g, "01", "02", "03"), h=lambda d: (d.age / 10).astype("float32"))
    result = LatentClassModel.from_formula("~ urban(code) + I(h >= 5.7) + I(site & 2)", df, proxies=PROXIES).fit()
    assert len(result.params) == 4
    for new in (df, df.astype({"site": float, "code": int}), pl.from_pandas(df.astype({"site": str}))):
        pd.testing.assert_frame_equal(result.predict(new), result.predict())
    with pytest.raises(ProxyCIError, match="'04', which the model does not know"):
        result.predict(df.assign(code="04"))
