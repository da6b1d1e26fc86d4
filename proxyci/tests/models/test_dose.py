"""A dose's slope, shifts and curve."""

import io
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit

from proxyci import (
    DoseResults,
    InputWarning,
    OverlapWarning,
    ProxyCIError,
    ProxyOutcomeATE,
    ProxyOutcomeDose,
    pool,
)
from proxyci.design.dose import shifted
from proxyci.laws.classes.bridges import Problem
from proxyci.methods import estimate

pytestmark = pytest.mark.filterwarnings("error::proxyci.ProxyCIWarning")
TESTS, FORMULA = ["W", "Z", "V"], "dose ~ x + I(x**2) + sex"


def risk(dose, d):
    return expit(-1.2 + 0.9 * np.tanh(dose) + 0.3 * dose * d.sex + 0.4 * d.x + 0.6 * d.x**2)


def normal(d, rng):
    return 0.3 * d.x + 0.5 * d.x**2 - 0.3 * d.sex - 0.3 + rng.normal(size=len(d))


def draw(n, dose=normal, risk=risk, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.uniform(-1.7, 1.7, n), "sex": rng.integers(2, size=n), "w": rng.uniform(1, 3, n)})
    d["clinic"], d["dose"] = rng.integers(30, size=n), dose(d, rng)
    d["Y"] = rng.binomial(1, risk(d.dose, d))
    for name, sensitivity, specificity in zip(TESTS, (0.8, 0.85, 0.8), (0.85, 0.9, 0.9), strict=True):
        d[name] = rng.binomial(1, np.where(d.Y, sensitivity, 1 - specificity))
    return d.assign(chart=d.Y.where(rng.random(n) < 0.2 + 0.2 * d.W), U=d.V.where(rng.random(n) < 0.7))


def model(data, formula=FORMULA, proxies=TESTS, **keywords):
    return ProxyOutcomeDose.from_formula(formula, data, proxies=proxies, **keywords)


def targets(res, change=0.5, doses=(-1, 1)):
    """Return the estimates and the standard errors of the slope, a shift and the curve."""
    rows = [[res.params.slope, res.bse.slope], res.shift(change).iloc[:2], *res.curve(doses).to_numpy()[:, :2]]
    return np.array(rows).T


def truth(d, risk=risk, change=0.5, doses=(-1, 1), among=slice(None)):
    slope, shift = (risk(d.dose + step, d) - risk(d.dose, d) for step in (1e-6, change))
    return np.array([slope[among].mean() / 1e-6, shift.mean(), *(risk(dose + 0 * d.dose, d).mean() for dose in doses)])


def errors(res, expected, **at):
    estimates, se = targets(res, **at)
    return np.abs(estimates - expected) / se


def test_with_every_row_checked_it_is_a_naive_implementation():
    d, outcome = draw(1200), "~ dose * x + I(dose**2) + sex"
    res = model(d, validation="Y", outcome=outcome).fit()
    fitted, (low, *inner, high) = smf.logit("Y" + outcome, d).fit(disp=False), res._equation.spline.knots

    def spline(dose):
        text = "0 + cr(dose, knots=inner, lower_bound=low, upper_bound=high)"
        return np.asarray(patsy.dmatrix(text, {"dose": dose, "inner": inner, "low": low, "high": high}))[:, 1:]

    def whiten(columns, observed):
        return (columns - observed.mean(axis=0)) @ np.linalg.cholesky(np.linalg.inv(np.cov(observed.T, ddof=0)))

    raw, doses = np.c_[d.x, d.x**2, d.sex], spline(d.dose)

    def both(dose):
        """Return the regression, and then the basis."""
        s, c = whiten(spline(dose + 0 * d.dose), doses), whiten(raw, raw)
        products = (s[:, :, None] * c[:, None]).reshape(len(d), -1)
        return np.c_[fitted.predict(d.assign(dose=dose)), np.ones(len(d)), s, c, products]

    m, basis = both(d.dose)[:, 0], both(d.dose)[:, 1:]
    crossed = 3 * doses.shape[1]
    gram = basis.T @ basis + block_diag(0 * np.eye(basis.shape[1] - crossed), 10 * crossed * np.eye(crossed))
    functionals = [(both(d.dose + 1e-4) - both(d.dose - 1e-4)) / 2e-4, both(d.dose + 0.5) - both(d.dose)]
    scores = np.array(
        [
            f[:, 0] + basis @ np.linalg.solve(gram, f[:, 1:].sum(axis=0)) * (d.Y - m)
            for f in [*functionals, both(-1), both(1)]
        ]
    )
    estimates, se = targets(res)
    assert np.abs((estimates - scores.mean(axis=1)) / se).max() < 0.02
    assert_allclose(se, scores.std(axis=1) / np.sqrt(len(d)), rtol=0.04)
    assert_allclose(res.dose_range, d.dose.quantile([0.05, 0.95]))


