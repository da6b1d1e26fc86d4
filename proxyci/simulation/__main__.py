"""Reproduce the three simulation tables of "Proximal Causal Inference for Hidden Outcomes"."""

from __future__ import annotations

import argparse

from proxyci.exceptions import ProxyCIError
from proxyci.simulation.designs import DESIGNS
from proxyci.simulation.paper import SIZES, paper_tables


def main(arguments: list[str] | None = None) -> None:
    """Run the study and print its tables."""
    parser = argparse.ArgumentParser(prog="python -m proxyci.simulation", description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000, help="samples in each cell (default: 2000)")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="rows (default: 200 500 1000)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one for each core)")
    parser.add_argument("--csv", help="also write the tables to this file")
    given = parser.parse_args(arguments)
    try:
        tables = paper_tables(given.replicates, given.sizes, seed=given.seed, n_jobs=given.jobs)
    except ProxyCIError as error:
        parser.error(str(error))
    for name, table in tables.groupby(level="design"):
        print(f"\nDesign {name}: true ATE {DESIGNS[name].ate:.4f}")
        print(table.droplevel("design").drop(columns=["n_se2", "replicates"]).round(3).to_string())
    if given.csv:
        tables.to_csv(given.csv, float_format="%.5g")


if __name__ == "__main__":
    main()
