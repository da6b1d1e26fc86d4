"""Forest plots, read back from their artists and set against the results' tables and the frame."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from statsmodels.genmod import families

import proxyci
from proxyci import ProxyCIError, ProxyEquation, ProxyGLM, ProxyOutcomeATE, ProxyOutcomeCATE, pool
from proxyci.report.forest import forest
from proxyci.tests.onset import cohorts

matplotlib.use("Agg")

PROXIES, ENDS = ["W", "Z", "V"], ["estimate", "lower", "upper"]


def frame(n=900):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.integers(2, size=n), "old": rng.integers(2, size=n), "age": rng.uniform(20, 80, n)})
    df["pay"] = rng.choice(["under $5 or $6", "more", "none"], n, p=[0.5, 0.3, 0.2])
    df["A"], df["k"] = 1 * (rng.random(n) < expit(df.x - 0.5)), rng.integers(1, 4, n)
    df["arm"] = df.A * rng.integers(1, 3, n)
    y = rng.random(n) < 0.3 + 0.1 * df.x + df.A * (0.1 + 0.15 * df.old)
    df = df.assign(**{name: 1 * (rng.random(n) < np.where(y, 0.92, 0.06)) for name in PROXIES})
    return df.assign(chart=(1.0 * y).where(rng.random(n) < 0.4))


DF = frame()
IMPUTED = [DF.assign(old=DF.old.mask(DF.index < 40, value)) for value in (0, 1)]


def cate(df=DF, modifiers="~ old", formula="A ~ x", **keywords):
    return ProxyOutcomeCATE.from_formula(formula, df, proxies=PROXIES, modifiers=modifiers, **keywords).fit()


def ate(df=DF, formula="A ~ x", **keywords):
    return ProxyOutcomeATE.from_formula(formula, df, proxies=PROXIES, **keywords).fit()


def glm(df=DF, formula="Y ~ old + pay + age", **keywords):
    return ProxyGLM.from_formula(formula, df, hidden="Y", proxies=PROXIES, **keywords).fit()


def column(ax, header):
    """Read the cells that are aligned under a header, from the top."""
    (head,) = (text for text in ax.texts if text.get_text() == header)
    edge = head.get_window_extent().x1
    cells = [text for text in ax.texts if text is not head and abs(text.get_window_extent().x1 - edge) < 0.01]
    return [text.get_text() for text in sorted(cells, key=lambda text: text.get_position()[1]) if text.get_text()]


def counts(ax, header):
    return [int(cell.replace(",", "")) for cell in column(ax, header)]


def labels(ax):
    return [text.get_text().strip() for text in ax.get_yticklabels()]


def notes(ax):
    return " ".join(text.get_text().replace("\n", " ") for text in ax.texts)


def assert_shows(ax, table, level=95):
    """The printed numbers round the table's, and the marks stand at them, in the same rows."""
    expected = table[ENDS].to_numpy(dtype=float)
    cells = zip(column(ax, "Estimate"), column(ax, f"{level}% CI"), expected, strict=True)
    for estimate, interval, row in cells:
        for text, value in zip([estimate, *interval.strip("()").split(" to ")], row, strict=True):
            assert len(decimals := text.partition(".")[2]) >= 2
            assert text.replace("−", "-") == f"{value:.{len(decimals)}f}"
    points = {y: x for line in ax.lines if line.get_marker() in "so" for x, y in line.get_xydata()}
    drawn = {y: (points[y], low, high) for own in ax.collections for (low, y), (high, _) in own.get_segments()}
    drawn |= {xy[0, 1]: xy[[1, 0, 2], 0] for xy in (patch.get_xy() for patch in diamonds(ax))}
    assert_allclose([drawn[y] for y in sorted(drawn)], expected, atol=1e-5)
    printed = [text.get_position()[1] for text in ax.texts if text.get_text().startswith("(")]
    assert_allclose(printed, sorted(drawn))


def diamonds(ax):
    return [patch for patch in ax.patches if isinstance(patch, matplotlib.patches.Polygon)]


@pytest.mark.parametrize("measure", [None, "RR", "OR"])
def test_subgroups_with_counts_and_the_overall_effect(measure):
    res = cate(modifiers="~ pay * old", outcome="~ x + A * pay * old", freq_weights="k")
    whole = ate(outcome="~ x + A * pay * old", freq_weights="k").effects(0.1).loc[[measure or "RD"]]
    ax = res.plot_subgroups(0.1, measure=measure, xlim=(0.01, 100) if measure else None).axes[0]
    assert_shows(ax, pd.concat([res.effects(0.1).xs(measure or "RD", level=1), whole]), 90)
    sizes = DF.pivot_table("k", ["pay", "old"], "A", "sum")
    assert labels(ax) == [*(f"pay={pay}, old={old}" for pay, old in sizes.index), "Overall"]
    for arm in (0, 1):
        assert counts(ax, f"N, A = {arm}") == [*sizes[arm], sizes[arm].sum()]
    p = float(res.modification_test().pvalue)
    assert "p for interaction " + ("< 0.001" if p < 0.001 else f"= {p:.3f}") in notes(ax)
    assert ("on the difference scale" in notes(ax)) == bool(measure) == (ax.get_xscale() == "log")
    assert len(diamonds(ax)) == 1 and list(ax.lines[-1].get_xdata()) == [bool(measure)] * 2


