"""A continuous outcome with every other choice, and with bad input."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri
from scipy.stats import qmc
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from proxyci import (
    AssumptionWarning,
    LabelWarning,
    LatentTraitModel,
    LatentTraitResults,
    ProxyCIError,
    ProxyOutcomeATE,
    ProxyOutcomeCATE,
    ProxyOutcomeResults,
    WeakProxyWarning,
)
from proxyci.tests.trait.studies import THREE, draw, mixed, model

pytestmark = pytest.mark.filterwarnings("error::proxyci.exceptions.ProxyCIWarning")
MIX = ["W", "Z", "grade", "yes"]


@pytest.fixture(scope="module")
def data():
    frame = mixed(1000)
    return frame.assign(chart=frame["Y"].where(frame.index % 4 == 0), W=frame["W"].mask(frame.index % 9 == 0))


STUDIES = {
    "efficient": {"anchor": "W"},
    "majority": {"proxies": [("W", "Z"), "V", "grade"]},
    "pooled": {"proxies": MIX, "shape": "normal"},
    "validated": {"validation": "chart"},
}
OPTIONS = {
    "folds": {"n_folds": 3},
    "learners": {"outcome_learner": LinearRegression(), "propensity_learner": LogisticRegression(), "n_folds": 3},
    "bootstrap": {"cov_type": "bootstrap", "n_boot": 30},
}


@pytest.mark.thorough
@pytest.mark.parametrize("method", STUDIES)
@pytest.mark.parametrize("option", OPTIONS)
def test_folds_learners_and_the_bootstrap_agree_with_the_plain_fit(data, method, option):
    built = model(data, **STUDIES[method])
    fits = built.fit(method), built.fit(method, **OPTIONS[option])
    tables = [[res._table(0.05).iloc[0] for res in fits]]
    if method in ("pooled", "validated"):
        tables.append([res.effects(above=0.5).loc["RD"] for res in fits])
    for plain, other in tables:
        assert other["estimate"] == pytest.approx(plain["estimate"], abs=0.6 * plain["se"])
        if (method, option) == ("majority", "bootstrap"):  # the sandwich is that of the one proxy in the middle
            assert 0.5 * plain["se"] < other["se"] < 1.1 * plain["se"]
        else:
            assert other["se"] == pytest.approx(plain["se"], rel=0.35 if option == "bootstrap" else 0.2)


def test_learners_mend_the_effect_and_the_scale_when_both_models_are_wrong():
    lot, c, error, *errors = qmc.Sobol(6, seed=0).random_base2(13).T
    c, a = 4 * c - 2, (lot < 0.2 + 0.15 * (4 * c - 2) ** 2).astype(int)
    y = a + c**2 + ndtri(error)
    built = model(pd.DataFrame({"A": a, "C": c} | {name: y + ndtri(e) for name, e in zip(THREE, errors, strict=True)}))
    outcome, propensity = (
        make_pipeline(SplineTransformer(), last) for last in (LinearRegression(), LogisticRegression(C=100))
    )
    res, truth = built.fit(outcome_learner=outcome, propensity_learner=propensity), 1 / (y - a).std()
    assert abs(res.params["ATE"] - truth) < 0.02 < 0.2 < built.fit().params["ATE"] - truth


@pytest.mark.parametrize("method", STUDIES)
def test_three_arms_in_a_survey(data, method):
    frame = data.assign(stratum=data["site"] % 4)
    res = model(
        frame,
        formula="dose ~ C",
        outcome="~ C(dose) + C",
        weights="w",
        groups="site",
        strata="stratum",
        **STUDIES[method],
    ).fit(method)
    assert res.df_resid == 36 and (abs(res.params[:2] - 0.48) < 3 * res.bse[:2]).all()
    assert list(res.quantiles(0.5).loc[0.5].index) == ["QTE[1]", "QTE[2]", "Q[0]", "Q[1]", "Q[2]"]
    assert (res.effects(above=0.5).xs("RR", level=1)["estimate"] > 1).all()
    assert "Hidden outcome" in str(res.summary()) and res.compare()["estimate"].notna().all()


@pytest.mark.parametrize("method", STUDIES)
@pytest.mark.parametrize("remove", [False, True])
def test_saved_results_open_whole(data, method, remove):
    res, file = model(data, kind=ProxyOutcomeCATE, modifiers="~ sex", **STUDIES[method]).fit(method), io.BytesIO()
    tail = res.effects(above=0.5)
    res.save(file, remove_data=remove)
    back = ProxyOutcomeResults.load(io.BytesIO(file.getvalue()))
    assert str(back.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(back.density(), res.density())
    if remove:
        assert data["Z"].to_numpy()[:2].tobytes() not in file.getvalue()
        with pytest.raises(ProxyCIError, match="remove_data"):
            back.quantiles()
    else:
        pd.testing.assert_frame_equal(back.effects(above=0.5), tail)
        pd.testing.assert_series_equal(back.model.fit(method).params, res.params)


def test_a_saved_trait_scores_new_rows_without_its_own(data):
    res, file = LatentTraitModel.from_formula("~ C + sex", data, proxies=[*MIX, "colour"]).fit(), io.BytesIO()
    res.save(file, remove_data=True)
    back = LatentTraitResults.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(back.predict(data.head(20)), res.predict().head(20))
    assert back.summary().as_html() == res.summary().as_html()


def test_the_summary_states_the_scale_and_who_is_trusted(data):
    def facts(method=None, **keywords):
        found = dict(model(data, **keywords).fit(method).summary(checks=False).tables[0].data)
        return found["Hidden outcome"], found["Trusted for the scale"]

    assert facts(anchor="Z") == ("continuous Y, in the units of Z", "Z")
    assert facts("majority", validation="chart") == ("continuous Y, in the units of chart", "most of W, Z, V")
    assert facts(measurement={"V": "~ A"}) == ("continuous Y, in SDs from its mean under A = 0, rising with W", "W, Z")


def test_the_plots_and_a_plan_of_checks(data):
    res = model(data, anchor="Z").fit()
    curves = res.plot_distribution().axes[0].lines
    assert_allclose([curve.get_ydata() for curve in curves], res.density().T)
    assert res.plot_proxies().axes[0].has_data() and res.plot_compare().axes[0].has_data()
    plan = res.plan_validation(250)
    frame = data.assign(chart=(1 + 2 * data["Y"]).where(plan["chosen"]), chance=plan["prob"])
    after = model(frame, validation="chart", validation_prob="chance").fit()
    assert after.bse["ATE"] == pytest.approx(plan.attrs["std_err"], rel=0.2)
    assert after.plan_validation(100).attrs["std_err"] < after.bse["ATE"]


def test_a_shift_of_every_proxy_by_a_covariate_leaves_the_effect(data):
    for keywords in ({"anchor": "W"}, {}):
        plain, shifted = (model(data, measurement=m, **keywords).fit("pooled") for m in (None, "~ C"))
        assert shifted.params["ATE"] == pytest.approx(plain.params["ATE"], abs=0.02) and "'W'" in shifted.notes[0]


def test_two_proxies_on_request():
    frame = draw(n=4000)
    built = model(frame, proxies=["W", "Z"], anchor="W")
    with pytest.raises(ProxyCIError, match="method='pooled'"):
        built.fit()
    res = built.fit("pooled")
    assert abs(res.params["ATE"] - 0.5) < 2.5 * res.bse["ATE"] < 0.12 and "dependence" not in res.diagnostics().problems
    with pytest.warns(WeakProxyWarning, match="Two proxies"):
        model(frame.assign(A=frame.index % 2), formula="A ~ 1", proxies=["W", "Z"], anchor="W").fit("pooled")


def noise(frame, seed=5):
    return np.random.default_rng(seed).normal(size=len(frame))


BUILDING = {
    "The anchor 'grade' is an item with 4 values": {"proxies": MIX, "anchor": "grade"},
    "The anchor 'W' is binned": {"anchor": "W", "families": "binned"},
    "anchor='w' is not one of the proxies .* Did you mean 'W'": {"anchor": "w"},
    "leave out order_by": {"anchor": "W", "order_by": "-W"},
    "shift every proxy": {"measurement": "~ A"},
    "mean of its anchor 'W'": {"anchor": "W", "measurement": {"W": "~ A"}},
    "shape='skewed' is not known": {"shape": "skewed"},
    "dependence= is for classes.* block": {"dependence": True},
    "accuracy= is for classes": {"accuracy": {"W": {"sensitivity": 0.9}}},
    "three proxies are needed": {"proxies": ["W"]},
    "'colour' holds words": {"validation": "colour"},
    "order is not plain": {"proxies": ["colour", "W", "Z"]},
}


@pytest.mark.parametrize("message", BUILDING)
def test_a_bad_call_names_its_cause(data, message):
    with pytest.raises(ProxyCIError, match=message):
        model(data, **BUILDING[message])


def test_what_is_for_classes_or_out_of_range_is_refused(data):
    res = model(data).fit()
    for message, step in {
        "needs support='continuous'": lambda: ProxyOutcomeATE.from_formula("A ~ C", data, proxies=THREE, anchor="W"),
        "Name it with anchor=": lambda: model(data).fit("efficient"),
        "basis= is for classes": lambda: model(data).fit("majority", basis="spline"),
        r"effects\(above=140\)": res.effects,
        "outside the outcome's range": lambda: res.effects(above=140),
        "between 0 and 1": lambda: res.quantiles([25, 50]),
        "too far out": lambda: res.quantiles(0.999),
        "Use quantiles": res.distribution,
        "is for classes": res.shared_error,
    }.items():
        with pytest.raises(ProxyCIError, match=message):
            step()


def test_a_negative_residual_variance_is_named():
    frame = draw(n=2000)
    frame["V"] = frame["W"] + frame["Z"] / 2 + 0.2 * noise(frame)
    for build in (lambda: model(frame), lambda: LatentTraitModel.from_formula("~ C", frame, proxies=THREE)):
        with pytest.raises(ProxyCIError, match="residual variance of 'V' is negative"):
            build().fit()
    with pytest.warns(AssumptionWarning, match="residual variance of 'V' is negative"):
        model(frame, anchor="W").fit()


@pytest.mark.parametrize("seed", range(4))
def test_a_nearly_exact_measurement_is_no_fault(seed):
    frame = draw(n=1500, seed=seed)
    res = model(frame.assign(V=frame["Y"] + 0.01 * noise(frame)), anchor="V").fit("pooled")
    truth = model(frame.assign(chart=frame["Y"]), validation="chart").fit()
    assert res.params["ATE"] == pytest.approx(truth.params["ATE"], abs=0.01)
    assert_allclose(res.effects(above=1)["estimate"], truth.effects(above=1)["estimate"], rtol=0.08)


def test_an_unrelated_proxy_is_named(data):
    frame = data.assign(junk=noise(data) + data["C"], coin=noise(data, 6) > 0)
    for name in ("junk", "coin"):
        with pytest.warns(WeakProxyWarning, match=f"'{name}' is unrelated"):
            res = model(frame, proxies=[*THREE, name]).fit("majority")
        assert res.params["ATE"] == pytest.approx(model(frame).fit("majority").params["ATE"], abs=res.bse["ATE"] / 4)
        with pytest.raises(ProxyCIError, match=f"'{name}' is unrelated.* too few"):
            model(frame, proxies=["W", "Z", name]).fit()
    with pytest.raises(ProxyCIError, match="The anchor 'junk' is unrelated"):
        model(frame, proxies=[*THREE, "junk"], anchor="junk").fit()
    with pytest.raises(ProxyCIError, match=r"'junk' is unrelated.* order_by="):
        model(frame, proxies=["junk", *THREE]).fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        str(model(frame, proxies=["W", "Z", "junk"], anchor="W").fit().summary())
    assert ["'junk' is unrelated" in str(warning.message) for warning in caught] == [True]


def test_gaps_that_leave_something_open_are_never_passed_over():
    frame = draw()
    apart = model(
        frame.assign(Z=frame["Z"].mask(frame.index % 2 == 0), V=frame["V"].mask(frame.index % 2 == 1)), anchor="W"
    )
    with pytest.raises(ProxyCIError, match="no row has both 'Z' and 'V'"):
        apart.fit("majority")
    with pytest.warns(AssumptionWarning, match="not identified"):
        res = apart.fit()
    with pytest.raises(ProxyCIError, match="no row has both"):
        res.effects(above=1)
    assert res.diagnostics()["effects"].status == "not testable" and abs(apart.fit("pooled").params["ATE"] - 0.5) < 0.15

    one_arm = model(frame.assign(W=frame["W"].mask(frame["A"] == 1)), anchor="W")
    with pytest.raises(ProxyCIError, match="'W' is missing in a whole arm"):
        one_arm.fit("efficient")
    res = one_arm.fit()
    assert res.method == "pooled" and abs(res.params["ATE"] - 0.5) < 0.15 and not res.diagnostics().problems


@pytest.mark.thorough
def test_items_that_are_far_from_linear_do_not_pass_for_a_negative_variance():
    frame, rng = draw(n=6000), np.random.default_rng(3)
    frame["W"] = frame["Y"] + 0.35 * noise(frame)
    for name, cut in (("low", -1.0), ("high", 1.5)):
        frame[name] = (4 * (frame["Y"] - cut) + rng.logistic(size=6000) > 0).astype(int)
    res = model(frame, proxies=["W", "low", "high"], anchor="W").fit("pooled")
    assert res.latent.proxy_laws().loc[("W", "residual variance"), "estimate"] == pytest.approx(0.35**2, abs=0.04)
    frame["V"] = frame["Z"] / 2 + frame["low"] + frame["high"] + 0.1 * noise(frame, 6)
    with pytest.raises(ProxyCIError, match="residual variance of 'V' is negative"):
        model(frame, proxies=["Z", "V", "high"]).fit()


def test_a_first_proxy_that_runs_against_the_rest_is_warned_of(data):
    frame, plain = data.assign(W=-data["W"]), model(data).fit().params["ATE"]
    with pytest.warns(LabelWarning, match="order_by='-W'"):
        model(frame).fit()
    for order_by, sign in (("-W", 1), ("W", -1)):
        assert model(frame, order_by=order_by).fit().params["ATE"] == pytest.approx(sign * plain)


@pytest.mark.thorough
def test_workers_do_not_change_the_draws(data):
    built = model(data, proxies=["Z", "V", "grade"])
    one, two = (built.fit("majority", cov_type="bootstrap", n_boot=12, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.bootstrap_draws, two.bootstrap_draws)
