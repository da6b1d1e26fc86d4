"""Run the Monte Carlo studies, and write the tables of the manual's validation page."""

from __future__ import annotations

import argparse
from pathlib import Path

import pandas as pd

from benchmarks import levels, power, rare, sites, small_samples, studies, traits, truth
from benchmarks.tables import FOLDER, publish

STUDIES = {
    study.__name__: (study, replicates)
    for study, replicates in [
        (studies.paper, 2000),
        (studies.precision, 2000),
        (studies.limits, 1000),
        (studies.stacked, 1000),
        (studies.bent, 500),
        (studies.bootstrap, 1000),
        (studies.shapes, 1000),
        (studies.useless, 1000),
        (studies.missing, 1000),
        (studies.tiebreakers, 2000),
        (rare.rare, 100),
        (small_samples.small_samples, 500),
        (sites.small_sites, 500),
        (studies.differential, 20),
        (studies.learners, 300),
        (studies.estimands, 1000),
        (studies.sensitivity, 50),
        (studies.random_effect, 1000),
        (truth.real_errors, 1000),
        (truth.real_dependence, 100),
        (truth.checked, 1000),
        (truth.few_proxies, 1000),
        (truth.planned, 1000),
        (truth.contradictions, 300),
        (traits.trait_means, 2000),
        (traits.trait_items, 100),
        (traits.trait_tails, 1000),
        (traits.trait_limits, 5),
        (traits.trait_features, 500),
        (traits.trait_checks, 200),
        (power.power, 1000),
        (levels.weakness, 1000),
        (levels.checks, 500),
        (levels.guilty, 200),
    ]
}


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Round a table of ``monte_carlo``, and set each Monte Carlo error beside its figure."""
    if "bias" not in table:
        return table
    shown = table.iloc[:, : table.columns.get_loc("estimator") + 1].copy()
    shown["bias"] = [f"{row.bias:.4f} ({row.bias_mcse:.4f})" for row in table.itertuples()]
    shown["n·Var"] = [f"{row.n_var:.3g} ({row.n_var_mcse:.2g})" for row in table.itertuples()]
    if "paper_mean" in table:
        shown.insert(3, "mean", table["mean"].map("{:.3f}".format))
        shown.insert(4, "paper's mean", table["paper_mean"].map("{:.3f}".format))
        shown["paper's n·Var"] = table["paper_n_var"].map("{:.3g}".format)
        del shown["bias"]
    else:
        shown["n·SE²"] = table["n_se2"].map("{:.4g}".format)
    shown["coverage"] = table["coverage"].map("{:.3f}".format)
    shown["warned"] = table["warned"].astype(int)
    shown["failed"] = [f"{row.failed:.0f}/{row.replicates:.0f}" for row in table.itertuples()]
    return shown


def main() -> None:
    """Read the command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validation", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)} (default: all)")
    parser.add_argument("--replicates", type=int, help="samples in each cell (default: each study's own)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one for each core)")
    parser.add_argument("--folder", type=Path, default=FOLDER, help="where to write (default: docs/results)")
    given = parser.parse_args()
    if unknown := [name for name in given.studies if name not in STUDIES]:
        parser.error(f"there is no study {unknown[0]!r}")
    for name in given.studies or STUDIES:
        study, replicates = STUDIES[name]
        rows = study(studies.Run(given.replicates or replicates, given.seed, given.jobs))
        publish(name, readable(pd.DataFrame(rows)), given.folder)


if __name__ == "__main__":
    main()
