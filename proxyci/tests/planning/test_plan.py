"""Plans against textbook formulas, and against the standard errors of fits to large samples."""

import io
import pickle
from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from statsmodels.stats.power import TTestIndPower

from proxyci import AssumptionWarning, ProxyCIError, ProxyCIWarning, SmallSampleWarning, plan_study
from proxyci.tests.planning.studies import MEASURED, THREE, Study, accuracy

COSTS = {"person": 100, "W": 5, "Z": 20, "V": 10, "check": 300}


def test_oracle_and_naive_rows_follow_the_formula_for_two_proportions():
    plan, z = plan_study(**THREE, treated=0.25, power=0.9, alpha=0.01), norm.ppf(0.995) + norm.ppf(0.9)
    for name, (low, high) in {"oracle": (0.2, 0.28), "naive: W": (0.25, 0.31)}.items():
        assert plan.n[name] == np.ceil(z**2 * (low * (1 - low) / 0.75 + high * (1 - high) / 0.25) / (high - low) ** 2)
        assert_allclose(plan.bias[name], high - low - 0.08, atol=1e-12)
    for name, n in plan.n.items():
        below, at = (plan_study(**THREE, treated=0.25, alpha=0.01, n=size).power[name] for size in (n - 1, n))
        assert below < 0.9 <= at


def test_clusters_have_the_power_of_a_t_test_of_their_means():
    plan = plan_study(**MEASURED | {"effect": 0.5}, cluster_size=20, icc=0.1, n=320)
    assert_allclose(plan.power["oracle"], TTestIndPower().power(0.5 / (0.1 + 0.9 / 20) ** 0.5, 8, 0.05))
    assert not (plan_study(**MEASURED, cluster_size=20, icc=0.1).n % 20).any()


def test_one_test_of_exact_accuracy_has_rogan_and_gladens_variance():
    plan = plan_study(**THREE | {"accuracy": accuracy(W=(0.85, 0.9))}, n=1000)
    assert list(plan.index) == ["oracle", "pooled", "naive: W"]
    assert_allclose(plan.se["pooled"], plan.se["naive: W"] / 0.75)


@pytest.mark.filterwarnings("ignore::proxyci.OverlapWarning")
@pytest.mark.parametrize(
    "given",
    [
        THREE | {"treated": 0.25, "validated": 0.3},
        THREE | {"tested": {"V": 0.3}},
        THREE | {"confounding": 0.75, "treated": 0.3},
        THREE | {"cluster_size": 10, "icc": 0.1},
        THREE | {"risk1": 0.7, "accuracy": accuracy(W=((340, 400), (720, 800)))},
        THREE | {"risk1": 0.6, "accuracy": accuracy(W=(0.7, 0.8), Z=(0.8, 0.8)), "validated": 0.1},
        MEASURED | {"effect": 1.5},
        MEASURED | {"effect": 1.0, "tested": {"W": 0.4, "Z": 0.7}},
        MEASURED | {"validated": 0.3, "cluster_size": 10, "icc": 0.1},
    ],
)
def test_standard_errors_are_those_of_fits(given):
    plan, study = plan_study(**given, n=40_000), Study(**given)
    # Unequal weights make one sample's standard error vary by 3%.
    samples = [study.sample(40_000, np.random.default_rng(seed)) for seed in range(8 if "confounding" in given else 1)]
    for name in plan.index.intersection(["efficient", "pooled", "validated"]):
        assert_allclose(np.mean([study.fit(data, name).bse["ATE"] for data in samples]), plan.se[name], rtol=0.05)


def test_perfect_tests_or_checks_of_all_cost_nothing():
    plan = plan_study(**THREE | {"accuracy": accuracy(W=(1, 1), Z=(1, 1), V=(1, 1))})
    assert plan.n.nunique() == 1
    assert plan_study(**THREE, validated=1).n["validated"] == plan.n["oracle"]


def test_each_buy_is_a_plan_of_its_own():
    plan = plan_study(**THREE, validated=0.1, costs=COSTS)
    buys, more = plan.buys(), THREE["accuracy"] | {"U": THREE["accuracy"]["Z"]}
    assert plan.cost["validated"] == buys.cost["more people"] == plan.n["validated"] * (135 + 30)
    again = plan_study(**THREE | {"accuracy": more}, validated=0.1, costs=COSTS | {"U": 20})
    assert again.cost["validated"] == buys.cost["another like Z"]


def test_best_share_of_checks_is_cochrans_for_double_sampling():
    buys = plan_study(**MEASURED, costs=COSTS).buys()
    whole, half = (plan_study(**MEASURED, validated=share, n=1000).se["validated"] ** 2 for share in (1, 0.5))
    assert abs(buys.validated["more checks"] - ((half - whole) / (2 * whole - half) * 135 / 300) ** 0.5) < 0.02


@pytest.mark.parametrize(
    ("prices", "best"), [({"check": 10}, "more checks"), ({"person": 900, "check": 1e5}, "another like")]
)
def test_best_buy_follows_the_prices(prices, best):
    assert plan_study(**THREE, costs=COSTS | prices).attrs["best_buy"].startswith(best)
    cheap = {"person": 1, "W": 50, "Z": 50, "V": 50}
    assert plan_study(**MEASURED, costs=cheap).attrs["best_buy"] == "more people"


