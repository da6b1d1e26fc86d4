"""Rules on made-up rows of 1,000 samples, whose estimates have a standard deviation of 0.1."""

import pytest

from benchmarks import tables
from benchmarks.criteria import Rule, Shortfall, judge, rate
from benchmarks.rules import RULES
from benchmarks.targets import SOUND, variance_below
from benchmarks.validation import TABLES

GOOD = {
    "n": "100",
    "estimator": "ours",
    "bias": "0.0000 (0.0032)",
    "n·Var": "1 (0.045)",
    "n·SE²": "1",
    "coverage": "0.950",
    "warned": "0",
    "failed": "0/1000",
}


def faults(rule, **changes):
    return judge(rule, [GOOD | changes])[0]


@pytest.mark.parametrize(
    ("column", "passes", "fails", "criterion"),
    [
        ("coverage", "0.930", "0.926", "coverage"),  # 0.95 ± 3 × 0.0069
        ("coverage", "0.968", "0.972", "coverage"),
        ("coverage", "0.950", "nan", "coverage"),
        ("bias", "0.0190 (0.0032)", "0.0200 (0.0032)", "bias"),  # 0.01 + 3 × 0.0032
        ("bias", "-0.0190 (0.0032)", "-0.0200 (0.0032)", "bias"),
        ("n·SE²", "0.81", "0.77", "SE / SD"),  # 0.95 less 3 × 2.25% of itself, squared
        ("n·SE²", "1.25", "1.3", "SE / SD"),
        ("warned", "70", "75", "warned"),
        ("failed", "19/1000", "23/1000", "failed"),
    ],
)
def test_a_figure_fails_beyond_three_monte_carlo_errors(column, passes, fails, criterion):
    assert not faults(Rule(SOUND), **{column: passes})
    (fault,) = faults(Rule(SOUND), **{column: fails})
    assert fault.startswith(f"100 | ours: {criterion} is")


@pytest.mark.parametrize(
    ("coverage", "fault"), [("0.890", None), ("0.870", "worse"), ("0.950", "no longer"), ("0.990", "worse")]
)
def test_a_shortfall_must_stay_within_its_bound_and_stay_short(coverage, fault):
    rule = Rule(SOUND, shortfalls=[Shortfall("Too narrow.", {("* | ours", "coverage"): 0.88})])
    found, known = judge(rule, [GOOD | {"coverage": coverage}])
    assert [fault in one for one in found] == ([True] if fault else [])
    assert [one.endswith("Too narrow.") for one in known] == ([] if fault else [True])


def test_a_shortfall_excuses_one_figure_of_one_row():
    rule, row = Rule(SOUND, shortfalls=[Shortfall("", {("*", "coverage"): 0.88})]), GOOD | {"coverage": "0.890"}
    (fault,) = judge(rule, [row | {"warned": "500"}])[0]
    assert "warned" in fault
    (fault,) = judge(rule, [row, row | {"estimator": "other"}])[0]
    assert "other" in fault


def test_a_wrong_method_must_fail_by_its_bias_or_coverage():
    rule = Rule(SOUND, wrong=["* | ours"])
    assert not faults(rule, coverage="0.500")
    assert "wrong method" in faults(rule, warned="500")[0]


def test_nothing_in_a_rule_or_a_table_is_passed_over():
    assert faults(Rule(SOUND, wrong=["theirs"]))
    assert faults(Rule(SOUND, shortfalls=[Shortfall("", {("theirs", "bias"): 1})]))
    assert faults(Rule([*SOUND, rate("power", 0.8)]))
    assert judge(Rule([rate("coverage").only("* | ours")]), [GOOD, GOOD | {"estimator": "theirs"}])[0]


def test_a_variance_is_held_to_another_rows():
    rule = Rule([*SOUND, variance_below("n·Var", "theirs").only("* | ours")])
    for variance, count in [("0.9", 0), ("0.8", 1)]:
        theirs = GOOD | {"estimator": "theirs", "n·Var": f"{variance} (0.04)", "n·SE²": variance}
        assert len(judge(rule, [GOOD, theirs])[0]) == count


def test_every_table_has_a_rule_and_a_page():
    assert set(RULES) == set(TABLES)
    for name in [*TABLES, *tables.IN_MANUAL]:
        folder = tables.path(name).parents[1]
        page = folder / ("validation.rst" if name in tables.IN_MANUAL else "README.rst")
        assert f"results/{name}.csv" in page.read_text(encoding="utf-8")
