"""``subset=`` as a condition, against ``DataFrame.query``."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from proxyci import InputWarning, ObservedOutcomeATE, ProxyCIError
from proxyci.tests.inputs import N, clean, words

pytestmark = pytest.mark.filterwarnings("error::proxyci.InputWarning")


def frame():
    df = clean()
    df = df.assign(
        y=df.marker.mask(df.x > 0.8),
        race=words(df.g, "black", "other & mixed", "white"),
        town=words(df.region, "Ayr", "Bath", "O'Hare", "Wells").mask(df.index % 11 == 0),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(df.age * 5, "D"),
        old=df.age > 50,
        band=pd.Categorical(words(df.grade, "low", "mid", "high"), ["low", "mid", "high"], ordered=True),
    )
    df = df.assign(iso=df.day.dt.strftime("%Y-%m-%d"), **{"body mass (kg)": df.y, "class": df.g})
    return df.set_axis(pd.Index(np.arange(N)[::-1] * 2, name="person"))


DF = frame()
NAMES = {
    "cut": 0.1,
    "age": 40,
    "some": [0, 2],
    "races": {"white", "asian"},
    "ids": list(range(N)),
    "limits": SimpleNamespace(low=30, by={"high": 60}),
    "df": DF,
    "flag": True,
    "each": DF.marker.to_numpy(),
    "start": pd.Timestamp("2020-08-01"),
    "half": lambda values: values / 2,
    "np": np,
    "pd": pd,
}


def chosen(condition, data=DF):
    model = ObservedOutcomeATE.from_formula("A ~ 1", data, outcome="W", subset=condition, eval_env=NAMES)
    return model.fit().influence.index


WITHOUT_INDEX = [
    "x > 0 and female == 1",
    "x > 0 | female == 1",
    "-1 < x <= 1",
    "g not in [1, 2] & old",
    "not old",
    "~(x > @cut)",
    "age > @age",
    "@limits.low < age < @limits.by['high']",
    "g == [1, 2]",
    "g != @some",
    "[0, 1] == g",
    "g in @some",
    "g in (0, -1, 2)",
    "g.isin(@some)",
    "race in @races",
    "'white' in race",
    "race == 'other & mixed'",
    """town == "O'Hare" or town == 'Ayr'""",
    "site in age",
    "x > 0 and @flag",
    "age > 10 * @each",
    "@half(age) > 20",
    "y.notnull()",
    "y.isnull() | (y > 5)",
    "y.isna() == False",
    "y != y",
    "y == y",
    "y.fillna(0) < 5",
    "`body mass (kg)`.notna()",
    "`body mass (kg)` > 5 and `class` < 2",
    "y > x.mean() + 5",
    "y.between(x.max(), 6)",
    "x > x.quantile(0.4)",
    "x.abs() < 1",
    "abs(x) < 1 and sqrt(age) > 5",
    "arctan2(x, age) > 0",
    "age % 2 == 0 and x < inf",
    "age ** 2 // 100 > 20",
    "x.round(0).isin([0, 1])",
    "x > x.groupby(g).transform('median')",
    "race.str.contains('h.t')",
    "town.str.startswith('B', na=False)",
    "town.str.len() > 3",
    "band >= 'mid'",
    "day > '2020-08-01'",
    "day > @start",
    "day > 20200801",
    "day.dt.month in [5, 6, 7]",
    "day.between('2020-06-01', '2020-10-01')",
    "day < @pd.Timestamp('2020-08-01')",
    "iso >= '2020-08-01'",
]
WITH_INDEX = ["index < 400", "person % 4 == 0", "index in @ids", "person.isin(@ids)", "@df.x > 0", "x > @df.x.median()"]


@pytest.mark.parametrize("condition", WITHOUT_INDEX + WITH_INDEX)
def test_condition_chooses_the_rows_of_query(condition):
    expected = DF.query(condition, engine="python", local_dict=NAMES).index
    assert 0 < len(expected) < N and chosen(condition).equals(expected)
    other = pa.Table.from_pandas(DF) if condition in WITH_INDEX else pl.from_pandas(DF).lazy()
    if "band" not in condition:  # polars makes no Enum of an ordered category
        rows = chosen(condition, other)
        assert (rows if condition in WITH_INDEX else DF.index[rows]).equals(expected)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("@np.floor(x) == 0", (DF.x >= 0) & (DF.x < 1)),
        ("y in [@np.nan]", DF.y.isna()),
        ("(x + y).notna()", DF.y.notna()),
        ("(y > 5).astype('int') == 0", DF.y <= 5),
    ],
)
def test_conditions_that_query_reads_only_in_later_pandas(condition, rows):
    assert chosen(condition).equals(DF.index[rows])


def test_levels_of_an_index_and_the_callers_variables():
    df, least = DF.set_index(["g", DF.region.to_numpy()]), 1  # noqa: F841
    condition = "g >= @least and ilevel_1 < 3"
    assert ObservedOutcomeATE.from_formula("A ~ 1", df, outcome="W", subset=condition).nobs == len(df.query(condition))


@pytest.mark.parametrize(
    ("condition", "known"),
    [
        ("y != 5", "y"),
        ("not y > 5", "y"),
        ("y not in @some", "y"),
        ("~y.between(4, 5)", "y"),
        ("~(y.abs() > 5)", "y"),
        ("town != ['Ayr']", "town"),
        ("~town.str.contains('y', na=False)", "town"),
    ],
)
def test_row_whose_gap_leaves_the_condition_open_is_outside(condition, known):
    by_query = DF.query(condition, engine="python", local_dict=NAMES)
    assert by_query[known].isna().any() and chosen(condition).equals(by_query.dropna(subset=known).index)


def test_spelling_and_numbers_as_text_are_as_in_a_formula():
    df = DF.assign(town=DF.town.fillna(" "), age=DF.age.astype(str).mask(DF.age == 20, "100"))
    assert chosen("race == 'White'").equals(chosen("g == 2"))
    assert chosen("town.notnull()", df).equals(DF.dropna(subset="town").index)
    assert chosen("age < age.max() - 40", df).equals(chosen("20 < age < 60"))


@pytest.mark.parametrize(
    ("condition", "message"), [("race in ['white', 'blakc']", "'blakc', which it never is"), ("race > 'c'", "alphabet")]
)
def test_doubtful_condition_is_read_and_warned_of(condition, message):
    with pytest.warns(InputWarning, match=message):
        assert chosen(condition).equals(DF.query(condition).index)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("x > @cutt", "'cutt' is not defined.*'cut'"),
        ("agee > 3", "Did you mean 'age'"),
        ("x.nothing() > 0", "cannot be evaluated"),
        ("x + 1", "true or false"),
        ("x = 1", "neither a column nor a condition"),
    ],
)
def test_refusals(condition, message):
    with pytest.raises(ProxyCIError, match=message):
        chosen(condition)
