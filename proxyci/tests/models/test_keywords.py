"""Every keyword acts, is refused, or gets a note. A column has one role, under any name."""

import inspect
import re

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from proxyci import LatentTraitModel, ProxyCIError
from proxyci.tests.scenarios import CALLS, MARKERS, MEASURES, TESTS, classes, quantity, study

DF = study(700, 1).assign(e=lambda d: 0.4 + 0.2 * d.x0.rank(pct=True), screen=lambda d: d.Y.where(d.W == 1))
DF["floored"] = DF.Wt.clip(lower=-0.5)
NAMES = ["efficient", "majority", "pooled", "likelihood", "adaptive", "validated"]
NAMES += ["anchor", "median", "mimic", "observed"]
FITS = {name: CALLS[name] for name in [*NAMES, "checked and pooled", "stated accuracy", "checked quantity"]} | {
    "one checked proxy": classes(proxies=["W"], validation="chart"),
    "a screen": classes(proxies=["W"], validation="screen"),
    "gaussian": classes("likelihood", MARKERS, families="gaussian"),
    "own omega": classes(options={"omega": DF.W}),
    "own omega and learner": classes(options={"omega": DF.W, "outcome_learner": LinearRegression(), "folds": DF.g}),
    "censored anchor": quantity(proxies=["floored", "Zt", "Vt"], anchor="floored"),
    "whole anchor": quantity(anchor="Wt"),
    "bootstrap": classes(options={"cov_type": "bootstrap", "n_boot": 2}),
    "latent classes": CALLS["latent classes"],
    "latent trait": CALLS["latent trait"],
}
# What these do is not a matter of the method, and other tests show it.
ELSEWHERE = {"formula", "data", "proxies", "support", "support_by", "reference", "eval_env", "missing", "subset"}
ELSEWHERE |= {"n_classes", "outcome_type", "freq_weights", "replicate_weights", "replicate_type", "replicate_kwds"}
ELSEWHERE |= {"method", "cov_type", "cov_kwds", "omega", "propensity_learner", "outcome_learner", "validation_learner"}
ELSEWHERE |= {"proxy_learner", "seed", "n_jobs", "progress"}
# A search that has found its maximum is not moved by these, so they may be silent wherever the estimate rests on a law.
SEARCH = {"n_starts", "max_iter"}
BESIDE_THE_LAW = {
    "validated",
    "one checked proxy",
    "a screen",
    "checked quantity",
    "whole anchor",
    "own omega and learner",
}


def changes(call):
    """Give a value other than the default, for every keyword of ``from_formula`` and then of ``fit``."""
    last = call.keywords.get("proxies", ["W"])[-1]
    continuous = "support" in call.keywords or call.model is LatentTraitModel
    built = {
        "accuracy": {"W": {"sensitivity": 0.8}},
        "auxiliary": "times",
        "dependence": True,
        "equal_loadings": True,
        "measurement": {last: "~ x0"},
        "families": {last: "binned" if last[-1] == "t" else "gaussian"},
        "order_by": "-" + last,
        "functional": "median",
        "labelling": "value",
        "anchor": last,
        "shape": "normal",
        "validation": "assay" if continuous else "chart",
        "validation_prob": "chance",
        "lonely_psu": "adjust",
        "outcome": "~ A * x0",
        "fpc": 0.5,
        "case_control": "W",
        "case_prevalence": 0.1,
        "weights": "w",
        "groups": "psu",
        "strata": "stratum",
    }
    fitted = {"n_boot": 3, "n_folds": 2, "n_repeats": 2, "folds": DF.g, "propensity": DF.e, "clip": 0.499}
    fitted |= {"basis": "spline", "n_basis": 3, "nuisance": "two-step", "n_starts": 3, "penalty": 20, "bins": 3}
    return built, fitted | {"max_iter": 2, "start_params": [0, 0], "prior_sd": 2.0}


@pytest.mark.parametrize("name", FITS)
def test_every_keyword_acts_or_is_refused_or_noted(name):
    call = FITS[name]
    base, (built, fitted) = call.fit(DF), changes(call)
    known = {*inspect.signature(call.model.from_formula).parameters, *inspect.signature(call.model.fit).parameters}
    assert known - {"self"} - ELSEWHERE <= built.keys() | fitted.keys()
    silent, belied, tried = [], [], 0
    for keyword in sorted((built.keys() | fitted.keys()) & known - call.keywords.keys() - call.options.keys()):
        given = {"keywords": {keyword: built[keyword]}} if keyword in built else {keyword: fitted[keyword]}
        if keyword == "nuisance" and "n_boot" in known:  # under which some methods default to the bootstrap
            given["n_boot"] = 2
        try:
            res, tried = call.fit(DF, **given), tried + 1
        except ProxyCIError:
            continue
        same = np.allclose([res.params, res.bse], [base.params, base.bse], rtol=0, atol=1e-6 * base.bse.min())
        new = [note for note in res.notes if note not in base.notes and (keyword == "n_boot" or "n_boot=" not in note)]
        denied = any(re.match(f"{keyword}= does not reach", note) for note in new)
        silent += [keyword] * (same and not new and not (keyword in SEARCH and name not in BESIDE_THE_LAW))
        belied += [keyword] * (denied and not same)
    assert (silent, belied) == ([], [])
    assert tried >= 8
    assert not [note for note in base.notes if "reach this estimate" in note and "shape=" not in note]


