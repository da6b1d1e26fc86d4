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
    return {
        "compare": res.compare,
        "distribution": res.distribution,
        "proxy_laws": res.latent.proxy_laws,
        "predict": res.latent.predict,
        "shares": res.latent.shares,
        "effects": lambda: res.effects(event=event),
        "e_value": lambda: res.e_value(event=event),
        "omega_weights": lambda: res.omega_weights,
        "sensitivity": lambda: res.sensitivity((proxies[0], proxies[2]), [0.1]),
    }


def refusals(case, method):
    """Give the questions that have no answer, and the words that say why."""
    by_case = {
        "normal": dict.fromkeys(["distribution", "effects", "e_value"], "not each subgroup's risks"),
        "unordered": {"sensitivity": "has no order"},
    }
    return by_case.get(case, {}) | ({"omega_weights": "has no Ω"} if method == "likelihood" else {})


def blanks(case, question, table):
    """Mark the cells that the manual says are NaN."""
    blank = pd.DataFrame(False, table.index, table.columns)
    if (case, question) == ("unordered", "compare"):
        blank.loc[table.index.get_level_values(0).str.startswith("naive")] = True
    if case == "two-step" and question in ("proxy_laws", "shares"):
        blank[["se", "lower", "upper"]] = True
    return blank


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
    res, usual, refused = model.fit(method, **options), model.fit(), refusals(case, method)
    assert (np.abs(res.params - usual.params) < 4 * usual.bse + 1e-9).all()
    for name, question in questions(res, keywords["proxies"]).items():
        if name in refused:
            with pytest.raises(ProxyCIError, match=refused[name]):
                question()
            continue
        table = question()
        assert table.size and (np.isfinite(table) != blanks(case, name, table)).all(axis=None), (name, table)
        if "lower" in table:
            assert table.dropna().eval("lower - 1e-12 <= estimate <= upper + 1e-12").all(), (name, table)
    checks = res.diagnostics().to_frame()
    tested = checks[checks["status"] != "not testable"].drop(["strength", "overlap", "balance", "starts"])
    assert len(tested) and tested["pvalue"].between(0, 1).all()
    text = str(res.summary())
    assert "nan" not in text.split()
    res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == text
    assert_allclose(loaded.bse, res.bse)
