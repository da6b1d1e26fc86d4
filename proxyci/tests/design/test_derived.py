"""A proxy that is computed from the others."""

import numpy as np
import pandas as pd
import pytest

from proxyci import InputWarning, LatentClassModel, ProxyCIError, ProxyOutcomeATE
from proxyci.tests.trait.studies import SIX, THREE, draw, model

pytestmark = pytest.mark.filterwarnings("error")
SCORES = {
    "sum": lambda items: items.sum(axis=1),
    "mean": lambda items: items.mean(axis=1),
    "prorated": lambda items: (6 * items.mean(axis=1)).round(),
    "subscale": lambda items: items[SIX[:3]].mean(axis=1),
    "reversed": lambda items: items.assign(X2=3 - items["X2"]).sum(axis=1),
    "standardised": lambda items: ((items - items.mean()) / items.std()).sum(axis=1).round(2),
    "logarithm": lambda items: np.log1p(items.sum(axis=1)),
    "cut-off": lambda items: 1 * (items.sum(axis=1) >= 9),
    "worst": lambda items: items.max(axis=1),
    "product": lambda items: items["X1"] * items["X2"],
}


@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("score", SCORES)
def test_a_score_beside_its_items_is_named(score, gaps):
    data = draw("items", 1000)
    data[SIX] = data[SIX].mask(np.random.default_rng(1).random((1000, 6)) < gaps)
    with pytest.raises(ProxyCIError, match=r"The proxy 'score' is a .* of 'X1', 'X2'"):
        model(data.assign(score=SCORES[score](data[SIX])), proxies=[*SIX, "score"])


def test_a_mean_is_named_though_no_row_has_every_item():
    data = draw("items", 1000)
    data[SIX] = data[SIX].mask(np.arange(1000)[:, None] % 6 == np.arange(6))
    with pytest.raises(ProxyCIError, match="'score' is a function of the total, the mean"):
        model(data.assign(score=data[SIX].mean(axis=1)), proxies=["score", *SIX])


def test_only_the_terms_of_a_total_are_named_and_checked_rows_make_it_harmless():
    data = draw(n=600).assign(score=lambda d: d["W"] - 2 * d["V"], chart=lambda d: d["Y"].where(d.index % 3 == 0))
    with pytest.raises(ProxyCIError, match=r"'score' is .* of 'W', 'V', in all 600 rows"):
        model(data.assign(score=data["W"] + data["V"]), proxies=[*THREE, "score"])
    with pytest.warns(InputWarning, match="only repeats their errors"):
        res = model(data, proxies=[*THREE, "score"], validation="chart").fit()
    assert res.params["ATE"] == pytest.approx(model(data, validation="chart").fit().params["ATE"], abs=0.02)


def _tests(n, count, error):
    rng = np.random.default_rng(0)
    y = rng.random(n) < 0.3
    return pd.DataFrame(1 * (y[:, None] ^ (rng.random((n, count)) < error))).add_prefix("t"), 1 * y


@pytest.mark.parametrize("rule", ["t0 | t1", "t0 & t1", "1 * (t0 + t1 + t2 > 1)"])
def test_a_composite_diagnosis_is_named(rule):
    data = _tests(2000, 4, 0.12)[0]
    data["composite"] = data.eval(rule, engine="python")
    with pytest.raises(ProxyCIError, match="'composite' is a function of 't0', 't1'"):
        ProxyOutcomeATE.from_formula("A ~ 1", data.assign(A=data.index % 2), proxies=list(data))


@pytest.mark.parametrize(("count", "error"), [(3, 0.03), (5, 0.02), (9, 0.01), (9, 0.1)])
def test_a_perfect_test_beside_good_ones_is_not_taken_for_their_vote(count, error):
    data, y = _tests(1500, count, error)
    assert not LatentClassModel.from_formula("~ 1", data.assign(gold=y), proxies=[*data, "gold"])._study.notes


@pytest.mark.parametrize("score", ["sum", "cut-off", "product"])
def test_a_score_is_found_in_many_sorted_rows(score):
    data = draw("items", 25_000).sort_values(SIX)
    with pytest.raises(ProxyCIError, match="'score' is a"):
        model(data.assign(score=SCORES[score](data[SIX])), proxies=[*SIX, "score"])
