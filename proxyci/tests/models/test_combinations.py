"""Whatever can be asked of results works for every kind of model and method, or is refused clearly."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

from proxyci import ProxyCIError, ProxyOutcomeATE, ProxyOutcomeATT, ProxyOutcomeCATE

METHODS = ["efficient", "majority", "pooled", "likelihood"]
N = 900


def frame():
    rng = np.random.default_rng(0)
    c, g, a, arm = rng.normal(size=N), rng.integers(2, size=N), rng.integers(2, size=N), rng.integers(3, size=N)
    y = (rng.logistic(size=N) + a + 0.3 * arm + 0.4 * c > 1) * 1
    grade = y + y * g * (rng.random(N) < 0.5)

    def rater(truth, levels):
        return np.where(rng.random(N) < 0.85, truth, rng.integers(levels, size=N))

    data = pd.DataFrame({"A": a, "arm": np.array(["placebo", "low", "high"])[arm], "C": c, "G": g})
    data = data.assign(**{name: rater(y, 2) for name in "WZVU"}, **{name: rater(grade, 3) for name in "PQR"})
    data = data.assign(marker=3 * y + rng.normal(size=N), word=np.array(["none", "viral", "fungal"])[data.P])
    gaps = {"U": data.U.mask(rng.random(N) < 0.3), "gappy": data.V.mask(rng.random(N) < 0.2)}
    return data.assign(**gaps, w=rng.uniform(1, 3, N), psu=np.arange(N) % 60, stratum=np.arange(N) % 6)


THREE, RATERS = ["W", "Z", "V"], ["P", "Q", "R"]
SURVEY = {"weights": "w", "groups": "psu", "strata": "stratum"}
LEARNERS = {"propensity_learner": LogisticRegression(), "outcome_learner": LinearRegression(), "n_folds": 2}
CASES = {
    "survey": (ProxyOutcomeATT, {"proxies": ["W", "Z", "marker", "U"], **SURVEY}, {}),
    "arms": (ProxyOutcomeATE, {"formula": "arm ~ C", "proxies": THREE, "measurement": {"V": "~ arm"}}, {}),
    "subgroups": (ProxyOutcomeCATE, {"formula": "arm ~ C", "proxies": ["W", "Z", "gappy"], "modifiers": "~ G"}, {}),
    "block": (ProxyOutcomeATE, {"proxies": ["W", ("Z", "marker"), "V"]}, {"cov_type": "bootstrap", "n_boot": 5}),
    "normal": (
        ProxyOutcomeCATE,
        {
            "proxies": ["W", "marker", "V", "U"],
            "families": {"marker": "gaussian"},
            "measurement": "~ C",
            "modifiers": "~ C",
        },
        {},
    ),
    "learners": (ProxyOutcomeATT, {"proxies": ["W", "marker", "gappy"], **SURVEY}, LEARNERS),
    "strata": (ProxyOutcomeATE, {"proxies": RATERS, "support": {0: (0, 1), 1: (0, 1, 2)}, "support_by": "G"}, {}),
    "unordered": (
        ProxyOutcomeATE,
        {
            "proxies": ["word", "Q", "R"],
            "support": ("none", "viral", "fungal"),
            "labelling": "value",
            "functional": "mode",
        },
        {},
    ),
    "two-step": (ProxyOutcomeATE, {"proxies": THREE}, {"nuisance": "two-step", "n_boot": 5}),
}


def questions(res, proxies):
    event = res.latent.class_shares.index[-1]
    yield from (res.compare, res.distribution, res.latent.proxy_laws, res.latent.predict, res.latent.shares)
    yield lambda: res.effects(event=event)
    yield lambda: res.e_value(event=event)
    yield lambda: res.omega_weights
    yield lambda: res.sensitivity((proxies[0], proxies[2]), [0.1])
    yield lambda: res.diagnostics().to_frame()[["pvalue"]].fillna(1)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_every_question_is_answered_or_refused(case, method):
    kind, keywords, options = CASES[case]
    model = kind.from_formula(**{"formula": "A ~ C", "data": frame(), **keywords})
    if case == "learners" and method == "likelihood":
        with pytest.raises(ProxyCIError, match="no use for"):
            model.fit(method, **options)
        return
    res, refusals = model.fit(method, **options), []
    assert (np.abs(res.params - model.fit().params) < 4 * model.fit().bse + 1e-9).all()
    for question in questions(res, keywords["proxies"]):
        try:
            assert np.isfinite(question().to_numpy(dtype=float)).any()
        except ProxyCIError as error:
            refusals.append(str(error))
    assert len(refusals) <= (method == "likelihood") + {"normal": 3, "unordered": 1}.get(case, 0), refusals
    text = str(res.summary())
    assert "nan" not in text.split()
    res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == text
    assert_allclose(loaded.bse, res.bse)