@pytest.mark.parametrize("measure", [None, "RR"])
def test_each_of_three_arms_has_its_subgroups_and_its_overall_effect(measure):
    keywords = {"formula": "C(arm) ~ x", "outcome": "~ x + C(arm) * old"}
    res, whole = cate(**keywords), ate(**keywords).effects()
    ax, table, name = res.plot(measure=measure).axes[0], res.effects(), measure or "RD"
    rows = [[table.loc["old=0", a, name], table.loc["old=1", a, name], whole.loc[a, name]] for a in "12"]
    assert_shows(ax, pd.DataFrame(rows[0] + rows[1]))
    assert labels(ax)[3:6] == ["Overall", "arm: 2 vs 0", "old=0"]
    assert counts(ax, "N, arm = 2") == [*DF[DF.arm == 2].groupby("old").size(), (DF.arm == 2).sum()] * 2


def test_the_overall_effect_has_the_fits_learned_laws():
    built = {"proxies": PROXIES, "outcome": "~ x + A * old"}
    fitted = {"proxy_learner": LinearRegression(), "n_folds": 2}
    res = ProxyOutcomeCATE.from_formula("A ~ x", DF, modifiers="~ old", **built).fit(**fitted)
    whole = ProxyOutcomeATE.from_formula("A ~ x", DF, **built).fit(**fitted)
    assert_shows(res.plot_subgroups().axes[0], pd.concat([res.subgroups(), whole.effects().loc[["RD"]]]))


def test_a_projection_prints_both_effects_and_has_no_ratios():
    res = cate(modifiers="~ x + old")
    ax, own = res.plot_subgroups(overall=False).axes[0], res.lack_of_fit().table["own"]
    printed = [float(cell.replace("−", "-")) for cell in column(ax, "Estimate")]
    assert_allclose(printed, np.column_stack([res.subgroups()["estimate"], own]).ravel(), atol=0.005)
    with pytest.raises(ProxyCIError, match="not each subgroup's risks"):
        res.plot_subgroups(measure="RR")


def test_results_without_rows_say_what_is_missing():
    cate().save(file := io.BytesIO(), remove_data=True)
    res = proxyci.ConditionalResults.load(io.BytesIO(file.getvalue()))
    ax = res.plot_subgroups().axes[0]
    assert_shows(ax, res.subgroups())
    assert "N = 900" in notes(ax) and "remove_data()" in notes(ax)


def test_the_comparison_counts_what_each_estimator_has():
    df = DF.assign(V=DF.V.mask(DF.index < 50))
    res = ate(df, validation="chart")
    ax, table = res.plot_compare().axes[0], res.compare()
    assert_shows(ax, table)
    found, treated = dict(zip(labels(ax), counts(ax, "N, A = 1"), strict=True)), df[df.A == 1].count()
    assert [found[name] for name in ("checked rows alone", "naive: V", "naive: W")] == list(
        treated[["chart", "V", "W"]]
    )


def test_the_comparison_of_ratios():
    res = ate()
    ax = res.plot_compare(measure="OR").axes[0]
    points = dict(zip(labels(ax), ax.lines[0].get_xdata(), strict=True))
    naive = proxyci.ObservedOutcomeATE.from_formula("A ~ x", DF, outcome="W ~ A + x").fit()
    assert_allclose([points[res.method], points["naive: W"]], [r.effects().estimate["OR"] for r in (res, naive)], 1e-4)
    assert_shows(res.plot(measure="OR").axes[0], res.effects().loc[["OR"]])
    assert_shows(res.plot().axes[0], res.effects().loc[["RD"]])


def test_a_regressions_terms():
    res = glm(freq_weights="k")
    ax = res.plot().axes[0]
    assert_shows(ax, res.effects())
    assert (labels(ax), ax.get_xlabel()) == (list(res.params.index[1:]), "Odds ratio (log scale)")
    sizes = DF.groupby("pay").k.sum()
    assert counts(ax, "N") == [sizes["none"], sizes["under $5 or $6"], DF.k[DF.old == 1].sum(), DF.k.sum()]
    assert "1" in [text.get_text() for text in ax.get_xticklabels()]


def test_a_link_without_ratios_shows_coefficients():
    res = glm(formula="Y ~ old + A", family=families.Binomial(families.links.Probit()))
    ax = res.plot().axes[0]
    assert_shows(ax, pd.concat([res.params, res.conf_int()], axis=1).set_axis(ENDS, axis=1).iloc[1:])
    assert (ax.get_xscale(), ax.get_xlabel()) == ("linear", "Coefficient")


def test_a_hidden_regressor_has_no_count():
    assert counts(glm(formula="old ~ Y + x").plot().axes[0], "N") == [DF.x.sum()]


