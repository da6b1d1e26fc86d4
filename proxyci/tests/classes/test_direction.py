"""Every model warns when the class taken as ill contradicts the proxies' own words or values."""

import warnings

import pytest

from proxyci import LabelWarning, LatentClassModel, LatentTraitModel, ProxyOutcomeATE
from proxyci.tests.inputs import PROXIES, clean, refused, words

MODELS = {
    "effect": lambda df, **given: ProxyOutcomeATE.from_formula("A ~ x", df, **given),
    "classes": lambda df, **given: LatentClassModel.from_formula("~ x", df, **given),
    "trait": lambda df, **given: LatentTraitModel.from_formula("~ x", df, shape="normal", **given),
}


def result(column):
    return words(column, "negative", "positive")


def doubts(model, changes, **keywords):
    df = clean()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        MODELS[model](df.assign(**changes(df)), **{"proxies": PROXIES} | keywords).fit()
    return [str(one.message) for one in caught if one.category is LabelWarning]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("changes", "order_by", "remedy"),
    [
        (lambda d: {"W": 2 - d.W}, None, "-W"),
        (lambda d: {"W": 2 - d.W}, "W", "-W"),
        (lambda d: {}, "-W", "W"),
        (lambda d: {"W": 2 - d.W, "Z": 2 - d.Z, "V": result(d.V)}, None, "-W"),
        (lambda d: {"W": 1 - d.W, "Z": 1 - d.Z, "V": result(d.V)}, "Z", "-Z"),
        (lambda d: {"W": 2 - d.W, "Z": 2 - d.Z, "V": d.V == 1}, None, "-W"),
    ],
)
def test_contradiction_is_warned_of(model, changes, order_by, remedy):
    (text,) = doubts(model, changes, order_by=order_by)
    assert f"order_by={remedy!r}" in text


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("changes", "order_by"),
    [
        (lambda d: {"Z": 1 - d.Z}, None),
        (lambda d: {"Z": words(d.Z, "yes", "no")}, None),
        (lambda d: {"W": 1 - d.W}, "-W"),
        (lambda d: {name: 2 - d[name] for name in PROXIES}, "-W"),
        (lambda d: {"W": result(d.W), "Z": 1 - d.Z}, "W"),
    ],
)
def test_reverse_coding_that_is_declared_or_outvoted_is_not(model, changes, order_by):
    assert not doubts(model, changes, order_by=order_by)


def test_first_proxy_that_has_no_order_or_no_information():
    assert doubts("classes", lambda d: {"W": words(d.W, "well", "ill")})
    assert doubts("classes", lambda d: {"noise": d.index // 200}, proxies=["noise", *PROXIES])
    for groups in ("region", ["region"]):
        refused(
            "'region' is both a proxy and groups=", clean(), kind="latent", proxies=["region", *PROXIES], groups=groups
        )


def test_outside_truth_that_runs_against_the_proxies():
    def chart(values):
        return lambda d: {"chart": values(d).where(d.index % 2 == 0), "Z": result(d.Z)}

    assert doubts("effect", chart(lambda d: 2 - d.W), proxies=["Z"], validation="chart", support=(1, 2))
    assert not doubts("effect", chart(lambda d: d.W), proxies=["Z"], validation="chart")
    stated = {"W": {"sensitivity": 0.9, "specificity": 0.9}}
    assert doubts("effect", lambda d: {"W": 1 - d.W}, accuracy=stated)
