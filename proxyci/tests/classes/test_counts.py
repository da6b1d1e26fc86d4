"""Rows of markers with counts are their expanded rows: in bins, trends, thresholds, bases and bridges."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from proxyci import ProxyOutcomeATE

pytestmark = pytest.mark.filterwarnings("ignore:The data reject a normal law", "ignore:.*has a pile")
MARKERS = ["W", "Z", "V"]


def table(n=450, shift=0.0, base=-0.7, gap=2.2):
    """Draw rows whose counts go with the covariate and the markers, so that a mean of the rows is far off."""
    rng = np.random.default_rng(0)
    c, a = rng.normal(size=n), rng.integers(2, size=n)
    y = rng.random(n) < expit(base + 0.6 * a + 0.4 * c)
    data = pd.DataFrame({"A": a, "C": c, **dict(zip(MARKERS, gap * y + rng.normal(size=(3, n)), strict=True))})
    data["n"] = 1 + rng.poisson(0.5 + 2 * (data.C > 0) + (data.W > 1))
    return data.assign(W=data.W + shift * c)


def screened():
    data = table()
    return data.assign(V=data.V.where(data.W > 0.6))


def graded():
    return table().assign(W=lambda d: np.digitize(d.W, [0, 1, 2]))


CASES = {
    "bins": (table, {}, {}),
    "ties": (lambda: table().assign(W=lambda d: d.W.clip(lower=0)), {}, {}),
    "rare class": (lambda: table(700, base=-3.8, gap=3.0), {}, {"nuisance": "joint"}),
    "threshold": (screened, {}, {}),
    "trend": (lambda: table(shift=1.5), {"measurement": {"W": "~ C"}}, {}),
    "slopes": (lambda: table(shift=0.1), {"measurement": {"W": "~ C"}}, {"method": "pooled"}),
    "normal": (table, {"families": "gaussian"}, {"cov_type": "stacked"}),
    "spline": (table, {"families": "gaussian"}, {"method": "majority", "basis": "spline"}),
    "basis by row": (graded, {"measurement": {"W": "~ C"}}, {"method": "majority"}),
    "normal basis by row": (
        lambda: table(shift=0.5),
        {"families": "gaussian", "measurement": {"W": "~ C"}},
        {"method": "majority", "n_basis": 3, "cov_type": "stacked"},
    ),
    "weights": (lambda: table().assign(w=lambda d: 1 + (d.Z > 0)), {"weights": "w"}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_markers_with_counts_equal_their_rows(case):
    make, keywords, options = CASES[case]
    data = make()
    counted, rows = (
        ProxyOutcomeATE.from_formula("A ~ C", some, proxies=MARKERS, freq_weights=counts, **keywords).fit(**options)
        for some, counts in ((data, "n"), (data.loc[data.index.repeat(data.n)], None))
    )
    assert_allclose(counted.latent.llf, rows.latent.llf, atol=1e-3)
    assert (np.abs(counted.params - rows.params) < 1e-4 * rows.bse).all()
    assert_allclose(counted.bse, rows.bse, rtol=1e-4)
    assert len(counted.notes) == len(rows.notes)
