"""Coded modifiers, accuracy by group, and the intervals of an accuracy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.proportion import proportion_confint

from proxyci import LatentClassModel, ProxyCIError
from proxyci.tests.inputs import PROXIES, clean, fit, noted, warned


def test_coded_modifier_is_said_to_be_a_line():
    warned(r"'g' is a number.*straight line.*C\(g\)", clean(), "C(g)", "cate", modifiers="~ g")
    warned("straight line", clean(), "C(g)", "cate", modifiers="~ g + x")
    res = fit(clean(), kind="cate", modifiers="~ g")
    assert noted(res, "straight line") and "Effect by subgroup, as projected" in str(
        res.summary(full=True, checks=False)
    )
    for modifiers in ("~ C(g)", "~ g + I(g**2)", "~ female"):
        assert not noted(fit(clean(), "C(g)", "cate", modifiers=modifiers), "straight line")


def study(seed, n, specificity=0.9):
    rng = np.random.default_rng(seed)
    clinic, a = rng.integers(3, size=n), rng.integers(2, size=n)
    y = rng.random(n) < 0.25 + 0.25 * a
    rates = {"W": (np.array([0.95, 0.8, 0.65])[clinic], specificity), "Z": (0.85, 0.9), "V": (0.8, 0.95)}
    tests = {name: 1 * (rng.random(n) < np.where(y, se, 1 - sp)) for name, (se, sp) in rates.items()}
    return pd.DataFrame({"A": a, "k": clinic, "clinic": np.array(["north", "east", "west"])[clinic], **tests})


@pytest.mark.parametrize("term", ["clinic", "C(clinic, Sum)", "0 + C(clinic)"])
def test_accuracy_by_group_is_that_of_each_groups_own_fit(term):
    df = study(0, 6000)
    res = LatentClassModel.from_formula("~ clinic", df, proxies=PROXIES, measurement=f"~ {term}").fit()
    table = res.accuracy(by="clinic")
    assert table.index.names == ["proxy", "clinic", "measure"]
    for clinic, rows in df.groupby("clinic"):
        own = LatentClassModel.from_formula("~ 1", rows, proxies=PROXIES).fit().accuracy()
        assert_allclose(table.xs(clinic, level="clinic"), own, atol=3e-4)
    pd.testing.assert_frame_equal(res.accuracy(by=df.clinic[::-1]), table)


def test_accuracy_by_arm_or_by_a_number():
    res = fit(study(1, 6000), "k", measurement={"W": "~ A + k"}).latent
    by_number = res.accuracy(by="k").xs("sensitivity", level="measure")
    assert (abs(by_number.loc["W"].estimate - [0.95, 0.8, 0.65]) < 0.06).all()
    assert by_number.loc["Z"].estimate.nunique() == 1
    assert_allclose(res.accuracy(by="A").loc["W"], res.accuracy().loc["W"], atol=1e-3)
    assert res.proxy_laws(by="k").index.names == ["proxy", "k", "class", "level"]
    with pytest.raises(ProxyCIError, match=r"same in every group by assumption.*measurement='~ C\(clinic\)'"):
        res.accuracy(by="clinic")


def test_interval_of_a_nearly_perfect_test_stays_near_it():
    fits = (LatentClassModel.from_formula("~ 1", study(seed, 1000, 0.995), proxies=PROXIES).fit() for seed in range(25))
    rows = pd.DataFrame([res.accuracy().loc[("W", "specificity")] for res in fits]).dropna()
    assert rows.estimate.max() > 0.998
    assert (rows.lower > 0.9).all()


def test_intervals_are_wilsons_if_every_row_was_checked():
    df = study(0, 300).assign(Y=lambda d: d.V)
    res = LatentClassModel.from_formula("~ 1", df, proxies=["W", "Z"], validation="Y").fit()
    found = [res.accuracy().loc[("W", "sensitivity")].iloc[2:], res.shares().loc[1].iloc[2:]]
    counts = [((df.W * df.Y).sum(), df.Y.sum()), (df.Y.sum(), len(df))]
    assert_allclose(found, [proportion_confint(*pair, method="wilson") for pair in counts], atol=1e-5)


def test_default_comparison_has_the_classes_that_are_identified():
    for proxies, numbers in ((PROXIES, [1, 2]), (["W", "Z", "grade", "V"], [1, 2, 3])):
        assert list(LatentClassModel.from_formula("~ 1", clean(), proxies=proxies).compare_classes().index) == numbers
