"""Dtypes, containers, indexes, missing rows and the files that frames are read from."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from proxyci import LabelWarning, ProxyCIError, ProxyOutcomeATE
from proxyci.tests.inputs import (
    KINDS,
    N,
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

RIGHT = "x + C(g)"
BINARY = ["A", "W", "Z", "V", "female"]


def objects(df, blank, convert=lambda value: value):
    cells = {name: [blank if pd.isna(value) else convert(value) for value in df[name].tolist()] for name in df}
    return pd.DataFrame(cells, dtype=object)


def in_words(df):
    return df.assign(**{name: words(df[name], "No", "Yes") for name in BINARY})


def arrow(df):
    pytest.importorskip("pyarrow")
    return df.convert_dtypes(dtype_backend="pyarrow")


def polars(df, dtype=None):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({name: column.tolist() for name, column in objects(df, None).items()})
    return frame if dtype is None else frame.with_columns(pl.col(BINARY).cast(dtype(pl)))


def through_csv(df, **keywords):
    return pd.read_csv(io.StringIO(df.to_csv(index=False)), **keywords)


def through_excel(df):
    pytest.importorskip("openpyxl")
    df.to_excel(file := io.BytesIO(), index=False)
    return pd.read_excel(file)


def through_stata(df, labels=None, **keywords):
    df.to_stata(file := io.BytesIO(), write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **keywords)


FORMS = {
    "nullable": lambda df: df.convert_dtypes(),
    "nullable booleans": lambda df: df.astype(dict.fromkeys(BINARY, "boolean")),
    "nullable words": lambda df: in_words(df).convert_dtypes(),
    "arrow": arrow,
    "arrow words": lambda df: arrow(in_words(df)),
    "arrow booleans": lambda df: arrow(df.astype(dict.fromkeys(BINARY, "boolean"))),
    "arrow table": lambda df: pytest.importorskip("pyarrow").Table.from_pandas(in_words(df)),
    "None": lambda df: objects(df, None),
    "NA": lambda df: objects(df, pd.NA),
    "blank text": lambda df: objects(df, " ", lambda value: f" {value} "),
    "decimals": lambda df: objects(df, None, lambda value: Decimal(str(value))),
    "cast to str": lambda df: df.astype(str),
    "string": lambda df: df.astype("string"),
    "categories": lambda df: df.astype(dict.fromkeys([*BINARY, "g"], "category")),
    "sparse": lambda df: df.astype(pd.SparseDtype(float)),
    "SAS zeros": lambda df: df.mask(df == 0, 5.397605346934028e-79),
    "polars": polars,
    "polars booleans": lambda df: polars(df, lambda pl: pl.Boolean),
    "polars categories": lambda df: polars(in_words(df), lambda pl: pl.Categorical),
    "polars enum": lambda df: polars(in_words(df), lambda pl: pl.Enum(["No", "Yes"])),
    "dict of arrays": lambda df: {name: df[name].to_numpy() for name in df},
    "dict of lists": lambda df: objects(in_words(df), None).to_dict("list"),
    "dict of series": lambda df: {name: df[name].sample(frac=1, random_state=len(name)) for name in df},
    "masked arrays": lambda df: {name: np.ma.masked_equal(df[name].fillna(-5).to_numpy(), -5) for name in df},
    "big-endian": lambda df: {name: df[name].to_numpy().astype(">f8") for name in df},
    "records": lambda df: df.to_records(),
    "padded headers": lambda df: df.rename(columns=" {} ".format),
    "csv": lambda df: through_csv(in_words(df)),
    "csv as text": lambda df: through_csv(df, dtype=str, keep_default_na=False),
    "csv booleans": lambda df: through_csv(df.astype(dict.fromkeys(BINARY, "boolean"))),
    "excel": lambda df: through_excel(in_words(df)[[*BINARY, "x", "g"]]),
    "stata": through_stata,
    "stata labels": lambda df: through_stata(df, {name: {0: "No", 1: "Yes"} for name in BINARY}),
    "stata missing values": lambda df: through_stata(df, convert_missing=True),
    "stata strings": lambda df: through_stata(objects(in_words(df), "", str)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_result(form):
    data = FORMS[form](holed())
    for kind in KINDS if form in ("nullable", "arrow words", "blank text", "polars", "stata labels") else ["cate"]:
        assert_same(fit(data, RIGHT, kind), expected(RIGHT, kind, holed))


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint64", "float16", "Int8", "UInt16", "Float32"])
def test_narrow_numbers_do_not_overflow(dtype):
    df, right = clean(), "I(age**2) + I(g - 1)"
    assert_same(fit(df.astype(dict.fromkeys([*BINARY, "age", "g"], dtype)), right), expected(right))


def test_stata_labels_for_one_yes_two_no():
    df = clean()
    df[BINARY] = 2 - df[BINARY]
    labelled = through_stata(df, {name: {1: "Yes", 2: "No"} for name in BINARY})
    refused("starts at 'Yes'.*reference=", labelled)
    with pytest.warns(match="'W'.*rising in the order 'No', 'Yes'"):
        assert_same(build(labelled, reference="No").fit(), expected())


def test_stata_label_on_one_value_of_a_measurement():
    labelled = through_stata(clean(), {"age": {79: "79 or over"}})
    refused("'age' is a category of 59 numbers and the text '79 or over'", labelled, "age")


def test_nhanes_as_read_from_sas(data_folder):
    files = [pd.read_sas(data_folder / "nhanes_2015" / f"{name}_I.xpt") for name in ("DEMO", "GLU", "GHB", "DIQ")]
    df = pd.concat([file.set_index("SEQN") for file in files], axis=1).dropna(subset="WTSAF2YR")
    df = df.query("RIDAGEYR >= 20").filter(regex="^(WTS|SDMV|RID|RIA|LBX|DIQ010)")
    assert df.WTSAF2YR.between(1e-80, 1e-78).sum() > 100

    def model(data, proxies):
        design = {"weights": "WTSAF2YR", "groups": "SDMVPSU", "strata": "SDMVSTRA"}
        return ProxyOutcomeATE.from_formula("RIAGENDR ~ RIDAGEYR + C(RIDRETH1)", data, proxies=proxies, **design)

    df = df.assign(glucose=(df.LBXGLU >= 126).mask(df.LBXGLU.isna()), a1c=(df.LBXGH >= 6.5).mask(df.LBXGH.isna()))
    with pytest.raises(ProxyCIError, match="'DIQ010' has 9 beside 1, 2, 3"):
        model(df, ["DIQ010", "glucose", "a1c"])
    df["DIQ010"] = df.DIQ010.map({1: 1, 2: 2, 3: 2})
    with pytest.warns(LabelWarning, match="order_by='-DIQ010'"):
        model(df, ["DIQ010", "glucose", "a1c"]).fit()
    tidy = df.assign(WTSAF2YR=df.WTSAF2YR.round(30), DIQ010=2 - df.DIQ010).reset_index()
    result = model(df, ["glucose", "a1c", "DIQ010"]).fit()
    assert result.nobs == (df.WTSAF2YR > 1).sum()
    assert_same(result, model(tidy, ["DIQ010", "glucose", "a1c"]).fit())


INDEXES = {
    "duplicated": pd.Index(np.arange(N) // 2),
    "unsorted": pd.Index(np.arange(N)[::-1] * 3, name="id"),
    "text": pd.Index([f"p{i % 300}" for i in range(N)]),
    "mixed": pd.Index([i if i % 2 else str(i) for i in range(N)]),
    "missing": pd.Index(np.where(np.arange(N) % 3, np.arange(N), np.nan)),
    "multi-level": pd.MultiIndex.from_product([["b", "a"], range(N // 2)], names=["site", None]),
    "dates": pd.date_range("2020-01-01", periods=N),
    "zoned": pd.date_range("2020-01-01", periods=N, tz="Europe/Paris"),
    "periods": pd.period_range("2020-01", periods=N, freq="M"),
    "intervals": pd.interval_range(0, N),
    "categories": pd.CategoricalIndex(["b", "a"] * (N // 2)),
    "nullable": pd.Index([None, *range(N - 1)], dtype="Int64"),
}


@pytest.mark.parametrize("index", INDEXES)
def test_any_index_comes_back_on_the_rows_used(index):
    df = holed().set_axis(INDEXES[index])
    result = fit(df, RIGHT)
    assert_same(result, expected(RIGHT, "ate", holed))
    pd.testing.assert_index_equal(result.influence.index, df.dropna(subset=["A", "x", "g"]).index)


@pytest.mark.parametrize("kind", KINDS)
def test_order_of_rows_and_empty_rows(kind):
    design = {"weights": "wt", "groups": "site", "strata": "region"}
    untidy = clean().reindex(range(-5, N + 5)).sample(frac=1, random_state=0)
    assert_same(fit(untidy, kind=kind, **design), fit(clean(), kind=kind, **design))


@pytest.mark.parametrize(
    "proxies", [["V", "W", "Z"], ("Z", "V", "W"), pd.Index(["W", "V", "Z"]), np.array(list("WZV"))]
)
def test_order_of_proxies(proxies):
    assert_same(fit(clean(), proxies=proxies), expected())


def test_binned_proxy_ignores_order_direction_and_scale():
    df, proxies = clean(), ["W", "Z", "marker"]
    result = fit(df, proxies=proxies)
    assert_same(fit(df[::-1].assign(marker=df.marker * 1e9), proxies=proxies), result)
    assert_same(fit(df.astype({"marker": str}), proxies=proxies), result)
    assert_same(fit(df.assign(marker=-df.marker), proxies=proxies), result)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("given", [np.asarray, list, lambda column: column.sample(frac=1, random_state=1)])
def test_survey_arrays_follow_dropped_rows(given, kind):
    df = holed()
    result = fit(df, kind=kind, weights=given(df.wt), groups=given(df.site.map("site {}".format)))
    kept = df.dropna(subset=["x"] if kind == "latent" else ["A", "x"])
    assert_same(result, fit(kept, kind=kind, weights="wt", groups="site"))


def test_survey_arrays_that_cannot_be_paired():
    df = holed()
    refused("weights has length 390, but the data have 400 rows", df, weights=df.wt[df.x.notna()].to_numpy())
    refused("index of groups does not match", df.set_axis(df.index + 1000), groups=df.site)


def test_spellings_of_clusters():
    df = clean()
    mixed = df.site.astype(object).mask(df.index % 2 == 0, df.site.map(" {}.0".format))
    assert_same(fit(df, groups=mixed), fit(df, groups="site"))
    cased = df.site.map("site {}".format).mask(df.index == 0, "Site 1")
    warned("'Site 1', 'site 1', which differ only in letter case", df, groups=cased)


def test_arm_in_a_single_cluster_is_warned_of():
    df = clean()
    warned("arms 1 of 'A' each lie in a single cluster", df, groups=df.site.mask(df.A == 1, 99))


def test_zero_weights_and_the_scale_of_weights():
    df = clean()
    result = fit(df, weights=df.wt.mask(df.index < 20, 0) * 1e300)
    assert_same(result, fit(df[20:], weights="wt"))
    assert "zero weight: 20" in str(result.summary())


def test_rows_are_dropped_once_for_all_formulas():
    df, keywords = holed(), {"outcome": "~ A + C(g)", "measurement": {"V": "~ female"}}
    result = fit(df, **keywords)
    assert_same(result, fit(df.dropna(subset=["A", "x", "g", "female"]), **keywords))
    assert result.nobs == N - 40
    assert all(f"missing {name}: 10" in " ".join(str(result.summary()).split()) for name in "Ax")


def test_missing_raise_names_the_column_and_spares_proxies():
    refused("'x' is missing in 10 rows.*missing='drop'", clean().assign(x=holed().x), missing="raise")
    assert fit(clean().assign(W=holed().W), missing="raise").nobs == N


@pytest.mark.parametrize(("scale", "shift"), [(1e-150, 0), (1e-12, 0), (1e12, 0), (1e150, 0), (1, 2e7)])
@pytest.mark.parametrize("kind", ["ate", "observed"])
def test_scale_of_a_covariate(scale, shift, kind):
    df = clean()
    assert_same(fit(df.assign(x=df.x * scale + shift), kind=kind), expected(kind=kind))


@pytest.mark.parametrize("kind", KINDS)
def test_collinear_and_constant_columns_are_dropped_and_named(kind):
    df = clean()
    result = fit(df.assign(twice=2 * df.x + 1, year=2020, country="UK"), "x + twice + year + country", kind)
    assert_same(result, expected(kind=kind))
    assert noted(result, "constant or collinear: country, twice, year")


def test_spellings_and_unused_levels_of_a_covariate():
    df = clean()
    race = words(df.g, "black", "other", "white")
    sex = words(df.female, "M", "F").mask(df.index % 3 == 0, words(df.female, "male", "f"))
    for g in (race.mask(df.index % 2 == 0, race.str.title() + " "), ordered(race, "asian", "white", "other", "black")):
        assert_same(fit(df.assign(g=g, female=sex), "g + female"), expected("C(g) + female"))


def test_model_keeps_its_own_copy():
    df = clean().astype(float)
    arrays = {name: df[name].to_numpy().copy() for name in df}
    model = build(arrays, weights="wt")
    for array in arrays.values():
        array[:] = 1
    assert_same(model.fit(), fit(df, weights="wt"))


def test_known_propensities_in_every_form():
    df = holed()
    p = pd.Series(np.linspace(0.3, 0.7, N))
    model, both = build(df), pd.DataFrame({"1": p, "0": 1 - p})
    result = model.fit(propensity=p.to_numpy())
    np.testing.assert_allclose(result.propensity["1"], p[result.propensity.index])
    for given in (p[::-1], both, both[::-1], both[["0", "1"]].to_numpy()):
        assert_same(model.fit(propensity=given), result)
    assert_same(model.fit(propensity=np.float32(0.5)), model.fit(propensity=0.5))


def test_own_folds_in_every_form():
    model, folds = build(holed(), kind="observed"), pd.Series(np.arange(N) % 2)
    result = model.fit(folds=folds.to_numpy())
    for given in (words(folds, "b", "a")[::-1], np.column_stack([folds, 1 - folds])):
        assert_same(model.fit(folds=given), result)


def test_own_omega_in_every_form():
    df = holed().assign(W=clean().W)
    model = build(df)
    result = model.fit(omega=df.W.to_numpy())
    for given in ((df.W == 1)[::-1], lambda proxies: proxies.W.sort_values(), lambda proxies: list(proxies.W)):
        assert_same(model.fit(omega=given), result)
