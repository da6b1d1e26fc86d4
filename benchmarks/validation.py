"""Check that the Monte Carlo tables are up to date, bring them up to date, or judge them by their rules."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from benchmarks import (
    adaptive,
    auxiliary,
    cache,
    case_control,
    causal,
    cohort,
    criteria,
    dose,
    exact,
    learned,
    levels,
    power,
    rare,
    regression,
    reviews,
    sites,
    small_samples,
    sparse,
    studies,
    subgroups,
    traits,
    truth,
)
from benchmarks.cache import Status, Table
from benchmarks.rules import RULES
from benchmarks.store import Store

TABLES = {
    study.__name__: Table(study, replicates)
    for study, replicates in [
        (studies.paper, 2000),
        (studies.precision, 2000),
        (studies.limits, 1000),
        (exact.exact, 1),
        (studies.stacked, 1000),
        (studies.bent, 500),
        (studies.bootstrap, 1000),
        (studies.shapes, 1000),
        (studies.useless, 1000),
        (studies.missing, 1000),
        (studies.tiebreakers, 2000),
        (auxiliary.auxiliary, 200),
        (adaptive.adaptive, 500),
        (rare.rare, 100),
        (small_samples.small_samples, 500),
        (sparse.boundary, 200),
        (sparse.handfuls, 100),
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
        (reviews.reviews, 400),
        (truth.contradictions, 300),
        (traits.trait_means, 2000),
        (traits.trait_items, 100),
        (traits.trait_tails, 1000),
        (traits.trait_limits, 5),
        (traits.trait_features, 500),
        (traits.trait_checks, 200),
        (regression.regression, 500),
        (regression.histology, 500),
        (causal.causal, 500),
        (dose.dose, 500),
        (case_control.case_control, 500),
        (cohort.cohort, 500),
        (cohort.cohort_drop_out, 200),
        (cohort.cohort_checks, 200),
        (learned.learned, 200),
        (learned.learned_sizes, 30),
        (learned.learned_real, 1),
        (power.power, 1000),
        (levels.weakness, 1000),
        (levels.checks, 500),
        (levels.guilty, 200),
        (subgroups.lack_of_fit, 200),
    ]
}


def _cost(stale: list[Status], statuses: list[Status]) -> str:
    minutes = sum(status.seconds for status in stale) / 60
    return f"{len(stale)} of {len(statuses)} cells to run, in about {minutes:.0f} CPU minutes."


def check(tables: Mapping[str, Table], store: Store, jobs: int, quick: bool = False) -> bool:
    """List what is out of date, and tell whether nothing is."""
    statuses = cache.survey(tables, store, jobs, quick)
    stale = [status for status in statuses if status.reason]
    faults = [*stale, *cache.misprints(tables, store)]
    if faults:
        print(*faults, _cost(stale, statuses), "Run `python -m benchmarks.validation update`.", sep="\n")
    else:
        print(f"All {len(statuses)} cells of {len(tables)} tables are up to date.")
    return not faults


def update(tables: Mapping[str, Table], store: Store, jobs: int, everything: bool = False) -> bool:
    """Run the cells that are out of date, or all of them, and tell whether each ended."""
    statuses = cache.survey(tables, store, jobs)
    stale = [replace(one, reason=one.reason or "asked for") for one in statuses if one.reason or everything]
    print(_cost(stale, statuses), flush=True)
    broken = cache.update(tables, store, stale, jobs)
    for status in broken:
        print(f"{status.table} | {status.cell.name}: it raised an error, and keeps its old record")
    return not broken


def judge(names: Iterable[str], store: Store) -> bool:
    """List the tables' known shortfalls and then their faults, and tell whether they have no fault."""
    verdicts = {name: criteria.judge(RULES[name], store.rows(name)) for name in names}
    faults = [f"FAILED {name} | {fault}" for name, (own, _) in verdicts.items() for fault in own]
    known = [f"known: {name} | {shortfall}" for name, (_, own) in verdicts.items() for shortfall in own]
    print(
        *known, *faults, f"{len(faults)} faults and {len(known)} known shortfalls in {len(verdicts)} tables.", sep="\n"
    )
    return not faults


def trial(tables: Mapping[str, Table], jobs: int, replicates: int | None, seed: int) -> None:
    """Print tables afresh, and save nothing."""
    for name, table in tables.items():
        count = replicates or table.replicates
        rows = [row for cell in table.cells.values() for row in cache.run(cell, count, jobs, seed)]
        print(f"\n{name}\n{pd.DataFrame(rows).fillna('').to_string(index=False)}", flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Read the command line, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validation", description=__doc__)
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)} (default: all)")
    common.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one for each core)")
    commands = parser.add_subparsers(dest="command", required=True)
    checking = commands.add_parser("check", parents=[common], help="list the cells that moved, and fail if any did")
    checking.add_argument("--quick", action="store_true", help="try the slowest cells by their stand-ins alone")
    updating = commands.add_parser("update", parents=[common], help="run those cells, and write their tables")
    updating.add_argument("--all", action="store_true", help="run the cells that did not move too")
    commands.add_parser("judge", parents=[common], help="hold the stored tables to their pass rules")
    trying = commands.add_parser("trial", parents=[common], help="print tables afresh, and save nothing")
    trying.add_argument("--replicates", type=int, help="samples in each cell (default: each table's own)")
    trying.add_argument("--seed", type=int, default=0)
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.tables if name not in TABLES]:
        parser.error(f"there is no table {unknown[0]!r}")
    tables = {name: TABLES[name] for name in given.tables or TABLES}
    if given.command == "trial":
        trial(tables, given.jobs, given.replicates, given.seed)
        return 0
    if given.command == "judge":
        return int(not judge(tables, Store()))
    if given.command == "update":
        return int(not update(tables, Store(), given.jobs, given.all))
    return int(not check(tables, Store(), given.jobs, given.quick))


if __name__ == "__main__":
    sys.exit(main())