@pytest.mark.parametrize(
    ("method", "keywords", "tolerance"),
    [
        ("validated", {"validation": "Y", "outcome": "~ dose * sex"}, 0.001),
        ("efficient", {}, 0.05),
        ("pooled", {"outcome": "~ dose"}, 0.05),
        ("likelihood", {}, 0.01),
    ],
)
def test_the_influence_values_are_the_estimates_derivative_in_the_weights(method, keywords, tolerance, monkeypatch):
    # A row that crosses between the pooled bridge's strata of risk makes the estimate jump.
    monkeypatch.setattr(Problem, "by_prior", lambda problem: problem)
    data = draw(4000, lambda d, rng: normal(d, rng).clip(-1.5))
    direction = np.random.default_rng(1).normal(size=len(data))

    def fit(step):
        with pytest.warns(InputWarning, match="may jump"):
            res = model(data.assign(w=data.w * (1 + step * direction)), weights="w", **keywords).fit(
                method, cov_type="stacked"
            )
        return res._study.origin.kept, estimate(shifted(res._study, 0.5, {}), res._options)

    (rows, found), (_, above), (_, below) = map(fit, (0, 0.01, -0.01))
    moved = found.influence @ (data.w * direction).to_numpy()[rows] / data.w.sum()
    assert np.abs((moved - (above.beta - below.beta) / 0.02) / np.sqrt(found.covariance.diagonal())).max() < tolerance


def test_either_model_may_be_wrong_but_not_both():
    d = draw(20_000)
    right = "~ np.tanh(dose) + dose:sex + x + I(x**2)"
    assert errors(model(d, outcome="~ dose").fit("pooled"), truth(d)).max() < 3
    assert errors(model(d, "dose ~ 1", outcome=right).fit("pooled"), truth(d)).max() < 3
    assert errors(model(d, "dose ~ x", outcome="~ dose").fit(), truth(d))[:2].min() > 5
    naive = model(d, proxies=["Z"], validation="W").fit()
    assert errors(naive, truth(d))[:2].min() > 5


DOSES = {
    "heavy tails": (lambda d, rng: 0.4 * d.x + rng.standard_t(2, len(d)), risk, (-1, 1)),
    "skewed": (lambda d, rng: np.exp(normal(d, rng)), lambda dose, d: risk(np.log(dose), d), (0.5, 2)),
    "counts": (lambda d, rng: rng.poisson(6 + d.x), lambda dose, d: risk(dose / 3 - 2, d), (4, 8)),
}


@pytest.mark.parametrize("name", DOSES)
def test_other_laws_of_the_dose_give_right_numbers_quietly(name):
    dose, own, at = DOSES[name]
    d = draw(6000, dose, own)
    assert errors(model(d).fit(), truth(d, own, doses=at), doses=at).max() < 3


def test_the_curve_may_jump_at_a_mass_of_zeros():
    def jumping(dose, d):
        return expit(-1.5 + 1.0 * (dose > 0) + 0.2 * dose + 0.5 * d.x)

    d = draw(8000, lambda d, rng: rng.binomial(1, expit(d.x)) * rng.gamma(3, 1, len(d)), jumping)
    with pytest.warns(InputWarning, match="the slope is the average over the other rows"):
        res = model(d, validation="Y").fit()
    at = {"change": 1, "doses": (0, 1, 4)}
    assert errors(res, truth(d, jumping, among=d.dose > 0, **at), **at).max() < 3
    assert res.bse.slope < 0.01


@pytest.mark.parametrize(("origin", "unit"), [(1e9, 1), (0, 1e-9), (2000, -1e6)])
def test_units_origin_and_the_order_of_rows_do_not_matter(origin, unit):
    d = draw(1500)
    other = model(d.assign(dose=origin + unit * d.dose).sample(frac=1, random_state=0)).fit()
    found = targets(other, 0.5 * unit, (origin - unit, origin + unit))
    found[:, 0] *= [unit, abs(unit)]
    assert_allclose(found, targets(model(d).fit()), rtol=1e-4)


