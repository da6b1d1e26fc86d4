"""Time whole fits beside StepMix's, at scale, and the import. Run it on an idle machine."""

from __future__ import annotations

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

from benchmarks.tables import publish
from proxyci import (
    LatentOnsetModel,
    ProxyConfounderATE,
    ProxyEquation,
    ProxyGLM,
    ProxyOutcomeATE,
    ProxyOutcomeDose,
    ProxyOutcomeRisk,
    ProxyTreatmentATE,
)
from proxyci.simulation import DESIGNS, TRAIT_DESIGNS
from proxyci.tests.hard_cases import FORMULA, hard_cases
from proxyci.tests.multisite import multisite

Rows = Iterator[dict[str, Any]]
THREE = ["W", "Z", "V"]


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """Return the least of several times, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def _ours(name: str, data: pd.DataFrame, formula: str = "A ~ C", **keywords: Any) -> Any:
    results = DESIGNS[name].model(data, formula, **keywords).fit()
    assert results.converged and np.isfinite(results.bse).all()
    return results


def _stepmix(name: str, data: pd.DataFrame, starts: int) -> Any:
    from stepmix.stepmix import StepMix

    return StepMix(
        n_components=len(DESIGNS[name].support),
        measurement="binary" if name == "paper1" else "gaussian_diag",
        structural="covariate",
        structural_params={"method": "newton-raphson", "max_iter": 1, "lr": 1.0, "intercept": True},
        n_steps=1,
        n_init=starts,
        random_state=0,
        verbose=0,
        progress_bar=0,
    ).fit(data[THREE].to_numpy(), data[["A", "C"]].to_numpy())


def peers(given: argparse.Namespace) -> Rows:
    """Time the default fit. The likelihoods are compared on StepMix's model, with Gaussian proxies."""
    for name, n, starts in [
        ("paper1", 100_000, 1),
        ("paper2", 100_000, 1),
        ("paper3", 100_000, 1),
        ("paper2", 1000, 10),
    ]:
        data = DESIGNS[name].sample(n, seed=1)
        # StepMix gets the better of one thread and all of them.
        with threadpool_limits(1):
            single, peer = timed(partial(_stepmix, name, data, starts))
        theirs = min(single, timed(partial(_stepmix, name, data, starts), 1)[0])
        ours = timed(partial(_ours, name, data), 5)[0]
        same = _ours(name, data, families=None if name == "paper1" else "gaussian")
        gain = same.latent.llf - n * peer.score(data[THREE].to_numpy(), data[["A", "C"]].to_numpy())
        if gain < -1e-3:
            raise SystemExit(f"On {name}, StepMix's log-likelihood is higher by {-gain:.3g}.")
        yield {
            "design": name,
            "n": n,
            "StepMix starts": starts,
            "StepMix, s": f"{theirs:.2f}",
            "proxyci, s": f"{ours:.3f}",
            "times as fast": f"{theirs / ours:.1f}",
            "log-likelihood gained": f"{gain:.1e}",
        }


def scale(given: argparse.Namespace) -> Rows:
    """Fit with ten covariates. Memory is the peak of what the fit allocates, measured in a run of its own."""
    extra = [f"X{i}" for i in range(9)]
    for name in ("tests", "markers"):
        for n in (1_000_000, 10_000_000):
            data = DESIGNS[name].sample(n, seed=1).drop(columns="Y")
            data[extra] = np.random.default_rng(1).standard_normal((n, 9))
            work = partial(_ours, name, data, f"A ~ C + {' + '.join(extra)}")
            seconds = timed(lambda work=work: work().nobs, 2)[0]
            tracemalloc.start()
            work()
            peak, size = tracemalloc.get_traced_memory()[1], data.memory_usage().sum()
            tracemalloc.stop()
            yield {
                "design": name,
                "n": n,
                "seconds": f"{seconds:.1f}",
                "frame, GB": f"{size / 1e9:.2f}",
                "peak with the frame, in frames": f"{1 + peak / size:.1f}",
            }


