"""No figure depends on the container, in any model, wherever a table or a column is taken."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from numpy.testing import assert_allclose

from proxyci import (
    LatentClassModel,
    LatentTraitModel,
    ObservedOutcomeATE,
    ProxyCIError,
    ProxyOutcomeATE,
    ProxyOutcomeATT,
    ProxyOutcomeCATE,
    pool,
)
from proxyci.tests.inputs import N, assert_same, build, clean, words

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")


def arrow(df):
    return pa.Table.from_pandas(df, preserve_index=False)


def chunked(df):
    return pa.concat_tables([arrow(df)[:130], arrow(df)[130:]])


TABLES = {
    "polars": (pl.from_pandas, pl.from_pandas),
    "lazy": (lambda df: pl.from_pandas(df).lazy(), lambda column: pl.from_pandas(column.to_frame()).lazy()),
    "arrow": (chunked, lambda column: chunked(column.to_frame())[0]),
    "batch": (lambda df: arrow(df).to_batches()[0], pa.array),
    "stream": (lambda df: chunked(df).to_reader(), lambda column: arrow(column.to_frame())),
    "dataset": (lambda df: pyarrow.dataset.dataset(arrow(df)), pa.array),
    "arrow in pandas": (lambda df: arrow(df).to_pandas(types_mapper=pd.ArrowDtype), lambda column: column),
    "dict": (lambda df: {name: df[name].array for name in df}, lambda column: column.to_numpy()),
}


@cache
def study():
    rng, df = np.random.default_rng(8), clean()
    y = df.W + df.Z + df.V
    hours = pd.Timestamp("2022-03-01", tz="America/Denver") + pd.to_timedelta(rng.integers(2000, size=N), "h")
    return df.assign(
        A=words(df.A, "control", "treated"),
        x=df.x.mask(df.index % 50 == 0),
        Z=words(df.Z, "negative", "positive").mask(df.index % 30 == 1),
        race=words(df.g, "black", "other", "white").astype("category"),
        seen=hours,
        chart=(1.0 * (y > 1)).where(df.index % 3 == 0),
        **{f"m{j}": y + rng.normal(0, 0.6, N) for j in range(3)},
    )


RIGHT, CLASSES, MEASURES = "x + race + I(seen.dt.hour < 9)", {"proxies": ["W", "Z", "V"]}, ["m0", "m1", "m2"]
QUANTITY = {"proxies": MEASURES, "support": "continuous", "anchor": "m0", "shape": "normal"}
MODELS = {
    "ate": (ProxyOutcomeATE, CLASSES),
    "att": (ProxyOutcomeATT, CLASSES),
    "cate": (ProxyOutcomeCATE, CLASSES | {"modifiers": "~ race"}),
    "validated": (ProxyOutcomeATE, CLASSES),
    "observed": (ObservedOutcomeATE, {"outcome": "Z"}),
    "classes": (LatentClassModel, CLASSES),
    "ate of a quantity": (ProxyOutcomeATE, QUANTITY),
    "att of a quantity": (ProxyOutcomeATT, QUANTITY),
    "cate of a quantity": (ProxyOutcomeCATE, QUANTITY | {"modifiers": "~ race"}),
    "trait": (LatentTraitModel, {"proxies": MEASURES, "shape": "normal"}),
}


def figures(name, table, column):
    """Fit with every table and column in one container, and gather what a user can read."""
    (kind, keywords), df, options = MODELS[name], study(), {}
    replicates = pd.DataFrame({f"r{k}": df.wt * (df.site % 20 != k) * 20 / 19 for k in range(20)})
    design = {"replicate_weights": table(replicates), "replicate_type": "jk1"}
    if name in ("att", "observed", "classes", "cate of a quantity"):
        design = {"groups": column(df.site), "strata": column(words(df.region, *"abcd"))}
    design |= {"weights": column(df.wt), "subset": column(df.age > 22)}
    if name == "validated":
        design |= {"validation": column(df.chart), "validation_prob": column(0 * df.age + 1 / 3)}
    latent = kind in (LatentClassModel, LatentTraitModel)
    if not latent:
        chance = 0.5 + 0.2 * np.tanh(df.x.fillna(0))
        options["propensity"] = table(pd.DataFrame({"treated": chance, "control": 1 - chance}))
    if name == "observed":
        options["folds"] = table(pd.DataFrame({"one": df.site % 2, "two": df.site % 3}))
    res = kind.from_formula(f"{'' if latent else 'A '}~ {RIGHT}", table(df), **keywords, **design).fit(**options)
    found = [res.params, res.cov_params(), res.conf_int(), res.pvalues]
    found += [res.predict(table(df[:200]))] if latent or kind is ProxyOutcomeCATE else [res.influence]
    if kind in (ProxyOutcomeATE, ProxyOutcomeATT):
        found.append(res.effects(above=1.5) if keywords is QUANTITY else res.effects())
    found += [[res.aic, res.bic], res.proxy_laws().select_dtypes("number")] if latent else []
    return found, [*res.notes], res


@cache
def in_pandas(name):
    return figures(name, lambda df: df, lambda column: column)


# Every model meets polars and Arrow, and every container meets a model of classes and one of a quantity.
PAIRS = [(name, form) for name in MODELS for form in ("polars", "arrow")]
PAIRS += [(name, form) for name in ("cate", "trait") for form in list(TABLES)[1:] if form != "arrow"]


@pytest.mark.parametrize(("name", "form"), PAIRS)
def test_every_figure_is_that_of_pandas(name, form):
    (found, notes, _), (expected, known, _) = figures(name, *TABLES[form]), in_pandas(name)
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-12)
        assert [list(axis) for axis in getattr(one, "axes", ())] == [list(axis) for axis in getattr(other, "axes", ())]
    assert notes == known


@pytest.mark.parametrize("name", ["observed", "classes", "att of a quantity"])
def test_checks_are_those_of_pandas(name):
    found, expected = (res.diagnostics() for res in (figures(name, *TABLES["lazy"])[2], in_pandas(name)[2]))
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())


@pytest.mark.parametrize("form", ["polars", "lazy", "arrow", "stream"])
def test_other_places_that_take_a_table_or_a_column(form):
    (table, column), df = TABLES[form], clean()
    model, observed = build(df, measurement={"V": "~ female"}), build(df, kind="observed")
    own = model.fit(omega=df.W)
    for omega in (column(df.W), lambda proxies: column(proxies.W)):
        assert_same(model.fit(omega=omega), own)
    assert_same(observed.fit(cov_kwds={"groups": column(df.site)}), observed.fit(cov_kwds={"groups": df.site}))
    latent = build(df, kind="latent", measurement={"V": "~ female"}).fit()
    assert_allclose(latent.accuracy(by=column(df.female)), latent.accuracy(by=df.female))
    assert_same(
        build(df, kind="observed", subset=column(pd.Series(range(50, 300), name="rows"))).fit(),
        build(df[50:300], kind="observed").fit(),
    )
    filled = [df.assign(x=df.x.mask(df.index < 40, df.x.shift(-k))) for k in (40, 80)]
    pooled = [pool(build(form(one), kind="observed").fit() for one in filled) for form in (table, pd.DataFrame)]
    assert_same(*pooled)


def test_index_that_an_arrow_table_keeps_pairs_the_rows():
    df = clean()
    mixed, chance = df.sample(frac=1, random_state=0), 0.5 + 0.2 * np.tanh(df.x)
    replicates = pd.DataFrame({f"r{k}": df.wt * (df.site % 20 != k) * 20 / 19 for k in range(20)})
    propensity = pd.DataFrame({"1": chance, "0": 1 - chance})

    def fit(data, table):
        design = {"weights": df.wt, "replicate_weights": table(replicates[::-1]), "replicate_type": "jk1"}
        return build(data, kind="observed", **design).fit(propensity=table(propensity.sort_values("0")))

    res = fit(pa.Table.from_pandas(mixed), pa.Table.from_pandas)
    assert_same(res, fit(df, pd.DataFrame))
    assert res.influence.index.equals(mixed.index)


def test_propensities_are_matched_by_name_or_refused():
    df = clean()
    model, p = build(df.assign(A=words(df.A, "no", "yes")), kind="observed"), 0.5 + 0.2 * np.tanh(df.x.to_numpy())
    expected, both = model.fit(propensity=p), pd.DataFrame({"Yes": p, "id": df.site, "No": 1 - p})
    for given in (both.to_records(), pl.DataFrame(np.c_[1 - p, p]), pl.DataFrame({"p": p}), both[["Yes"]]):
        assert_same(model.fit(propensity=given), expected)
    assert_same(model.fit(propensity={"yes": 0.55, "no": 0.45}), model.fit(propensity=0.55))
    for given in (pl.DataFrame({"a": p, "b": 1 - p}), arrow(both[["No"]])):
        with pytest.raises(ProxyCIError, match="a column for each arm"):
            model.fit(propensity=given)


def test_lazy_frame_is_read_without_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        build(pl.from_pandas(clean()).lazy(), weights=["wt"])