def test_counts_stand_for_rows():
    d = draw(800).assign(k=lambda d: 1 + d.clinic % 4)
    expanded = d.loc[d.index.repeat(d.k)].reset_index()
    assert_allclose(targets(model(d, freq_weights="k").fit()), targets(model(expanded).fit()), rtol=1e-5)


def test_ordered_classes_and_a_continuous_outcome_have_a_mean():
    d, rng = draw(5000), np.random.default_rng(1)
    classes, trait = rng.binomial(2, risk(d.dose, d)), 4 * risk(d.dose, d) + rng.normal(size=len(d))
    graded = d.assign(**{k: np.where(rng.random(len(d)) < 0.75, classes, rng.integers(3, size=len(d))) for k in TESTS})
    expected = 10 * truth(d) + [0, 0, 5, 5]
    assert errors(model(graded, support=[5, 10, 15]).fit(), expected).max() < 3
    measured = d.assign(**{k: trait + rng.normal(size=len(d)) for k in TESTS})
    assert errors(model(measured, support="continuous", anchor="W").fit("pooled"), 4 * truth(d)).max() < 3
    with pytest.raises(ProxyCIError, match="units of its own"):
        model(measured, support="continuous").fit()


@pytest.mark.parametrize(
    ("keywords", "options"),
    [
        ({"weights": "w", "groups": "clinic"}, {"method": "pooled"}),
        ({}, {"method": "adaptive"}),
        ({"validation": "chart"}, {}),
        ({"proxies": ["W", "Z", "U"]}, {"n_folds": 2}),
        ({"proxies": ["W"], "accuracy": {"W": {"sensitivity": (40, 50), "specificity": (85, 100)}}}, {}),
        ({"formula": FORMULA + " + C(clinic)"}, {}),
        ({}, {"cov_type": "bootstrap", "n_boot": 5}),
    ],
)
def test_a_small_shift_is_the_slope_with_the_same_interval(keywords, options):
    res = model(draw(1500), **keywords).fit(**options)
    expected = [res.params.slope, res.bse.slope, *res.conf_int().loc["slope"]]
    assert_allclose(res.shift(1e-4).iloc[:4] / 1e-4, expected, rtol=2e-3)


def test_the_bootstrap_agrees_with_the_sandwich():
    built = model(draw(1500))
    drawn = built.fit("pooled", cov_type="bootstrap", n_boot=60)
    assert_allclose(drawn.curve([-1, 0, 1]).se, built.fit("pooled").curve([-1, 0, 1]).se, rtol=0.25)


@pytest.mark.parametrize("reference", [None, 0.0])
def test_the_simultaneous_band_holds_normal_errors_along_the_whole_curve(reference):
    res = model(draw(2500)).fit()
    band = res.curve(simultaneous=True, reference=reference)
    lines = res._equation.lines(band.index.to_numpy()) - (reference is not None) * res._equation.lines(np.zeros(1))
    covariance = res._estimate.covariance
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(len(covariance)), covariance, 5000) @ lines.T
    assert 0.945 < (np.abs(draws) < (band.upper - band.estimate).to_numpy()).all(axis=1).mean() < 0.965
    assert ((band.pvalue < 0.05) == (band.lower * band.upper > 0)).all()


def test_it_warns_of_doses_and_shifts_without_support():
    res = model(draw(2000)).fit()
    with pytest.warns(OverlapWarning, match="extrapolated as a straight line"):
        res.curve(2.5, reference=0)
    with pytest.warns(OverlapWarning, match="A shift of -3 leaves the support"):
        res.shift([0.5, -3])
    with pytest.warns(OverlapWarning, match="of dose_range, dose has no support"):
        model(draw(2000), dose_range=(-6, 2)).fit()
    gapped = model(draw(2000, lambda d, rng: rng.choice([-2, 2], len(d)) + rng.uniform(-1, 1, len(d)))).fit()
    gapped.curve([-2, 2])
    with pytest.warns(OverlapWarning, match="no support at 0:"):
        gapped.curve([-2, 0], reference=2)


@pytest.mark.parametrize("women", [(0, 1.5), (1.5, 2.5)])
def test_support_is_judged_given_the_confounders(women):
    d = draw(3000, lambda d, rng: np.where(d.sex, rng.uniform(*women, len(d)), rng.uniform(0, 4, len(d))))
    with pytest.warns(OverlapWarning, match="has no support"):
        res = model(d, validation="Y").fit()
    res.curve(np.mean(women))
    with pytest.warns(OverlapWarning, match="no support at 3.2: up to [45].%"):
        res.curve(3.2)