def sites(given: argparse.Namespace) -> Rows:
    """Fit with one covariate and a factor. Memory is the peak of what the fit allocates."""
    for proxies, names in (("tests", THREE), ("markers", ["M1", "M2", "M3"])):
        for n, count in [(100_000, 20), (100_000, 100), (100_000, 400), (1_000_000, 2000)]:
            data = multisite(n, count, seed=1)

            def work(data: pd.DataFrame = data, names: list[str] = names) -> Any:
                return ProxyOutcomeATE.from_formula("A ~ C + site", data, proxies=names).fit()

            seconds, results = timed(work, 3 if n < 1e6 else 1)
            summary = timed(results.summary, 1)[0]
            tracemalloc.start()
            work()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield {
                "proxies": proxies,
                "n": n,
                "sites": count,
                "fit, s": f"{seconds:.2f}",
                "summary with checks, s": f"{summary:.1f}",
                "peak, GB": f"{peak / 1e9:.2f}",
            }


def _diabetes(given: argparse.Namespace) -> Any:
    if not (path := given.data / "nhanes_diabetes.csv").exists():
        print(f"There is no {path}, so the bootstrap is left out.")
        return None
    formula, tests = (
        "obese ~ age + I(age**2) + female + race + C(education)",
        ["hba1c_high", "fasting_high", "told_diabetes"],
    )
    return ProxyOutcomeATE.from_formula(formula, pd.read_csv(path).dropna(subset=tests), proxies=tests)


def _phq(given: argparse.Namespace) -> Callable[..., Any] | None:
    if not (path := given.data / "nhanes_phq9.csv").exists():
        print(f"There is no {path}, so the PHQ analysis is left out.")
        return None
    formula, items = "obese ~ age + I(age**2) + female + race + C(education)", [f"phq{i}" for i in range(1, 10)]
    return partial(ProxyOutcomeATE.from_formula, formula, pd.read_csv(path), proxies=items)


def _twenty(loading: float) -> Any:
    rng, data = np.random.default_rng(1), DESIGNS["tests"].sample(5000, seed=1)
    signal = (2 * data[["Y"]].to_numpy() - 1) * rng.uniform(0.6, 1.1, 20) + loading * rng.standard_normal((5000, 1))
    items = [f"X{k}" for k in range(20)]
    data[items] = np.where(rng.random(signal.shape) < 0.05, np.nan, signal + rng.standard_normal(signal.shape) > 0)
    return ProxyOutcomeATE.from_formula("A ~ C", data, proxies=items)


def checking(given: argparse.Namespace) -> Rows:
    """Time all the checks beside the fit."""
    models = {"twenty items, 5% gaps": _twenty(0.0), "twenty items that share errors, 5% gaps": _twenty(0.5)}
    if (build := _phq(given)) is not None:
        models["nine PHQ items"] = build()
    for label, model in models.items():
        fitting, checks = timed(model.fit)[0], min(timed(model.fit().diagnostics, 1)[0] for _ in range(3))
        yield {
            "study": label,
            "fit, s": f"{fitting:.2f}",
            "checks, s": f"{checks:.2f}",
            "ratio": f"{checks / fitting:.1f}",
        }


def tasks(given: argparse.Namespace) -> Rows:
    """Time the import, measurement models, the nine PHQ items and a bootstrap."""
    work: dict[str, Callable[[], Any]] = {
        f"import {module}": partial(subprocess.run, [sys.executable, "-c", f"import {module}"], check=True)
        for module in ("proxyci", "statsmodels.api")
    }
    for name in ("all_tests_shifted", "all_markers_shifted", "paper2"):
        data = DESIGNS[name].sample(100_000, seed=1)
        work[f"{name}, n = 100,000"] = partial(_ours, name, data)
        work[f'{name}, n = 100,000, measurement="~ A + C"'] = partial(_ours, name, data, measurement="~ A + C")
    if (build := _phq(given)) is not None:
        for classes in (2, 3):
            work[f"nine PHQ items, {classes} classes"] = lambda classes=classes: build(support=range(classes)).fit()
    if (model := _diabetes(given)) is not None:
        work["diabetes"] = model.fit
        work["diabetes, 500 bootstrap draws on one core"] = partial(model.fit, cov_type="bootstrap", progress=False)
    for label, task in work.items():
        yield {"task": label, "seconds": f"{timed(task)[0]:.2f}"}


