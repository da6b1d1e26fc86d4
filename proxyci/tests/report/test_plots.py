"""What the plots draw, read back from their artists."""

import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

from proxyci.exceptions import ProxyCIError
from proxyci.report import plots
from proxyci.report.forest import forest

matplotlib.use("Agg")

ODD = r"_a $\no$"  # hidden from legends by default, and not valid mathtext
NAN = np.nan


def intervals(index, estimate):
    estimate = np.array(estimate)
    return pd.DataFrame({"estimate": estimate, "lower": estimate - 0.1, "upper": estimate + 0.2}, index)


def laws(*sizes):
    rng = np.random.default_rng(0)
    return {
        f"{ODD}{k}": pd.DataFrame(rng.dirichlet(np.ones(size), 2).T, [f"{ODD}{i}" for i in range(size)], [ODD, "yes"])
        for k, size in enumerate(sizes)
    }


ARMS = pd.MultiIndex.from_product([["z", ODD], ["low", ODD]])
CHANCES = pd.DataFrame({"control": [0.89, 0.69, 0.69, 0.09], ODD: [0.11, 0.31, 0.31, 0.91]})
PLOTS = {
    "forest": lambda **k: forest(intervals([ODD, "b", "c"], [0.3, NAN, -0.2]), xlabel=ODD, **k),
    "laws": lambda **k: plots.proxy_laws(laws(2, 3, 4), **k),
    "overlap": lambda **k: plots.overlap(CHANCES, np.array([0, 0, 1, 1]), np.array([3, 1, 1, 4]), **k),
    "balance": lambda **k: plots.balance(
        pd.DataFrame({"unweighted": [0.4, -0.3], "weighted": [0.02, NAN]}, [ODD, "age"]), **k
    ),
    "densities": lambda **k: plots.densities(CHANCES, xlabel=ODD, **k),
    "distributions": lambda **k: plots.distributions(intervals(ARMS, [1.1, -0.1, 0.6, 0.4]), **k),
    "sensitivity": lambda **k: plots.sensitivity_curve(
        intervals([0.2, 0.0, 0.4], [0.1, 0.3, NAN]), pair=(ODD, "b"), ylabel=ODD, **k
    ),
}


def texts(artists):
    return [artist.get_text() for artist in artists]


def heights(ax):
    return [[bar.get_height() for bar in bars] for bars in ax.containers]


@pytest.mark.parametrize("name", PLOTS)
def test_draws_users_text_as_it_is_and_changes_no_setting(name):
    settings = dict(matplotlib.rcParams)
    figure = PLOTS[name]()
    figure.canvas.draw()
    assert any(ODD in text for text in texts(figure.findobj(Text)))
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize("name", PLOTS)
def test_draws_on_the_axes_given(name):
    figure = Figure()
    ax, other = figure.subfigures(1, 2)[0].subplots(2)
    assert PLOTS[name](ax=ax) is figure
    assert ax.has_data() and not other.has_data() and not plt.get_fignums()
    with pytest.raises(ProxyCIError, match="ax="):
        PLOTS[name](ax=figure)


def test_proxy_laws_in_panels():
    given = laws(2, 3, 30)
    figure = plots.proxy_laws(given)
    assert texts(figure.legends[0].get_texts()) == [ODD, "yes"]
    own = Figure().subplots(2, 2)
    plots.proxy_laws(given, ax=own)
    for panels in (figure.axes, own.ravel()[:3]):
        for ax, (name, law) in zip(panels, given.items(), strict=True):
            assert_allclose(heights(ax), law.T)
            assert (ax.get_title(), texts(ax.get_xticklabels())) == (name, list(law.index))
    with pytest.raises(ProxyCIError, match="2 axes for 3 proxies"):
        plots.proxy_laws(given, ax=own[0])


def test_proxy_laws_side_by_side():
    given, ax = laws(2, 3, 2), plt.subplots()[1]
    plots.proxy_laws(given, ax=ax).canvas.draw()
    assert_allclose(heights(ax), pd.concat(given).T)
    assert list(ax.get_xticks()) == [0, 1, 3, 4, 5, 7, 8]
    assert texts(ax.texts) == list(given)


def test_overlap_weights_each_arm():
    ax = PLOTS["overlap"]().axes[0]
    treated, control = (patch.get_data().values for patch in ax.patches)
    assert_allclose(treated[[12, 36]], [0.2, 0.8])
    assert_allclose(control[[4, 12]], [-0.75, -0.25])
    assert texts(ax.get_legend().get_texts()) == [ODD, "control"]


def test_overlap_of_three_arms():
    chances = pd.DataFrame(np.random.default_rng(1).dirichlet([2, 2, 2], 30), columns=["a", "b", "c"])
    ax = plots.overlap(chances, np.arange(30) % 3, np.ones(30)).axes[0]
    assert_allclose([patch.get_data().values.sum() for patch in ax.patches], [1, -1] * 3)
    assert texts(ax.get_legend().get_texts()) == ["a", "b", "c"]


def test_balance():
    ax = PLOTS["balance"]().axes[0]
    assert_allclose([line.get_xdata() for line in ax.lines[:2]], [[0.4, -0.3], [0.02, NAN]])
    assert texts(ax.get_legend().get_texts())[:2] == ["Before weighting", "After weighting"]


def test_distributions_are_not_clipped_or_reordered():
    ax = PLOTS["distributions"]().axes[0]
    assert_allclose(heights(ax), [[1.1, -0.1], [0.6, 0.4]])
    assert ax.get_ylim()[0] < -0.2 and ax.get_ylim()[1] > 1.3
    assert texts(ax.get_legend().get_texts()) == ["z", ODD]
    assert texts(ax.get_xticklabels()) == ["low", ODD]


def test_sensitivity_curve_is_sorted_and_marks_gaps():
    ax = PLOTS["sensitivity"]().axes[0]
    assert_allclose(ax.lines[0].get_xydata(), [[0, 0.3], [0.2, 0.1], [0.4, NAN]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [0, 0.5])
    assert list(ax.lines[-1].get_xdata()) == [0.4] and ax.get_xlim()[1] >= 0.4


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for plot in PLOTS.values():
        with pytest.raises(ProxyCIError, match="'plot' extra"):
            plot()


def test_importing_loads_no_matplotlib():
    code = "import sys, proxyci.report.plots; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[3], check=True)
