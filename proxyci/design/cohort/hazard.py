"""The hazard's formula, as products of functions of the time and of the person."""

from __future__ import annotations

import numpy as np

from proxyci.design.builder import Builder
from proxyci.exceptions import Note, ProxyCIError
from proxyci.formulas.assembler import Assembler
from proxyci.formulas.collinear import unspanned
from proxyci.formulas.evaluated import evaluate
from proxyci.formulas.factors import Factor, Factors
from proxyci.formulas.syntax import INTERCEPT, Formula
from proxyci.frames.selection import Selection
from proxyci.frames.source import Source
from proxyci.numerics.arrays import Array
from proxyci.study import Design, project, whitener
from proxyci.study.design import Pieces
from proxyci.study.visits import Hazard, Schedule

LINKS = ("logit", "cloglog")
_COLLINEAR = 1e-11


def time_factors(formula: Formula, long: Source, time: str) -> list[str]:
    """List the factors that read the time. None may read anything else."""
    read = {code: Factor(code, long).variables for code in formula.factors}
    for code, names in read.items():
        if time in names and len(names) > 1:
            raise ProxyCIError(
                f"{code} reads both the time and a person's own values. Write it as a product of factors, as in "
                f"{next(name for name in names if name != time)}:{time}."
            )
    return [code for code, names in read.items() if time in names]


def of_person(formula: Formula, timed: list[str]) -> Formula:
    """Take some factors out of every term."""
    terms = (tuple(code for code in term if code not in timed) for term in formula.terms)
    return INTERCEPT.plus(terms) if timed else formula


def build_hazard(
    builder: Builder, formula: Formula, timed: list[str], design: Design, schedule: Schedule, link: str
) -> Hazard:
    """Build the columns of the times after the baseline, and give the prevalence at the baseline its own.

    ``design`` spans the formula's functions of the person.
    """
    source, follow_up = builder.selection.source, schedule.follow_up
    times = Selection(
        Source({schedule.name: follow_up if (follow_up % 1).any() else follow_up.astype(int)}, source.scope)
    )
    of_time = Assembler(times, Factors(times.source, timed))
    of_time.blocks = {code: evaluate(factor, times, None) for code, factor in of_time.factors.items()}
    both = Assembler(builder.selection, builder.factors, builder.assembler.arms)
    both.blocks = builder.assembler.blocks | of_time.blocks
    white, own = whitener(design), design.recipe["columns"]
    unit = np.eye(len(own))

    def by_person(pieces: Pieces) -> Array:
        if pieces in own:
            return unit[own.index(pieces)]
        return project(white, design) @ builder.assembler.column(pieces) / builder.selection.n @ white

    names = ["Intercept"] if timed else [f"{schedule.name}[{schedule.label(time)}]" for time in follow_up]
    profiles = list(np.ones((1, len(follow_up))) if timed else np.eye(len(follow_up)))
    loadings, compares = [by_person(())] * len(names), [False] * len(names)
    for name, pieces in both.plan(formula, False)[0]:
        personal = tuple(piece for piece in pieces if piece[0] not in timed)
        names.append(name)
        profiles.append(of_time.column(tuple(piece for piece in pieces if piece[0] in timed)))
        loadings.append(by_person(personal))
        compares.append(bool(personal))
    by_time, lines = np.pad(np.transpose(profiles), ((schedule.first, 0), (0, 0))), np.transpose(loadings)
    columns = (by_time[:, None] * np.linalg.solve(white.T, lines)).reshape(-1, len(names))
    kept = unspanned(columns, _COLLINEAR * np.linalg.norm(columns, axis=0))
    if timed and (dropped := [name for i, name in enumerate(names) if i not in kept]):
        builder.notes.append(Note(f"Dropped from {formula.text!r} as constant or collinear: {', '.join(dropped)}."))
    entry = np.arange(len(own) * schedule.first)
    return Hazard(
        formula.text,
        link,
        (*(names[i] for i in kept), *(f"baseline: {design.names[i]}" for i in entry)),
        np.hstack([by_time[:, kept], np.eye(len(by_time), 1) * np.ones(len(entry))]),
        np.hstack([lines[:, kept], unit[:, entry]]),
        np.append(np.array(compares)[kept], np.zeros(len(entry), dtype=bool)),
    )
