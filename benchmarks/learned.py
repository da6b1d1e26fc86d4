"""Learned laws of the proxies: where some cases are hard for all of them, where none is, and on real errors."""

from __future__ import annotations

from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from benchmarks.cells import Caught, Cell, Cells, Replicate, Row, figures, name_of, parameter, share, watching
from benchmarks.truth import DATA
from proxyci import ObservedOutcomeATE, ProxyOutcomeATE
from proxyci.diagnostics.check import LEVEL
from proxyci.laws.classes.learned.pseudo_outcomes import PseudoOutcomes
from proxyci.simulation import runner
from proxyci.tests.hard_cases import EFFECT, FORMULA, TESTS, hard_cases, true_omega

_STAND_IN = 3000
_COVARIATES = "~ age + C(race) + college"
REAL = {
    "obesity": (
        "nhanes_obesity",
        f"female {_COVARIATES}",
        "obese",
        "self_obese told_overweight feels_overweight big_waist",
    ),
    "smoking": ("nhanes_smoking", f"female {_COVARIATES}", "cotinine_high", "says_smokes home_smoker cadmium_high"),
    "ecg": ("ecg", "age60 ~ male", "gold_any", "cardio_any emerg_any student_any"),
    "mammography": ("mammography", "enriched ~ digital", "cancer", "reader1 reader2 reader3 reader4 reader5"),
    "wilms": ("wilms", "age2plus ~ study4", "central_uh", "local_uh relapse stage34"),
}
"""Each set's file, formula, reference standard and proxies."""


def _estimates(learner: Any, em: bool, data: pd.DataFrame, caught: Caught) -> Replicate:
    """With ``em``, a row's posterior takes the place of the other proxies' unbiased indicator."""
    model = ProxyOutcomeATE.from_formula(FORMULA, data, proxies=TESTS)
    indicator = (lambda self, without: self.posterior[None]) if em else PseudoOutcomes.indicator
    with mock.patch.object(PseudoOutcomes, "indicator", indicator):
        fits = {"learned by EM" if em else "learned": (results := model.fit(proxy_learner=learner, n_folds=2))}
    findings = {"warned": bool(caught), "better": bool(results._learned.pvalue < LEVEL)}
    fits |= {"default": model.fit(), "true rates": model.fit(omega=true_omega(data))}
    return Replicate({name: figures(parameter(own)) for name, own in fits.items()}, findings)


def _rows(labels: Row, n: int, replicates: list[Replicate]) -> list[Row]:
    rows, limit = [], np.array([one.estimates["true rates"][0] for one in replicates])
    for name in list(replicates[0].estimates)[: 1 if "learned by EM" in replicates[0].estimates else 3]:
        lines = np.array(
            [[*one.estimates[name], one.findings["warned"] * name.startswith("learned")] for one in replicates]
        )
        summary, gaps = runner.summarise(lines, EFFECT, n), lines[:, 0] - limit
        rows.append(
            labels
            | {
                "estimator": name,
                "bias": "{bias:.4f} ({bias_mcse:.4f})".format_map(summary),
                "from true rates": f"{gaps.mean():.4f} ({gaps.std() / np.sqrt(len(gaps)):.4f})"
                * (name != "true rates"),
                "SD": f"{np.sqrt(summary['n_var'] / n):.4f}",
                "SE": f"{np.sqrt(summary['n_se2'] / n):.4f}",
                "coverage": "{coverage:.3f}".format_map(summary),
                "better": share([one.findings["better"] for one in replicates]) * name.startswith("learned"),
                "warned": summary["warned"],
                "failed": "{failed}/{replicates}".format_map(summary),
            }
        )
    return rows


def _cell(hard: bool, n: int, em: bool = False) -> Cell:
    labels, sample = {"hard cases": "treated" if hard else "none", "n": n}, partial(hard_cases, hard=hard)
    own, stand_in = (
        partial(watching, sample, partial(_estimates, learner, em), size, True)
        for learner, size in ((HistGradientBoostingRegressor(), n), (LinearRegression(), _STAND_IN))
    )
    return Cell(name_of(labels, *["EM"] * em), own, partial(_rows, labels, n), stand_in, steady=False)


def learned() -> Cells:
    """Boosted trees in two folds, with 50,000 rows."""
    yield from (_cell(hard, 50_000) for hard in (True, False))


def learned_sizes() -> Cells:
    """The same in a smaller study and a larger one, and with EM in place of the pseudo-outcome."""
    yield from (_cell(False, 10_000), _cell(True, 10_000), _cell(True, 200_000), _cell(True, 50_000, em=True))


def _real(name: str, learner: Any, seed: int, number: int) -> Replicate:
    file, formula, reference, proxies = REAL[name]

    def look(data: pd.DataFrame, _: Caught) -> Replicate:
        clusters = {"groups": "case"} if "case" in data else {}
        model = ProxyOutcomeATE.from_formula(formula, data, proxies=proxies.split(), **clusters)
        fits = {
            "reference": ObservedOutcomeATE.from_formula(formula, data, outcome=reference, **clusters).fit(),
            "default": model.fit(),
            "learned": (results := model.fit(proxy_learner=learner)),
        }
        return Replicate(
            {key: figures(parameter(own)) for key, own in fits.items()},
            {"better": bool(results._learned.pvalue < LEVEL)},
        )

    return watching(lambda *_: pd.read_csv(DATA / "truth" / f"{file}.csv"), look, 0, False, seed, number)


def _real_rows(name: str, replicates: list[Replicate]) -> list[Row]:
    shown = {key: f"{value:.3f} ({se:.3f})" for key, (value, se, *_) in replicates[0].estimates.items()}
    return [{"set": name, "replicates": 1, **shown, "better": "yes" if replicates[0].findings["better"] else "no"}]


def learned_real() -> Cells:
    """Five sets with a reference standard, each with its own covariates. Boosted trees in five folds."""
    for name in REAL:
        own, stand_in = (
            partial(_real, name, learner) for learner in (HistGradientBoostingRegressor(), LinearRegression())
        )
        yield Cell(name, own, partial(_real_rows, name), stand_in, steady=False)
