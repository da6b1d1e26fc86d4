"""A refusal or a warning of separation names the terms that separate the arms, and no others."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from proxyci import ObservedOutcomeATE, OverlapWarning, ProxyCIError

N = 300
rng = np.random.default_rng(0)
DATA = pd.DataFrame({name: rng.normal(size=N) for name in ("age", "dose", "score", "Y")})
DATA = DATA.assign(site=np.arange(N) % 20, ward=np.arange(N) % 4, coin=rng.integers(2, size=N))
DATA = DATA.assign(income=DATA.score * 1e6, rare=1.0 * (np.arange(N) < 25), odd=1.0 * (np.arange(N) > 280))
COMPLETE = {
    "many sites": (DATA.site % 2, ["age", "C(site)", "income"], {"C(site)"}),
    "few sites": (DATA.ward % 2, ["age", "C(ward)", "income"], {"C(ward)"}),
    "threshold": (DATA.dose > 0.3, ["age", "dose", "C(ward)", "income"], {"dose"}),
    "threshold among sites": (DATA.dose > 1.5, ["age", "dose", "C(site)"], {"dose"}),
    "sum": (DATA.dose + DATA.score / 9 > 0, ["age", "dose", "C(ward)", "income"], {"dose", "income"}),
    "threshold by site": (DATA.dose > DATA.site % 2 - 0.5, ["age", "dose", "C(site)"], {"dose", "C(site)"}),
    "three arms": (np.digitize(DATA.dose, [-0.5, 0.5]), ["age", "dose", "income"], {"dose"}),
}


def fit(arm, terms):
    return ObservedOutcomeATE.from_formula(f"A ~ {' + '.join(terms)}", DATA.assign(A=arm * 1), outcome="Y").fit()


def named(message):
    return set(re.findall("'(.*?)'", str(message))) - {"A"}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("case", COMPLETE)
@pytest.mark.filterwarnings("ignore:Dropped from")
def test_complete_separation(case, order):
    arm, terms, guilty = COMPLETE[case]
    # A narrow margin gives a warning, and a wide one a refusal.
    with warnings.catch_warnings():
        warnings.simplefilter("error", OverlapWarning)
        with pytest.raises((ProxyCIError, OverlapWarning), match=f"complete separation|for {N} rows") as found:
            fit(arm, terms[::order])
    assert named(found.value) == guilty


@pytest.mark.parametrize("order", [1, -1])
def test_separation_of_some_rows(order):
    arm = DATA.coin.mask(DATA.rare == 1, 1).mask(DATA.odd == 1, 0)
    with pytest.warns(OverlapWarning) as caught:
        fit(arm, ["age", "rare", "income", "odd", "C(ward)"][::order])
    assert "for 44 rows" in str(caught[0].message)
    assert named(caught[0].message) == {"rare", "odd"}