def test_a_note_says_what_a_keyword_does_reach_and_the_summary_agrees():
    accuracy = {"W": {"sensitivity": 0.6}}
    res = CALLS["validated"].fit(DF, keywords={"accuracy": accuracy}, penalty=5)
    assert res.notes[-1] == (
        "accuracy= and penalty= do not reach this estimate: it rests on the checked rows, and the proxies' model "
        "serves only res.latent, compare() and the checks."
    )
    assert res.latent.accuracy().loc[("W", "sensitivity"), "estimate"] == pytest.approx(0.6)
    assert "0.6 (exact), for the latent class model only" in " ".join(str(res.summary(checks=False)).split())


@pytest.mark.parametrize(
    ("call", "options", "keyword"),
    [
        (classes(), {"n_boot": 500}, "n_boot"),
        (CALLS["replicates"], {"cov_type": "bootstrap", "n_boot": 50}, "n_boot"),
        (classes("likelihood"), {"nuisance": "joint"}, "nuisance"),
        (CALLS["stated accuracy"], {"nuisance": "joint"}, "nuisance"),
        (quantity(), {"nuisance": "joint"}, "nuisance"),
        (classes(), {"nuisance": "eigen", "n_starts": 3}, "n_starts"),
        (classes("majority", MARKERS), {"n_basis": 4}, "n_basis"),
    ],
)
def test_keywords_that_another_makes_idle(call, options, keyword):
    assert call.fit(DF, **options).notes[-1].startswith(f"{keyword}= does not reach this estimate")


COPIES = DF.assign(
    arm=np.where(DF.A, "drug", "none"),
    a=DF.A,
    flipped=1 - DF.A,
    seen=DF.A.where(DF.chart.notna()),
    w_again=DF.W,
    grade=DF.Wi.map({0: "b", 1: "d", 2: "a", 3: "c"}),
    logged=np.exp(DF.Wt),
    size=np.exp(DF["T"]),
    truth=DF.Y,
)


@pytest.mark.parametrize(
    ("call", "terms", "message"),
    [
        (classes(validation="A"), [], "'A' is both the validation column and the treatment"),
        (quantity(validation="A"), [], "'A' is both the validation column and the treatment"),
        (classes(validation="flipped"), [], "validation column 'flipped' and the treatment 'A' are identical"),
        (classes(validation="seen"), [], "validation column 'seen' and the treatment 'A' are identical"),
        (classes(validation="w_again"), [], "validation column 'w_again' and the proxy 'W' are identical"),
        (classes(validation="chart"), ["C(truth)"], "validation column 'chart' and the covariate .* are identical"),
        (classes(outcome="~ arm + A + x0"), [], "treatment 'A' and the covariate 'arm' are identical"),
        (classes(measurement={"V": "~ a"}), [], "treatment 'A' and the covariate 'a' are identical"),
        (classes(proxies=["Wi", "Z", "V"]), ["grade"], "proxy 'Wi' and the covariate 'grade' are identical"),
        (quantity(proxies=MEASURES), ["logged"], "proxy 'Wt' and the covariate 'logged' are identical"),
        (classes(groups="A"), [], "'A' is both the treatment and the clusters"),
        (classes(groups="w_again"), [], "proxy 'W' and the clusters 'w_again' are identical"),
        (classes(support={0: (0, 1), 1: (0, 1)}, support_by="w_again"), [], "proxy 'W' and support_by 'w_again'"),
    ],
)
@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
def test_a_copy_cannot_take_a_second_role(call, terms, message):
    for rows in (COPIES, COPIES.sort_values(["W", "A", "Wi"])):
        with pytest.raises(ProxyCIError, match=message):
            call.build(rows, ["x0", *terms])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"outcome": "flipped"}, "outcome 'flipped' and the treatment 'A' are identical"),
        ({"outcome": "size", "weights": "size"}, "'size' is both the outcome and the weights"),
        ({"outcome": "times", "freq_weights": "times"}, "'times' is both the outcome and the frequencies"),
    ],
)
def test_nor_can_an_observed_outcome(keywords, message):
    with pytest.raises(ProxyCIError, match=message):
        CALLS["observed"].build(COPIES, ["x0"], **keywords)


def test_roles_that_go_together_are_let_be():
    """A test that agrees with every check, a sample drawn on a test, and clusters that are numbered within pairs."""
    df = COPIES.assign(W=DF.Y, drawn=np.where(DF.Z, 1.0, 5.0), pair=DF.index // 20)
    for keywords in ({"validation": "chart"}, {"weights": "drawn"}, {"groups": "A", "strata": "pair"}):
        assert classes(proxies=TESTS, **keywords).fit(df, ["x0"]).nobs == len(df)
