"""Designs whose gaps or shifts identify nothing, and those that a chain of shared proxies still identifies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxyci import AssumptionWarning, LatentClassModel, LatentTraitModel, ProxyCIError, ProxyOutcomeATE
from proxyci.tests.trait.studies import SIX, draw, model

pytestmark = pytest.mark.filterwarnings("error")


def study(kind="measurements", n=900):
    """Six proxies of Y, or for ``"tests"`` of its being over 0.7, with a site and a third arm."""
    data, rng = draw("items", n), np.random.default_rng(1)
    if kind == "measurements":
        data[SIX] = data[["Y"]].to_numpy() + np.arange(6) + 0.5 * rng.normal(size=(n, 6))
    elif kind == "tests":
        data[SIX] = 1 * ((data[["Y"]].to_numpy() > 0.7) ^ (rng.random((n, 6)) < 0.1))
    return data.assign(site=rng.integers(4, size=n), dose=data["A"] * rng.integers(1, 3, n))


def forms(data, by, *sets):
    """Give the rows at each level of a column only the proxies with some numbers."""
    has = {name: [level for level, own in enumerate(sets) if name[1] in own] for name in SIX}
    return data.assign(**{name: data[name].where(data[by].isin(levels)) for name, levels in has.items()})


DOSES = {"formula": "dose ~ C", "outcome": "~ C(dose) + C"}
UNLINKED = {
    "A = 0 and A = 1 share no proxy: some have 'X1', 'X2', 'X3', and the others 'X4'": (("A", "123", "456"), {}),
    "dose = 0 or 1 and dose = 2 share no proxy": (("dose", "123", "34", "56"), DOSES),
    "differ in .*site.* share no proxy": (("site", "12", "23", "45", "56"), {"formula": "A ~ C + C(site)"}),
    "share only 'X3', and measurement= lets": (("A", "123", "3456"), {"measurement": {"X3": "~ A"}}),
    "A = 0 and A = 1 share no proxy.* not identified": (("A", "123", "456"), {"outcome": "~ C"}),
    "No row has more than one of": (("lot", *"123456"), {}),
}


@pytest.mark.parametrize("kind", ["measurements", "items"])
@pytest.mark.parametrize("message", UNLINKED)
def test_rows_that_no_proxy_links_are_refused(kind, message):
    given, keywords = UNLINKED[message]
    with pytest.raises(ProxyCIError, match=message):
        model(forms(study(kind).assign(lot=lambda d: d.index % 6), *given), **keywords)


def test_an_anchor_that_an_arm_lacks_cannot_be_made_up_by_shifted_proxies():
    with pytest.raises(ProxyCIError, match=r"measurement= .* Only some of them have the anchor 'X1'"):
        model(forms(study(), "A", "123456", "23456"), anchor="X1", measurement="~ A")


def test_a_chain_of_shared_proxies_gives_the_effect():
    data = study(n=20_000)
    whole = model(data, anchor="X1", **DOSES).fit("pooled")
    res = model(forms(data, "dose", "123", "345", "56"), anchor="X1", **DOSES).fit()
    assert_allclose(res.params, whole.params, atol=0.04)


def test_checked_rows_link_the_arms():
    data = forms(study(), "A", "123", "456").assign(chart=lambda d: d["Y"].where(d.index % 3 == 0))
    res = model(data, validation="chart").fit()
    assert res.params["ATE"] == pytest.approx(0.5, abs=2.5 * res.bse["ATE"])


def test_an_anchor_that_a_site_lacks_leaves_the_means_to_the_other_proxies():
    data, keywords = study(), {"formula": "A ~ C + C(site)", "anchor": "X1"}
    built = model(data.assign(X1=data["X1"].where(data["site"] < 2)), **keywords)
    assert_allclose(built.fit().params, model(data, **keywords).fit("pooled").params, atol=0.04)
    with pytest.raises(ProxyCIError, match="'X1' is missing at a whole level of a covariate"):
        built.fit("efficient")


def test_sets_that_are_never_seen_together_rest_on_the_covariates():
    data = forms(study(), "site", "123", "123", "456", "456")
    with pytest.warns(AssumptionWarning, match="No row has both one of 'X1', 'X2', 'X3' and one of 'X4'"):
        res = model(data, anchor="X1").fit("pooled")
    assert res.params["ATE"] == pytest.approx(0.5, abs=2.5 * res.bse["ATE"])
    with pytest.raises(ProxyCIError, match="whether the two sets rise together"):
        LatentTraitModel.from_formula("~ 1", data, proxies=SIX)


def test_classes_of_arms_that_share_no_test_are_matched_only_by_a_common_slope():
    data = forms(study("tests"), "A", "123", "456")
    for keywords in ({"formula": "A ~ 1"}, {"formula": "A ~ C", "outcome": "~ A * C"}):
        with pytest.raises(ProxyCIError, match=r"share no proxy.* which class"):
            ProxyOutcomeATE.from_formula(data=data, proxies=SIX, **keywords)
    with pytest.raises(ProxyCIError, match="differ in 'A' share no proxy"):
        LatentClassModel.from_formula("~ A", data, proxies=SIX)
    with pytest.warns(AssumptionWarning, match="common slopes"):
        ProxyOutcomeATE.from_formula("A ~ C", data, proxies=SIX)


def test_classes_keep_a_chain_and_refuse_an_arm_with_one_test_of_its_own():
    data = study("tests")
    whole, chain = (
        ProxyOutcomeATE.from_formula("A ~ 1", frame, proxies=SIX).fit()
        for frame in (data, forms(data, "A", "1234", "456"))
    )
    assert_allclose(chain.params, whole.params, atol=0.03)
    with pytest.raises(ProxyCIError, match="A = 1 has only 'X1'"):
        ProxyOutcomeATE.from_formula("A ~ C", forms(data, "A", "123456", "1"), proxies=SIX, measurement={"X1": "~ A"})