@pytest.mark.parametrize(
    ("dose", "keywords", "message"),
    [
        (lambda d: d.dose.round().clip(-2, 2), {}, "too few distinct values.*ProxyOutcomeATE"),
        (lambda d: d.dose.round(), {"subset": "abs(dose) < 3"}, "too few distinct values"),
        (lambda d: np.where(d.dose > 0, "high", "low"), {}, "holds words"),
        (lambda d: 2 * d.x + d.sex, {}, "confounders determine the dose"),
        (lambda d: d.dose.clip(2.2), {}, "no default range"),
        (None, {"formula": "~ x"}, "needs the dose on its left side"),
        (None, {"formula": "np.exp(dose) ~ x"}, "not a column"),
        (None, {"formula": "dose ~ x + I(dose**2)"}, "no confounder"),
        (None, {"outcome": "~ I(dose > 0)"}, "moves in steps"),
        (None, {"outcome": "~ I(dose * x)"}, "product of factors"),
        (None, {"outcome": "~ I(dose - dose.mean())"}, "center"),
        (None, {"dose_range": (1, -1)}, "lower first"),
        (None, {"dose_range": (50, 90)}, "outside the doses"),
    ],
)
def test_refusals_name_their_cause(dose, keywords, message):
    d = draw(500)
    with pytest.raises(ProxyCIError, match=message):
        model(d if dose is None else d.assign(dose=dose), **keywords)


def test_other_models_point_here():
    with pytest.raises(ProxyCIError, match="ProxyOutcomeDose"):
        ProxyOutcomeATE.from_formula(FORMULA, draw(500), proxies=TESTS)


def test_a_shift_finds_the_functions_that_the_fit_did():
    def fitted():
        def saturating(dose):
            return np.tanh(dose)

        return ProxyOutcomeDose.from_formula(FORMULA, draw(1000), proxies=TESTS, outcome="~ saturating(dose)").fit()

    assert_allclose(fitted().shift(1), model(draw(1000), outcome="~ np.tanh(dose)").fit().shift(1))
    with pytest.raises(ProxyCIError, match="finite number"):
        fitted().shift("a lot")


def test_errors_that_vary_with_the_dose_are_found_and_can_be_modelled():
    d = draw(6000)
    d["W"] = np.random.default_rng(1).binomial(1, expit(-1.7 + 3.2 * d.Y + 0.7 * d.dose))
    assert model(d).fit().diagnostics()["differential"].status == "problem"
    res = model(d, measurement={"W": "~ dose"}).fit("pooled")
    assert errors(res, truth(d)).max() < 3


def test_saving_keeps_everything_and_the_curve_outlasts_the_rows():
    res, file = model(draw(1000)).fit(), io.BytesIO()
    assert_allclose(targets(pickle.loads(pickle.dumps(res))), targets(res))
    res.save(file, remove_data=True)
    assert len(file.getvalue()) < 30_000 and b"foreign" not in file.getvalue()
    bare = DoseResults.load(io.BytesIO(file.getvalue()))
    assert bare.curve(simultaneous=True, reference=0).equals(res.curve(simultaneous=True, reference=0))
    assert str(bare.summary()) == str(res.summary())
    with pytest.raises(ProxyCIError, match=r"shift\(\) needs the rows"):
        bare.shift(0.5)


def test_pooling_follows_rubins_rules():
    d = draw(1000)
    fits = [model(d.assign(dose=d.dose.mask(d.index < 99, d.dose.shift(-k)))).fit() for k in (100, 200, 300)]
    estimates, se = np.moveaxis([targets(fit) for fit in fits], 1, 0)
    variance = (se**2).mean(axis=0) + 4 / 3 * estimates.var(axis=0, ddof=1)
    assert_allclose(targets(pool(fits)), [estimates.mean(axis=0), np.sqrt(variance)])


def test_the_plot_draws_the_curve_and_its_bands():
    plt = pytest.importorskip("matplotlib.pyplot")
    res = model(draw(1500).rename(columns={"dose": "$ a day"}), 'Q("$ a day") ~ x').fit()
    (ax,) = res.plot_curve(reference=0).axes
    assert_allclose(ax.lines[0].get_xydata(), res.curve(reference=0).reset_index().iloc[:, :2])
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in ax.collections]
    assert_allclose(tops, [res.curve(reference=0, simultaneous=wide).upper.max() for wide in (False, True)])
    assert ax.get_xlabel() == "$ a day"
    plt.close(ax.figure)
