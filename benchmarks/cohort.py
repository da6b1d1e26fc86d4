"""A hidden event at six visits: its risks, with either working model wrong, and its checks."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.cells import Caught, Cell, Cells, Replicate, Row, counting, evidence, figures, name_of, watching
from benchmarks.confounders import ROWS, with_spread
from proxyci import ProxyCIError
from proxyci.simulation import runner
from proxyci.tests.onset.cohorts import STATED, WRONG, Cohort, model, targets

TESTING: dict[str, tuple[Cohort, dict[str, Any]]] = {
    "one test": (Cohort(), {}),
    "three tests": (Cohort(), {"proxies": "WZV"}),
    "stops, stated accuracy": (Cohort(stop=True), {"accuracy": STATED}),
}


def _estimates(estimators: dict[str, dict[str, Any]], data: pd.DataFrame, caught: Caught) -> Replicate:
    found, warned = {}, {}
    for name, keywords in estimators.items():
        caught.clear()
        try:
            results = model(data, **keywords).fit("likelihood" if name == "likelihood" else None)
        except ProxyCIError:
            continue
        warned[name] = bool(caught)
        if name == "Kaplan-Meier":
            results._estimate = results._naive(0)
        found |= {f"{name}: {target}": figures(row) for target, row in targets(results).iterrows()}
    return Replicate(found, warned)


def _rows(labels: Row, design: Cohort, names: list[str], replicates: list[Replicate]) -> list[Row]:
    rows = []
    for target, truth in design.truth.items():
        for name in names:
            lines = [
                [*one.estimates.get(f"{name}: {target}", [np.nan] * 4), one.findings.get(name, np.nan)]
                for one in replicates
            ]
            summary = runner.summarise(np.array(lines, dtype=float), truth, ROWS)
            rows.append({**labels, "of": target, "estimator": name, **with_spread(summary)})
    return rows


def _cell(labels: Row, design: Cohort, estimators: dict[str, dict[str, Any]]) -> Cell:
    replicate = partial(watching, design.sample, partial(_estimates, estimators), ROWS, True)
    return Cell(name_of(labels), replicate, partial(_rows, labels, design, list(estimators)))


def cohort() -> Cells:
    """The control risk, the difference and the time free, in 3,000 people."""
    for testing, (design, keywords) in TESTING.items():
        others = ["Kaplan-Meier"] * (testing == "one test")
        yield _cell({"testing": testing, "wrong": "neither"}, design, dict.fromkeys(["pooled", *others], keywords))
        wrong = dict.fromkeys(["pooled", "likelihood"], keywords | {"hazard": WRONG})
        yield _cell({"testing": testing, "wrong": "hazard"}, design, wrong)
    yield _cell({"testing": "one test", "wrong": "treatment"}, Cohort(), {"pooled": {"formula": "A ~ c1 + c2"}})


def cohort_drop_out() -> Cells:
    """People leave because of a symptom that follows the treatment."""
    for kind in ("fixed", "changing"):
        estimators = {"auxiliary": {"auxiliary": ["symptom"]}, "symptom ignored": {}}
        yield _cell({"symptom": kind}, Cohort(sick_leave=kind), estimators)


def _verdicts(keywords: dict[str, Any], data: pd.DataFrame, _: Caught) -> Replicate:
    results = model(data, **keywords).fit()
    checks = results.diagnostics()
    found = {
        name: checks[name].status == "problem" if name in checks and checks[name].status != "not testable" else None
        for name in ("lasting", "clearing", "dependence", "arms", "accuracy", "hazard")
    }
    return Replicate(evidence(results, checks), found | {"any": bool(checks.problems)})


def cohort_checks() -> Cells:
    """The share of studies in which each check reports a problem."""
    cases = {f"sound, {name}": pair for name, pair in TESTING.items()} | {
        "sound, stated accuracy": (Cohort(), {"accuracy": STATED}),
        "wrong hazard": (Cohort(), {"hazard": WRONG}),
        "lasting errors": (Cohort(tilt=1.5), {}),
        "a tenth clear at each visit": (Cohort(clears=0.1), {}),
    }
    for case, (design, keywords) in cases.items():
        yield counting({"study": case}, design.sample, partial(_verdicts, keywords), ROWS)
