"""The coefficients, against statsmodels with every row checked, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import logistic
from statsmodels.genmod import families as F
from statsmodels.genmod.families import links

from proxyci import ProxyCIError, ProxyGLM
from proxyci.tests.regression.cohort import checked, cohort, draw, model, peer

pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")

BINOMIAL = [links.Logit, links.Probit, links.CLogLog, links.LogLog, links.Cauchy, links.Log, links.LogC, links.Identity]
OF_EVENTS = [
    *(F.Binomial(link()) for link in BINOMIAL),
    F.Poisson(),
    F.Gaussian(),
    F.NegativeBinomial(alpha=0.5),
    F.Tweedie(var_power=1.5),
]
OF_COUNTS = [F.Poisson(link()) for link in (links.Log, links.Identity, links.Sqrt)] + [
    F.NegativeBinomial(links.NegativeBinomial(0.5), alpha=0.5),
    F.Tweedie(links.Power(0.3), var_power=1.3),
]
OF_AMOUNTS = [
    kind(link()) for kind in (F.Gaussian, F.Gamma, F.InverseGaussian) for link in (links.Log, links.Identity)
] + [F.Gaussian(links.InversePower()), F.Gamma(), F.InverseGaussian()]


def named(value):
    return f"{type(value).__name__}-{type(value.link).__name__}" if isinstance(value, F.Family) else None


def assert_same(own, other):
    assert list(own.params.index) == list(other.params.index)
    assert_allclose(own.params, other.params, rtol=1e-6, atol=1e-8)
    assert_allclose(own.cov_params(), other.cov_params(), rtol=1e-5, atol=1e-9)
    assert_allclose(own.conf_int(), other.conf_int(), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        *((formula, family) for formula in ("L ~ x + a + g", "event ~ L * x + a") for family in OF_EVENTS),
        *(("visits ~ L * a + x", family) for family in OF_COUNTS),
        *(("cost ~ C(L) + x + g", family) for family in OF_AMOUNTS),
    ],
    ids=named,
)
def test_with_every_row_checked_it_is_statsmodels_robust_fit(formula, family):
    assert_same(checked(formula, family=family), peer(formula, family))


@pytest.mark.parametrize("family", [F.Gamma(), F.InverseGaussian(links.Log()), None], ids=named)
def test_a_hidden_outcome_may_have_several_numbers(family):
    data = cohort().assign(grade=lambda d: np.array([1, 2, 5])[d.grade])
    own = checked("grade ~ x + a", data, "grade", proxies=["read"], support=(1, 2, 5), family=family)
    assert_same(own, peer("grade ~ x + a", family or F.Gaussian(), data))


@pytest.mark.parametrize(
    "formula", ["cost ~ 0 + x + grade", "cost ~ 0 + C(grade) + x", "cost ~ I(grade ** 2) + I(grade * x) + grade:g"]
)
def test_any_terms_and_no_intercept(formula):
    own = checked(formula, hidden="grade", proxies=["read"], support=(0, 1, 2))
    assert_same(own, peer(formula, F.Gaussian()))


def test_words_on_either_side():
    data = cohort().assign(L=lambda d: d.L.map({0: "no", 1: "yes"}), W=lambda d: d.W.map({0: "no", 1: "yes"}))
    words = {"support": ("yes", "no"), "labelling": "value"}
    assert_same(checked("L ~ x", data, **words), peer("L ~ x", F.Binomial()))
    data["event"] = data.event.map({0: "negative", 1: "positive"})
    own = checked("event ~ L", data, **words)
    assert_allclose(-own.params["L[T.no]"], peer("event ~ L", F.Binomial()).params["L"])
    assert "event = positive" in str(own.summary(checks=False)).replace("\n    ", " ")


def test_two_values_are_an_event_only_for_the_binomial():
    data = cohort().assign(y=lambda d: 3 + 4 * d.event, share=lambda d: 0.2 + 0.5 * d.event, yes=lambda d: d.event == 1)
    for outcome in ("y", "yes"):
        assert_same(checked(f"{outcome} ~ L", data), peer("event ~ L", F.Binomial()))
    assert_same(checked("y ~ L", data, family=F.Poisson), peer("y ~ L", F.Poisson(), data))
    assert_same(checked("share ~ L", data, family=F.Binomial), peer("share ~ L", F.Binomial(), data))
    data = data.assign(L=data.L + 1)
    assert_same(checked("L ~ x", data, support=(1, 2)), peer("L ~ x", F.Binomial()))
    assert_same(checked("L ~ x", data, support=(1, 2), family=F.Gaussian), peer("L ~ x", F.Gaussian(), data))


def test_a_count_with_a_gap_keeps_its_numbers():
    data = cohort().assign(y=lambda d: d.visits.clip(upper=3).mask(d.visits > 7, 9))
    with pytest.raises(ProxyCIError, match="code for a missing"):
        checked("y ~ L", data)
    with pytest.warns(UserWarning, match="code for a missing"):
        assert_same(checked("y ~ L", data, family=F.Poisson()), peer("y ~ L", F.Poisson(), data))


@pytest.mark.parametrize("formula", ["visits ~ L + x", "L ~ x"])
def test_offsets_by_name_or_array(formula):
    data = cohort().assign(exposure=lambda d: d.a, z=lambda d: 0.1 * d.k)
    formula += " + exposure"
    other = peer(formula, F.Poisson(), data, exposure=data.t, offset=data.z)
    assert_same(checked(formula, data, family=F.Poisson(), exposure="t", offset="z"), other)
    own = checked(formula, data, family=F.Poisson(), exposure=data.t[::-1], offset=data.z.to_numpy())
    assert_same(own, other)
    assert {"np.log(exposure_)", "offset"} <= set(own._study.outcome.names)


def test_a_row_without_its_exposure_is_dropped():
    data = cohort().assign(t=lambda d: d.t.mask(d.k == 5))
    own = checked("visits ~ L", data, family=F.Poisson(), exposure=data.t.to_numpy())
    assert_same(own, peer("visits ~ L", F.Poisson(), data.dropna(subset="t"), exposure=data.t.dropna()))


def test_a_class_that_a_row_is_not_in_need_not_have_a_mean():
    rng = np.random.default_rng(1)
    data = cohort().assign(x=lambda d: rng.uniform(0, np.where(d.L, 1, 4)))
    data["event"] = (rng.random(len(data)) < np.exp(-2.5 + 1.5 * data.L + 0.5 * data.x)).astype(int)
    own = checked("event ~ L + x", data, family=F.Binomial(links.Log()))
    assert own.predict({"L": 1, "x": 4}).item() > 1
    assert_same(own, peer("event ~ L + x", F.Binomial(links.Log()), data))


def test_the_units_of_the_columns_do_not_matter():
    data = cohort().assign(x=lambda d: 1e6 * d.x + 1e9, cost=lambda d: 1e5 * d.cost)
    for family, factor in ((F.Gamma(), 1e5), (F.Gaussian(links.Log()), 1)):
        own, plain = (checked("cost ~ L + x", rows, family=family) for rows in (data, cohort()))
        assert_allclose(own.params[["L", "x"]] * [factor, factor * 1e6], plain.params[["L", "x"]], rtol=1e-7)


def test_a_continuous_outcome_is_the_regression_of_its_omega():
    rng, data = np.random.default_rng(2), cohort().copy()
    data[["m1", "m2", "m3"]] = data.cost.to_numpy()[:, None] + rng.normal(0, 0.3, (len(data), 3))
    keywords = {"proxies": ["m1", "m2", "m3"], "support": "continuous", "family": F.Gamma(links.Log())}
    other = peer("cost ~ x + a", keywords["family"])
    assert_same(checked("cost ~ x + a", data, "cost", **keywords), other)
    own = model("cost ~ x + a", data, hidden="cost", anchor="m1", **keywords).fit()
    assert (abs(own.params - other.params) < 2 * own.bse).all()


def test_the_likelihood_method_sees_an_interaction():
    data = draw(6000, 1)
    data["y"] = data.L * (1 + 3 * data.x) + np.random.default_rng(0).normal(size=len(data))
    assert model("y ~ L * x", data).fit("likelihood").params["L:x"] == pytest.approx(3, abs=0.15)


def test_a_family_is_saved_by_its_names_unless_it_is_the_users_own():
    own = checked("visits ~ L", family=F.NegativeBinomial(links.Power(0.5), alpha=0.3))
    saved = pickle.dumps(own)
    assert b"statsmodels" not in saved
    loaded = pickle.loads(saved)
    assert (loaded.family.alpha, loaded.family.link.power) == (0.3, 0.5)
    pd.testing.assert_series_equal(loaded.model.fit().params, own.params)
    own = checked("event ~ L + x", family=F.Binomial(links.CDFLink(logistic)))
    assert_allclose(pickle.loads(pickle.dumps(own)).fittedvalues, checked("event ~ L + x").fittedvalues)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("L ~ x", {"family": "binomial"}, "one of statsmodels' families"),
        ("cost ~ L", {"family": F.Binomial()}, "Binomial family takes values from 0 to 1"),
        ("x ~ L", {"family": F.Poisson()}, "takes values of 0 or more"),
        ("visits ~ L", {"family": F.Gamma()}, "takes values above 0"),
        ("L ~ x", {"family": F.Tweedie(var_power=2.5)}, "takes values above 0"),
        ("g ~ L", {}, "holds words"),
        ("I(0 * x) ~ L", {}, "constant"),
        ("I(1 - L) ~ x", {}, "transforms the hidden variable"),
        ("L ~ x", {"proxies": ["read", "grade", "k"], "support": (0, 1, 2), "family": F.Binomial()}, "3 classes"),
        ("L ~ x + L", {}, "on both"),
        ("event ~ x", {}, "on neither"),
        ("~ L", {}, "left side"),
        ("L ~ 0", {}, "no term"),
        ("W ~ L", {}, "both the outcome and a proxy"),
        ("L ~ x", {"exposure": "t"}, "needs the log link"),
        ("visits ~ L", {"family": F.Poisson(), "exposure": "k"}, "log.k.* is infinite in 80 rows"),
        ("visits ~ L", {"offset": "g"}, "holds words"),
        ("visits ~ L", {"offset": "L"}, "must be observed"),
        ("visits ~ L", {"offset": [1, 2]}, "length 2"),
    ],
)
def test_refusals(formula, keywords, message):
    with pytest.raises(ProxyCIError, match=message):
        model(formula, **keywords)


@pytest.mark.parametrize("family", [F.Binomial(), F.Binomial(links.Probit()), F.Binomial(links.Log()), F.Poisson()])
def test_separation_is_named_with_its_term(family):
    data = cohort().assign(event=lambda d: d.event * (d.g != "r"))
    with pytest.raises(ProxyCIError, match=r"g\[T.r\].*separation"):
        model("event ~ L + g", data, family=family).fit()
    with pytest.raises(ProxyCIError, match=r"g\[T.r\].*separation"):
        checked("L ~ x + g", cohort().assign(L=lambda d: d.L * (d.g != "r")), family=family)


@pytest.mark.parametrize("event", ["x > 0", "(event == 1) | (g == 'r')"])
def test_risks_that_round_to_one_are_no_root(event):
    with pytest.raises(ProxyCIError, match="separation"):
        checked("event ~ L + x + g", cohort().assign(event=cohort().eval(event).astype(int)))


def test_a_risk_that_reaches_one_is_named():
    data = cohort().assign(event=lambda d: (d.event | (d.x > 0.3)).astype(int))
    with pytest.raises(ProxyCIError, match=r"end of its range, \[0, 1\].*Poisson for ratios"):
        checked("event ~ L + x", data, family=F.Binomial(links.Log()))


@pytest.mark.parametrize("formula", ["L ~ a", "a ~ L"])
def test_negative_weights_are_named(formula):
    table = pd.DataFrame({"a": [0, 0, 1, 1], "W": [0, 1, 0, 1], "n": [700, 300, 950, 50]})
    accuracy = {"W": {"sensitivity": 0.9, "specificity": 0.9}}
    with pytest.raises(ProxyCIError, match=r"Negative weights.*stated accuracy.*'pooled'"):
        ProxyGLM.from_formula(formula, table, hidden="L", proxies=["W"], accuracy=accuracy, freq_weights="n").fit()