def test_pooled_results():
    res = pool(glm(df) for df in IMPUTED)
    ax = res.plot().axes[0]
    assert_shows(ax, res.effects())
    assert counts(ax, "N")[2] == np.mean([df.old.sum() for df in IMPUTED]) and "means over" in notes(ax)
    res, whole = (pool(fit(df, outcome="~ x + A * old") for df in IMPUTED) for fit in (cate, ate))
    ratios = [res.effects().xs("RR", level=1), whole.effects().loc[["RR"]]]
    assert_shows(res.plot_subgroups(measure="RR").axes[0], pd.concat(ratios))
    assert_shows(whole.plot(measure="RR").axes[0], ratios[1])


def test_an_equations_parameters():
    res = ProxyEquation(lambda b, d: d.Y - b[0], DF, hidden="Y", proxies=PROXIES, start={"prevalence": 0.5}).fit()
    assert_shows(res.plot().axes[0], pd.concat([res.params, res.conf_int()], axis=1).set_axis(ENDS, axis=1))


def test_a_cohort_counts_people():
    df = cohorts.Cohort().sample(600)
    res = cohorts.model(df).fit()
    ax = res.plot(measure="RR").axes[0]
    assert_shows(ax, res.effects().loc[["RR"]])
    assert counts(ax, "N, A = 1") == [df[df.A == 1].id.nunique()]
    assert_shows(res.plot().axes[0], res.effects().loc[["RD"]])
    assert_shows(res.plot_compare().axes[0], res.compare())
    assert_shows(res.latent.plot(xlim=(0.01, 100)).axes[0], res.latent.hazard_ratios())


def test_refusals():
    res = ate()
    for call, cause in [
        (lambda: res.plot(measure="rr"), "Choose from 'RD', 'RR', 'OR'"),
        (lambda: res.plot(above=2), "above= does not apply"),
        (lambda: res.plot(measure="RR", xlim=(0, 2)), "two positive numbers"),
        (lambda: glm().plot_compare(measure="RR"), "binary outcome"),
        (lambda: glm(formula="Y ~ 1").plot(), "but the intercept"),
    ]:
        with pytest.raises(ProxyCIError, match=cause):
            call()


def test_what_cannot_be_drawn_has_arrows_or_words():
    rows = [[1.5, 1, 2], [2, 0.5, np.inf], [np.nan] * 3, [1.2, np.nan, np.nan], [1e9, 1e-9, 1e27], [0, 0, 0.8]]
    ax = forest(pd.DataFrame(rows, list("abcdef"), ENDS), xlabel="Ratio", ratio=True).axes[0]
    arrows = {(line.get_marker(), line.get_ydata()[0]) for line in ax.lines if line.get_marker() in "<>"}
    assert arrows == {(">", 1), ("<", 4), (">", 4), ("<", 5)} and ax.get_xlim()[1] < 10
    assert column(ax, "95% CI")[1:4] == ["(0.50 to ∞)", "–", "no interval"]
    assert [text.get_position()[1] for text in ax.texts if text.get_text() == "not estimated"] == [2]


@pytest.mark.parametrize("n", [2, 40])
@pytest.mark.parametrize("layout", ["new", None, "constrained", "tight_layout"])
def test_no_text_overlaps_or_leaves_the_figure(n, layout):
    table = pd.DataFrame([[0.1, -0.2, 0.4]] * n, ["a label of $5 or $6 " * 4, *range(1, n)], ENDS)
    ax = (
        None
        if layout == "new"
        else Figure((7, 3 + n / 6), layout=layout if layout == "constrained" else None).subplots()
    )
    figure = forest(table, xlabel="Effect", counts=pd.DataFrame({"N": [1234] * n}), notes=["A note."], ax=ax)
    canvas = FigureCanvasAgg(figure)
    if layout == "tight_layout":
        figure.tight_layout()
    canvas.draw()
    (ax,) = figure.axes
    boxes = [text.get_window_extent() for text in [*ax.texts, *ax.get_yticklabels(), ax.xaxis.label] if text.get_text()]
    assert len(boxes) == 4 * n + 5
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert all(box.count_overlaps([*boxes, ax.bbox]) == 1 for box in boxes)


def test_a_shared_axis_holds_both_plots():
    first, second = Figure().subplots(2, sharex=True)
    forest(pd.DataFrame([[5, 4, 6]], ["a"], ENDS), xlabel="Effect", ax=first)
    forest(pd.DataFrame([[-1, -2, 0]], ["b"], ENDS), xlabel="Effect", ax=second)
    assert first.get_xlim()[0] < -2 and first.get_xlim()[1] > 6


def test_long_names_are_not_broken_and_leave_the_row_its_height():
    from proxyci.report.forest import forest

    table = pd.DataFrame({"estimate": [1.0], "lower": [0.5], "upper": [1.5]})
    counts, heights = pd.DataFrame({"N, treatment_group = placebo": [9]}), []
    for xlabel in ("Short", "A label of many words " * 6):
        (ax,) = (figure := forest(table, xlabel=xlabel, counts=counts)).axes
        figure.canvas.draw()
        heights.append(ax.bbox.height)
    assert "N, treatment_group\n= placebo" in [text.get_text() for text in ax.texts]
    assert heights[1] == pytest.approx(heights[0], rel=0.25)
