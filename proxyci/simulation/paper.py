"""The paper's three simulation tables."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from proxyci.models import ObservedOutcomeATE
from proxyci.results import EffectResults
from proxyci.simulation.designs import DESIGNS
from proxyci.simulation.runner import Estimator, monte_carlo

SIZES = (200, 500, 1000)
PUBLISHED = {
    # The mean and n·Var at each of SIZES, from Guo, Ghassami, Shpitser and Ogburn.
    ("paper1", "proposed"): ((0.591, 1.732), (0.592, 1.671), (0.591, 1.734)),
    ("paper1", "naive"): ((0.475, 0.796), (0.472, 0.748), (0.474, 0.708)),
    ("paper1", "oracle"): ((0.593, 0.599), (0.593, 0.582), (0.592, 0.609)),
    ("paper2", "proposed"): ((0.463, 132.602), (0.445, 22.897), (0.441, 25.533)),
    ("paper2", "naive"): ((0.681, 7.211), (0.676, 6.796), (0.669, 7.121)),
    ("paper2", "oracle"): ((0.447, 0.773), (0.447, 0.821), (0.447, 0.803)),
    ("paper3", "proposed"): ((0.602, 916.194), (0.538, 11.804), (0.541, 11.895)),
    ("paper3", "naive"): ((2.316, 52.231), (2.337, 45.914), (2.317, 48.849)),
    ("paper3", "oracle"): ((0.536, 2.399), (0.541, 2.252), (0.538, 2.362)),
}


def _proposed(name: str, data: pd.DataFrame) -> EffectResults:
    model = DESIGNS[name].model(data, families=None if name == "paper1" else "gaussian")
    return model.fit("majority", nuisance="joint")


def _observed(column: str, data: pd.DataFrame) -> EffectResults:
    return ObservedOutcomeATE.from_formula("A ~ C", data, outcome=f"{column} ~ A + C").fit()


def paper_estimators(name: str) -> dict[str, Estimator]:
    """Return the three estimators that the paper compares on one of its designs."""
    return {"proposed": partial(_proposed, name), "naive": partial(_observed, "W"), "oracle": partial(_observed, "Y")}


def paper_tables(
    replicates: int = 2000,
    sizes: Iterable[int] = SIZES,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run the paper's estimator, with the joint fit, and its naive and oracle estimators on its designs.

    Parameters
    ----------
    replicates : int
    sizes : iterable of int
    seed, n_jobs, progress
        As in `monte_carlo`.

    Returns
    -------
    pandas.DataFrame
        The columns of `monte_carlo` by design, n and estimator, with the published ``paper_mean`` and
        ``paper_n_var`` beside them.
    """
    tables, sizes = {}, list(sizes)
    for name in ("paper1", "paper2", "paper3"):
        design, estimators = DESIGNS[name], paper_estimators(name)
        for n in sizes:
            table = monte_carlo(
                design.sample,
                estimators,
                design.ate,
                n=n,
                replicates=replicates,
                seed=seed,
                n_jobs=n_jobs,
                progress=progress,
            )
            published = [PUBLISHED[name, key][SIZES.index(n)] if n in SIZES else (np.nan, np.nan) for key in estimators]
            table[["paper_mean", "paper_n_var"]] = published
            tables[name, n] = table
    return pd.concat(tables, names=["design", "n"])
