"""Reading ``validation``, ``validation_prob`` and ``accuracy``."""

import numpy as np
import pandas as pd
import pytest

from proxyci import ProxyCIError
from proxyci.tests.truth import draw, model, validated

DATA = draw(2000)
CHART = DATA.chart


@pytest.mark.parametrize(
    "column",
    [
        CHART.map({0: "no", 1: "yes"}),
        CHART.map({0: "Negative", 1: "positive "}).fillna(""),
        CHART.map({0: False, 1: True}),
        CHART.astype("boolean"),
        CHART.astype("Int64"),
        CHART.map({0: "0", 1: "1"}).fillna(" "),
        CHART.map({0: "well", 1: "ill"}).astype(pd.CategoricalDtype(["well", "ill"], ordered=True)),
    ],
)
def test_a_validation_column_is_read_as_a_proxy_is(column):
    expected = validated(DATA).fit().params
    pd.testing.assert_series_equal(validated(DATA.assign(chart=column)).fit().params, expected)
    pd.testing.assert_series_equal(model(DATA, validation=column).fit().params, expected)


def test_it_holds_the_values_of_the_support():
    res = validated(DATA.assign(chart=10 + 5 * CHART), support=(10, 15)).fit()
    assert res.params["ATE"] == pytest.approx(5 * validated(DATA).fit().params["ATE"])
    words = DATA.assign(chart=CHART.map({0: "viral", 1: "Bacterial"}))
    res = validated(words, support=("bacterial", "viral"), labelling="value").fit()
    assert res.params["ATE[Y=bacterial]"] == pytest.approx(validated(DATA).fit().params["ATE"], abs=1e-5)


def test_chances_are_a_number_a_column_or_an_array_and_follow_dropped_rows():
    data = DATA.assign(C=DATA.C.mask(DATA.index < 50), p=DATA.p.mask(DATA.index < 50))
    found = [validated(data, validation_prob=given).fit().params["ATE"] for given in (0.1, "p", data.p.to_numpy())]
    assert found == [found[0]] * 3


def stated(**measures):
    return {"proxies": ["W"], "accuracy": {"W": measures}}


@pytest.mark.parametrize(
    ("columns", "keywords", "cause"),
    [
        ({"chart": CHART + 1}, {}, "outside the support: '2'"),
        ({"chart": CHART.map({0: "no", 1: "yes"}).fillna("maybe so")}, {}, "order is not plain"),
        ({"chart": CHART * DATA.C}, {}, "outside the support"),
        ({"chart": np.nan}, {}, "no row was checked"),
        ({"chart": CHART.where(DATA.A == 0)}, {}, "no checked row in the arm A = 1"),
        ({"p": 0.1 * DATA.W}, {"validation_prob": "p"}, "zero in .* that were checked"),
        ({"p": DATA.p.where(CHART.notna())}, {"validation_prob": "p"}, "in every row"),
        ({}, {"validation_prob": 10}, "from 0 to 1"),
        ({}, {"validation_prob": "~ chart"}, "only in the checked rows"),
        ({"Z": DATA.Z.mask(DATA.index < 9)}, {"validation_prob": "~ Z"}, "missing in 9 rows"),
        ({}, {"validation": None, "validation_prob": 0.1}, "needs validation="),
        ({}, {"validation": "chrat"}, "chart"),
        ({}, {"validation": "W"}, "both the validation column and a proxy"),
        ({}, {"validation": None, "proxies": ["W"]}, "three proxies.*validation=.*accuracy="),
        ({}, {"validation": None, "proxies": ["W", "Z"]}, "three proxies.*validation=.*accuracy=.*method='pooled'"),
        ({}, {"validation": None, **stated(sensitivity=0.9)}, "both the sensitivity and the specificity"),
        ({}, {"validation": None, **stated(sensitivity={0: 0.9}, specificity=0.9)}, "for every arm"),
        ({}, stated(sensitivity=0.4, specificity=(60, 100)), "at or under one"),
        ({}, stated(sensitivity={0: 0.9, 1: 0.05}, specificity=0.9), "at or under one"),
        ({}, stated(sensitivity=85), "from 0 to 1"),
        ({}, stated(sensitivity=(100, 85)), "right, tested"),
        ({}, stated(sensitivity=(0.8, 0.9)), "whole counts"),
        ({}, stated(sensitivty=0.8), "sensitivity"),
        ({}, stated(sensitivity={2: 0.8}), "the arms are"),
        ({}, {"accuracy": {"X": {"sensitivity": 0.8}}}, "not a proxy"),
        ({"W": DATA.W + DATA.Z}, stated(sensitivity=0.8), "two levels"),
        ({"W": DATA.W.map({0: "red", 1: "blue"})}, stated(sensitivity=0.8), "positive result"),
    ],
)
def test_bad_input_is_refused_by_its_cause(columns, keywords, cause):
    with pytest.raises(ProxyCIError, match=cause):
        model(DATA.assign(**columns), **{"validation": "chart", **keywords}).fit()