def test_plot_crosses_the_power_at_each_size():
    plan = plan_study(**THREE)
    for line, n in zip(plan.plot_power().axes[0].lines, plan.n, strict=False):
        assert_allclose(np.interp(n, *line.get_data()), 0.8, atol=2e-3)


def test_doubtful_plans_are_warned_of():
    with pytest.warns(SmallSampleWarning, match="2.0 checked cases"):
        plan_study(**THREE, validated=0.02, n=1000)
    with pytest.warns(AssumptionWarning, match="Fewer than three tests"):
        plan_study(**THREE, tested={"V": 0.05})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"risk1": 0.2}, "arms must differ"),
        ({"risk1": 28}, "risk1 must be above 0 and below 1"),
        ({"risk0": None}, "Give risk0, risk1 and accuracy"),
        ({"effect": 0.3}, "or else effect"),
        ({"n": 100, "power": 0.8}, "not both"),
        ({"accuracy": {"W": {"sensitivity": 0.9}}}, "both the sensitivity and the specificity"),
        ({"accuracy": accuracy(W=(0.4, 0.5))}, "no test"),
        ({"accuracy": accuracy(**{f"T{k}": (0.8, 0.8) for k in range(20)})}, "too many to plan"),
        ({"tested": {"v": 0.3}}, "Did you mean 'V'"),
        ({"icc": 0.1}, "needs their cluster_size"),
        ({"confounding": 0.2}, "at least 0.5"),
        ({"costs": {"person": 1}}, "costs lacks"),
        ({"powr": 0.8}, "Did you mean 'power'"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ProxyCIError, match=message):
        plan_study(**THREE | change)


GOOD = {name: {"sensitivity": 0.9, "specificity": 0.9} for name in "WZV"}
RISKS, MEASURED = (
    {"risk0": 0.2, "risk1": 0.5, "accuracy": GOOD},
    {"effect": 0.5, "reliability": dict.fromkeys("WZV", 0.7)},
)


@pytest.mark.parametrize("outcome", [RISKS, MEASURED], ids=["binary", "continuous"])
@pytest.mark.parametrize(
    ("design", "found", "least"),
    [
        ({"n": 150, "cluster_size": 50}, "1.5 clusters", 200),
        ({"n": 20, "cluster_size": 50, "icc": 0.1}, "0.2 clusters", 200),
        ({"n": 900, "cluster_size": 50, "treated": 0.9}, "1.8 clusters", 1000),
        ({"n": 100, "treated": 0.01}, "1 rows", 200),
    ],
)
@pytest.mark.filterwarnings("ignore::proxyci.SmallSampleWarning")
def test_arm_without_two_units_is_refused_with_the_least_size(outcome, design, found, least):
    with pytest.raises(ProxyCIError, match=f"an arm has {found}.*at least {least:,} rows"):
        plan_study(**outcome, **design)
    assert (plan_study(**outcome, **design | {"n": least})["power"] > 0.05).all()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        (MEASURED | {"reliability": {"W": 0.7, "Z": 0.7}}, "do not identify the effect"),
        (MEASURED | {"n": 200, "validated": 0.01}, "about 1.0 checked rows"),
        (MEASURED | {"n": 8}, "about 4.0 rows"),
        (RISKS | {"n": 120, "tested": {"V": 0.1}}, "about 6.0 rows with a proxy that the fit needs"),
        (RISKS | {"accuracy": {"W": {"sensitivity": (6, 10), "specificity": (7, 10)}}}, "No number of rows.*'pooled'"),
    ],
)
def test_plan_that_cannot_be_relied_on_says_why(keywords, words):
    with pytest.warns(ProxyCIWarning, match=words):
        plan_study(**keywords)


def test_a_pickled_plan_names_the_classes_and_fields_of_the_release():
    """The names are listed, since a file would also pin the versions of NumPy and pandas."""
    plans, named = [plan_study(**study, validated=0.2, costs=COSTS) for study in (THREE, MEASURED)], {}

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found = super().find_class(module, name)
            if module.startswith("proxyci"):
                named[f"{module}.{name}"] = getattr(found, "_metadata", None) or [own.name for own in fields(found)]
            return found

    for plan, loaded in zip(plans, Recorder(io.BytesIO(pickle.dumps(plans))).load(), strict=True):
        assert loaded.buys().equals(plan.buys())
    assert named == {
        "proxyci.planning.plan.StudyPlan": ["_setting", "_target"],
        "proxyci.planning.plan.Setting": ["outcome", "allocation", "checked", "alpha", "costs", "prior_sd"],
        "proxyci.planning.power.Allocation": ["shares", "inverse", "cluster_size", "icc"],
        "proxyci.planning.binary.Binary": ["names", "tested", "risks", "rates", "sources"],
        "proxyci.planning.measured.Measured": ["names", "tested", "effect", "noise"],
    }
