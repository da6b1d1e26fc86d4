"""Dates, times, periods and intervals inside expressions, in every container."""

import datetime
import pickle

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from proxyci import ProxyCIError
from proxyci.tests.inputs import N, assert_same, build, clean, refused

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
NAMES = {
    "cut": datetime.date(2021, 6, 1),
    "instant": pd.Timestamp("2021-06-01 03:00", tz="UTC"),
    "noon": datetime.time(12),
    "spring": pd.Period("2021Q2"),
    "week": pd.Timedelta(days=7),
    "pd": pd,
    "middle": lambda band: band.mid,
    "days": lambda day: (day - datetime.date(2021, 1, 1)).days,
}


def timed():
    rng, df = np.random.default_rng(5), clean()
    t = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(365 * 24 * 60, size=N), "min"))
    zoned, wait = t.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"), pd.to_timedelta(rng.integers(900, size=N), "h")
    return df.assign(
        ms=t.astype("datetime64[ms]"),
        s=t.astype("datetime64[s]"),
        zoned=zoned.dt.as_unit("us"),
        wait=wait.as_unit("ms"),
        date=t.dt.date,
        clock=t.dt.time,
        text=t.dt.strftime("%Y-%m-%d"),
        later=(t[::-1].reset_index(drop=True)).dt.strftime("%Y-%m-%d"),
        few=t.dt.to_period("Q").dt.start_time.dt.strftime("%Y-%m-%d"),
        british=t.dt.strftime("%d/%m/%Y"),
        quarter=t.dt.to_period("Q"),
        month=t.dt.to_period("M").dt.start_time.astype("category"),
        band=pd.cut(df.x, [-9, -1, 0, 2, 9]),
    )


IN_ANY_CONTAINER = [
    "zoned.dt.hour",
    "I(zoned > instant)",
    "I(zoned.astype('int64') // 10**6 // 3600 % 24)",
    "zoned.dt.tz_convert('America/Lima').dt.hour",
    "I(ms.astype('int64') // 3600000 % 24)",
    "I(wait.astype('int64') // 3600000 % 24)",
    "I(wait / week)",
    "I((ms + wait).dt.day)",
    "I(date > cut)",
    "date.map(days)",
    "I(clock < noon)",
    "pd.to_datetime(text).dt.month",
    "pd.to_datetime(british, dayfirst=True).dt.month",
    "I(text >= '2021-06-01')",
    "I(text < later)",
    "I(few > '2021-05')",
]
IN_PANDAS = [
    "I(s.astype('int64') // 3600 % 24)",
    "quarter.dt.quarter",
    "I(quarter > spring)",
    "I(quarter >= '2021Q3')",
    "month.dt.month",
    "band.map(middle).astype(float)",
    "I(band.cat.codes * age)",
]


def by_patsy(df, term):
    column = patsy.dmatrix(term, df, eval_env=patsy.EvalEnvironment([NAMES]))[:, 1]
    return build(df.assign(own=np.asarray(column)), "own", "observed").fit()


@pytest.fixture(scope="module")
def frames():
    df = timed()
    table = pa.Table.from_pandas(df)
    plain = table.drop_columns(["quarter", "s", "band", "month"]).replace_schema_metadata()
    return df, table, pl.from_arrow(plain), plain.to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("term", IN_ANY_CONTAINER + IN_PANDAS)
def test_expression_gives_what_patsy_gives(frames, term):
    expected = by_patsy(frames[0], term)
    for data in frames if term in IN_ANY_CONTAINER else frames[:2]:
        assert_same(build(data, term, "observed", eval_env=NAMES).fit(), expected)


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("date.dt.month", "ms.dt.month"),
        ("I(date >= '2021-06-01')", "I(date >= cut)"),
        ("I(zoned > pd.Timestamp('2021-06-01 12:00'))", "I(zoned > instant)"),
        ("I(band == '(0, 2]')", "I((x > 0) & (x <= 2))"),
    ],
)
def test_forms_that_patsy_lacks(frames, term, same):
    assert_same(build(frames[0], term, "observed").fit(), by_patsy(frames[0], same))


def test_arrow_dictionary_of_times_keeps_its_zone(frames):
    df, table = frames[:2]
    coded = pa.chunked_array(
        [part.combine_chunks().dictionary_encode() for part in (table["zoned"][:9], table["zoned"][9:])]
    )
    assert_same(build(table.append_column("t", coded), "t.dt.hour", "observed").fit(), by_patsy(df, "zoned.dt.hour"))


def test_rows_without_a_time_are_dropped():
    df = timed()
    gaps = df.assign(**{name: df[name].mask(df.index % 9 == 0) for name in ("zoned", "date", "quarter", "band")})
    for term in ("zoned.dt.hour", "I(date > cut)", "quarter.dt.quarter", "band.map(middle).astype(float)"):
        assert_same(build(gaps, term, "observed", eval_env=NAMES).fit(), by_patsy(df[df.index % 9 > 0], term))


def test_new_rows_get_the_zone_and_unit_of_the_fit():
    df, cut = timed(), NAMES["cut"]  # noqa: F841
    right = "zoned.dt.hour + I(ms.astype('int64') // 3600000 % 24) + I(date > cut) + quarter.dt.quarter"
    model = build(df, "x", "cate", modifiers=f"~ {right} + pd.to_datetime(few).dt.month", eval_env=NAMES)
    res = pickle.loads(pickle.dumps(model.fit()))
    other = df.assign(zoned=df.zoned.dt.tz_convert("UTC"), ms=df.ms.dt.as_unit("ns"), date=pd.to_datetime(df.date))
    for new in (df, other.assign(few=df.few.str.replace("-01$", "-02", regex=True))):
        assert_allclose(res.predict(new), res.predict())
        assert_allclose(res.predict(new[:1]), res.predict()[:1])
    with pytest.raises(ProxyCIError, match=r"'zoned' is of type.*tz_localize"):
        res.predict(df.assign(zoned=df.ms))


def test_dates_that_are_no_numbers_yet_are_refused(frames):
    for term in ("zoned", "text", "I(text)", "I(ms + wait)", "np.log(ms)", "I(british > '01/06/2021')"):
        refused("holds dates or times", frames[0], term)
    for form in ("%Y/%m/%d", "%B %d, %Y", "%d %B %Y", "%H:%M"):
        refused("holds dates or times", frames[0].assign(day=frames[0].ms.dt.strftime(form)), "day")