def _cohort(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    people = pd.DataFrame(rng.standard_normal((n, 4))).add_prefix("x")
    people["A"] = rng.binomial(1, expit(0.5 * people.x0))
    onset = rng.geometric(-np.expm1(-np.exp(people @ [0.3, -0.3, 0.2, 0.1, 0.5] - 3)))
    data = people.loc[people.index.repeat(8)].rename_axis("id").reset_index().assign(visit=np.tile(np.arange(1, 9), n))
    return data.assign(W=rng.binomial(1, np.where(data.visit >= onset[data.id], 0.7, 0.02)))


def _logistic_score(theta: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    x = np.array([np.ones(len(frame)), frame.A, frame.C])
    return (x * (frame.L.to_numpy() - expit(theta @ x))).T


def _models(n: int) -> dict[str, tuple[str, Callable[[], Any]]]:
    """Give each model's fit, and the one that it is set beside."""
    rng, data, long, markers = (
        np.random.default_rng(2),
        DESIGNS["tests"].sample(n, seed=1),
        _cohort(n),
        DESIGNS["paper2"].sample(n, seed=1),
    )
    data = data.assign(dose=data.A + data.C / 2 + rng.normal(size=n), result=data.Y + data.C + rng.normal(size=n))
    data["event"], given = 1 * (data.result > 1), {"data": data, "proxies": THREE}
    visits = {
        "data": long,
        "proxies": ["W"],
        "link": "cloglog",
        "accuracy": {"W": {"sensitivity": 0.7, "specificity": 0.98}},
    }
    usual, covariates = "ProxyOutcomeATE", "x0 + x1 + x2 + x3"
    return {
        usual: (usual, partial(ProxyOutcomeATE.from_formula, "A ~ C", **given)),
        "ProxyGLM, hidden outcome": (usual, partial(ProxyGLM.from_formula, "L ~ A + C", hidden="L", **given)),
        "ProxyGLM, hidden regressor": (usual, partial(ProxyGLM.from_formula, "event ~ L + C", hidden="L", **given)),
        "ProxyEquation": (
            usual,
            partial(ProxyEquation, _logistic_score, hidden="L", given="~ A + C", start=[0, 0, 0], **given),
        ),
        "ProxyTreatmentATE": (usual, partial(ProxyTreatmentATE.from_formula, "L ~ C", outcome="result", **given)),
        "ProxyConfounderATE": (
            usual,
            partial(ProxyConfounderATE.from_formula, "A ~ C + L", hidden="L", outcome="result", **given),
        ),
        "ProxyOutcomeDose": (usual, partial(ProxyOutcomeDose.from_formula, "dose ~ C + A", **given)),
        "paper2": ("paper2", partial(DESIGNS["paper2"].model, markers)),
        "LatentOnsetModel": ("paper2", partial(LatentOnsetModel.from_formula, f"~ A + {covariates}", **visits)),
        "ProxyOutcomeRisk": ("LatentOnsetModel", partial(ProxyOutcomeRisk.from_formula, f"A ~ {covariates}", **visits)),
    }


def _beside_its_learner() -> dict[str, Any]:
    from sklearn.ensemble import HistGradientBoostingRegressor

    spent = []

    class Timed(HistGradientBoostingRegressor):
        def fit(self, X: Any, y: Any) -> Any:
            spent.append(timed(partial(super().fit, X, y), 1)[0])
            return self

        def predict(self, X: Any) -> Any:
            seconds, predictions = timed(partial(super().predict, X), 1)
            spent.append(seconds)
            return predictions

    data = hard_cases(100_000, 1)
    seconds = timed(lambda: ProxyOutcomeATE.from_formula(FORMULA, data, proxies=THREE).fit(proxy_learner=Timed()), 1)[0]
    return {
        "model": "proxy_learner=",
        "seconds": f"{seconds:.2f}",
        "beside": "inside the learner",
        "ratio": f"{seconds / sum(spent):.2f}",
    }


def models(given: argparse.Namespace) -> Rows:
    """Time each model's whole fit with 100,000 rows or people, and with ten times as many."""
    small, large = (
        {
            name: (other, timed(lambda build=build: build().fit().bse, repeats)[0], build)
            for name, (other, build) in _models(n).items()
        }
        for n, repeats in ((100_000, 5), (1_000_000, 2))
    )
    for name, (other, seconds, build) in small.items():
        yield {
            "model": name,
            "seconds": f"{seconds:.2f}",
            "beside": other,
            "ratio": f"{seconds / small[other][1]:.2f}",
            "ten times the rows, ratio": f"{large[name][1] / seconds:.1f}",
            "peak, MB": round(
                _measured(name, lambda build=build: build().fit().bse, 1, 100_000)["peak bytes a row"] / 10
            ),
        }
    yield _beside_its_learner() | {"ten times the rows, ratio": "", "peak, MB": ""}


_MIMIC = """
suppressMessages(library(lavaan))
data <- read.csv(commandArgs(TRUE)[1])
fit <- function() sem("Y =~ W + Z + V; Y ~ A + C", data)
cat(min(replicate(5, system.time(fit())[["elapsed"]])), coef(fit())[["Y~A"]])
"""


def _lavaan(data: pd.DataFrame) -> list[float]:
    """Return the least time of lavaan's MIMIC fit, and its effect."""
    with tempfile.TemporaryDirectory() as folder:
        script, path = Path(folder, "mimic.R"), Path(folder, "data.csv")
        script.write_text(_MIMIC)
        data.to_csv(path, index=False)
        return [float(word) for word in subprocess.check_output(["Rscript", script, path], text=True).split()]


def _measured(label: str, work: Callable[[], Any], repeats: int, rows: int) -> dict[str, Any]:
    seconds = timed(work, repeats)[0]
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"task": label, "n": rows, "seconds": f"{seconds:.3g}", "peak bytes a row": round(peak / rows)}


def continuous(given: argparse.Namespace) -> Rows:
    """Time whole fits of a continuous outcome, beside lavaan's if R has it."""

    def whole(name: str, data: pd.DataFrame, method: str | None = None) -> Any:
        design = TRAIT_DESIGNS[name]
        keywords = {"proxies": design.proxies, "support": "continuous", "anchor": None if design.items else "W"}
        return ProxyOutcomeATE.from_formula("A ~ C", data, **keywords).fit(method)

    data = TRAIT_DESIGNS["linear"].sample(100_000, seed=1).drop(columns="Y")
    if shutil.which("Rscript"):
        seconds, effect = _lavaan(data)
        if abs(effect - whole("linear", data, "likelihood").params["ATE"]) > 1e-4:
            raise SystemExit("The likelihood method does not give lavaan's effect.")
        yield {
            "task": "three measurements, lavaan",
            "n": len(data),
            "seconds": f"{seconds:.3g}",
            "peak bytes a row": "",
        }
    for method in ("efficient", "pooled", "likelihood", "majority"):
        yield _measured(f"three measurements, {method}", partial(whole, "linear", data, method), 5, len(data))
    for n in (100_000, 300_000):
        measured, items = (TRAIT_DESIGNS[name].sample(n, seed=1) for name in ("linear", "items"))
        yield _measured("three measurements and a tail", lambda d=measured: whole("linear", d).effects(above=1.5), 1, n)
        yield _measured("six items", partial(whole, "items", items), 1, n)
    if (build := _phq(given)) is not None:
        yield _measured("nine PHQ items", lambda: build(support="continuous").fit(), 3, build().nobs)


def main() -> None:
    """Read the command line."""
    parts = {part.__name__: part for part in (peers, tasks, checking, scale, sites, continuous, models)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of outside data")
    parser.add_argument("--folder", type=Path, help="where to write (default: over the published tables)")
    given = parser.parse_args()
    if unknown := [name for name in given.parts if name not in parts]:
        parser.error(f"there is no part {unknown[0]!r}")
    warnings.simplefilter("ignore")
    for name in given.parts or parts:
        publish(name, pd.DataFrame(parts[name](given)), given.folder)


if __name__ == "__main__":
    main()
