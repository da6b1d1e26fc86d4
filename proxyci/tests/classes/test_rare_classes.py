"""A rare class seen through binned markers must keep its size."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from proxyci import ProxyOutcomeATE, WeakProxyWarning

TOP, BOTTOM, MIDDLE, TWO = (0, -1, -4), (-4, 0, -0.5), (0, -4, -1), (0, -4.5)
MARKERS = ["X0", "X1", "X2"]


def draw(logits, n, gap, seed):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=n)
    a = 1 * (rng.random(n) < expit(0.5 * c))
    chances = softmax([base + (j > 0) * (0.7 * a + 0.5 * c) for j, base in enumerate(logits)], axis=0)
    y = (chances.cumsum(axis=0)[:-1] < rng.random(n)).sum(axis=0)
    return pd.DataFrame({"C": c, "A": a, "Y": y, **{name: gap * y + rng.normal(size=n) for name in MARKERS}})


def fit(data, classes, method="efficient", proxies=MARKERS, seed=0, **keywords):
    model = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=proxies, support=tuple(range(classes)), **keywords)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(method, seed=seed)


def inflation(res, data, rare):
    """The estimated share of the class, in the arms that the rows were in, over its share of the sample."""
    by_arm = res.distribution()["estimate"].to_numpy().reshape(2, -1)[:, rare]
    return by_arm @ [1 - data.A.mean(), data.A.mean()] / data.Y.eq(rare).mean()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("logits", "n", "gap", "method"),
    [
        (TOP, 2000, 2.0, "pooled"),
        (BOTTOM, 2000, 2.0, "likelihood"),
        (MIDDLE, 2000, 2.5, "likelihood"),
        (TWO, 2000, 2.0, "pooled"),
    ],
    ids=["top", "bottom", "middle", "two classes"],
)
def test_a_rare_class_keeps_its_size(logits, n, gap, method):
    samples = [draw(logits, n, gap, seed) for seed in range(3)]
    ratios = [inflation(fit(data, len(logits), method), data, np.argmin(logits)) for data in samples]
    assert np.mean(ratios) == pytest.approx(1, abs=0.3)


def test_a_measurement_model_keeps_the_size_too():
    samples = [draw(TWO, 2000, 2.0, seed) for seed in range(3)]
    ratios = [inflation(fit(data, 2, "likelihood", measurement={"X2": "~ C"}), data, 1) for data in samples]
    assert np.mean(ratios) == pytest.approx(1, abs=0.3)


def test_the_order_of_rows_and_proxies_and_the_seed_do_not_matter():
    data = draw(TOP, 2000, 2.0, 0)
    other = fit(data.sample(frac=1, random_state=0), 3, proxies=MARKERS[::-1], seed=1)
    np.testing.assert_allclose(other.params, fit(data, 3).params, atol=1e-6)


def test_a_class_that_the_data_cannot_show_is_warned_of():
    model = ProxyOutcomeATE.from_formula("A ~ C", draw((0, -7, -1), 1000, 2.0, 0), proxies=MARKERS, support=(0, 1, 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit()
    assert any(w.category is WeakProxyWarning and "do not clearly show 3 classes" in str(w.message) for w in caught)


def test_the_error_of_a_rare_classs_law_is_counted():
    data = draw(TWO, 2000, 2.0, 0)
    model = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=MARKERS, support=(0, 1))
    assert model.fit().bse["POM0"] > 1.05 * model.fit(cov_type="influence").bse["POM0"]
    assert fit(draw((0, -1), 1000, 2.0, 0), 2).cov_type == "influence"


def test_a_rare_class_with_an_admixture_does_not_pass_for_a_common_one():
    # In this sample the pilot's coarse bins make the class four times its size, and just over a tenth.
    data = draw((0, -4.3), 2000, 2.0, [5, 0])
    assert fit(data, 2, "likelihood").latent.class_shares[1] < 2.5 * data.Y.mean()
