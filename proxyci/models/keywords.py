"""From the keywords of ``from_formula`` and ``fit`` to checked options."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from proxyci.arguments import real_number, whole_number
from proxyci.design.build import proxy_study
from proxyci.design.identification import too_few_text
from proxyci.design.proxies import by_proxy
from proxyci.exceptions import ProxyCIError, check_choice
from proxyci.frames.index import align, frame_by_row, in_row_order
from proxyci.frames.limits import MAX_COLUMNS, MAX_LEVELS
from proxyci.frames.source import formula_scope
from proxyci.frames.tables import named_columns
from proxyci.frames.words import locate
from proxyci.laws.classes import FUNCTIONALS, PROCEDURES, Functional, Rule, Settings
from proxyci.laws.classes.bridges import BASES, Basis
from proxyci.laws.classes.families import FAMILIES
from proxyci.methods import EFFICIENT, METHODS, OWN, Method, Plan, methods_for
from proxyci.nuisance.folds import check_folds, make_folds
from proxyci.nuisance.learners import check_learner
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy, Design, ObservedStudy, Study
from proxyci.study.levels import listing
from proxyci.study.rows import MAX_EXPANDED
from proxyci.study.studies import C, S

_ONE_OMEGA = "omega must give one finite number for each row, or NaN where a row has none."


def arguments(names: Mapping[str, Any]) -> dict[str, Any]:
    """Return a method's arguments by keyword, from its ``locals()`` on entry. Its ``**sampling`` are among them."""
    given = {name: value for name, value in names.items() if name not in ("self", "cls", "sampling")}
    return given | names.get("sampling", {})


def read_model(
    kind: type[C], formula: Any, data: Any, functional: Functional = "mean", eval_env: Any = None, **rest: Any
) -> tuple[C, Rule]:
    """Make a hidden outcome's study and its labelling rule. Only ``from_formula`` may call this, to find its caller."""
    if not callable(functional):
        check_choice("functional", functional, FUNCTIONALS)
    study = proxy_study(kind, formula, data, formula_scope(eval_env, 3), FAMILIES, **rest)
    return study, Rule(functional, rest.get("labelling", "order"))


def read_settings(
    max_iter: Any, n_starts: Any = None, bins: Any = None, penalty: Any = None, nuisance: str = "joint"
) -> Settings:
    """Check the settings of the law's fit."""
    check_choice("nuisance", nuisance, PROCEDURES)
    return Settings(
        procedure=nuisance,
        n_starts=None if n_starts is None else whole_number("n_starts", n_starts, 1, 10_000),
        penalty=None if penalty is None else real_number("penalty", penalty, 0, 1e6),
        bins=None if bins is None else whole_number("bins", bins, 2, MAX_LEVELS),
        max_iter=whole_number("max_iter", max_iter, 1),
    )


def check_width(keyword: str, learner: Any, designs: Sequence[Design]) -> None:
    """Refuse to write out the indicators of very many sites for a learner."""
    for design in designs if learner is not None else ():
        if design.sites is not None and len(design.names) > MAX_COLUMNS:
            raise ProxyCIError(
                f"{keyword} would be given {len(design.names):,} columns, most of them from {design.sites.name}, and "
                f"a learner's limit is {MAX_COLUMNS}. Leave it out, or merge levels."
            )


def read_seed(seed: Any) -> int:
    """Check the seed. None draws a new one, and a generator gives its next number."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**32))
    return whole_number("seed", seed, 0)


def read_method(study: C, name: Any, omega: Any = None) -> tuple[Method[C], str]:
    """Find the method's record, and the reason for it if the user named none. The user's own Ω takes its place."""
    methods = {method.name: method for method in methods_for(study)}
    if study.trait is not None and isinstance(name, str) and name in {own.name for own in METHODS} - set(methods):
        raise ProxyCIError(f"method={name!r} serves classes. For a continuous variable, use {listing(methods)}.")
    if name is not None:
        check_choice("method", name, methods)
    if omega is not None and name is not None and methods[name] is not EFFICIENT:
        raise ProxyCIError(f"omega= takes the place of a method's own Ω, so leave out method={name!r}.")
    if omega is not None or name is not None:
        return methods[name] if omega is None else OWN, ""
    for method in methods.values():
        if reason := method.default(study):
            return method, reason
    raise ProxyCIError(too_few_text(study))


def read_bases(study: C, method: Method[C], basis: Any, n_basis: Any) -> tuple[Basis, ...]:
    """Check each proxy's basis for the paper's weights."""
    if basis is None and n_basis is None:
        return ()
    if not method.takes_basis:
        names = " or ".join(repr(other.name) for other in METHODS if other.takes_basis)
        raise ProxyCIError(f"basis and n_basis set the paper's weights, so they need method={names}.")
    parts, bases = [tuple(part.name for part in proxy.parts) for proxy in study.proxies], []
    for kind, size in zip(by_proxy(basis, parts, "basis"), by_proxy(n_basis, parts, "n_basis"), strict=True):
        if isinstance(kind, list | tuple) and all(map(callable, kind)):
            kind = tuple(kind)
        elif kind is not None and not callable(kind):
            check_choice("basis", kind, BASES)
        bases.append(
            Basis(kind, None if size is None else whole_number("n_basis", size, len(study.support.labels), 30))
        )
    return tuple(bases)


def read_proxy_learners(study: ClassStudy, given: Any) -> tuple[Any, ...]:
    """Check each proxy's learner."""
    learners = by_proxy(given, [tuple(part.name for part in proxy.parts) for proxy in study.proxies], "proxy_learner")
    for proxy, learner in zip(study.proxies, learners, strict=True):
        check_learner("proxy_learner", learner, needs="regressor")
        check_width("proxy_learner", learner, study.designs())
        levels = prod(len(part.levels) if part.levels else MAX_LEVELS for part in proxy.parts)
        if learner is not None and (proxy.family.continuous or levels < len(study.support.labels)):
            why = "bin it, with families='binned'" if proxy.family.continuous else "put it in a block with another"
            raise ProxyCIError(
                f"proxy_learner= learns a table with at least as many levels as there are classes, and {proxy.name!r} "
                f"has none such: {why}, or give a dict of learners without it."
            )
    return tuple(learners) if any(learner is not None for learner in learners) else ()


def _numbers(study: Study, values: Any, keyword: str) -> Array:
    aligned = align(study.origin, values, keyword)
    if aligned.dtype.kind not in "fiub":
        raise ProxyCIError(f"{keyword} must hold numbers.")
    return aligned.astype(float)


def _evaluate_omega(study: ClassStudy, omega: Callable[[pd.DataFrame], Any]) -> Array:
    """Call the user's function with a line for each observation, since it may read a whole column."""
    if study.nobs > MAX_EXPANDED:
        raise ProxyCIError(f"A function for omega= is given at most {MAX_EXPANDED:,} rows. Pass its values instead.")
    parts, rows = study.measures, study.origin.observations
    frame = frame_by_row(study.origin, np.array([part.numbers() for part in parts]), [part.name for part in parts])
    index = frame.index
    try:
        given = omega(frame)
        if (table := named_columns(given)) and len(table) == 1:
            given = table[0][1]
        labelled = isinstance(given, pd.Series) and not given.index.equals(pd.RangeIndex(len(index)))
        each = np.array(in_row_order(given, len(index), index, "omega") if labelled else given, dtype=float)
    except Exception as error:
        raise ProxyCIError(f"omega failed on the data frame of the proxies: {error!r}") from error
    if each.shape != index.shape:
        raise ProxyCIError(_ONE_OMEGA)
    values = np.empty(study.n)
    values[rows] = each
    if not np.allclose(values[rows], each, equal_nan=True):
        raise ProxyCIError("omega differs among the equal rows that freq_weights counts. Compute it as a column.")
    return values


def read_omega(study: ClassStudy, omega: Any) -> Array:
    """Evaluate the user's Ω in the rows used."""
    if study.support.values is None:
        raise ProxyCIError("An unordered outcome has no mean, so it cannot take omega=.")
    values = _evaluate_omega(study, omega) if callable(omega) else _numbers(study, omega, "omega")
    if values.shape != (study.n,) or np.isinf(values).any():
        raise ProxyCIError(_ONE_OMEGA)
    return values


def _chances(study: Study, given: Any) -> Array:
    return np.full(study.n, float(given)) if isinstance(given, Real) else _numbers(study, given, "propensity")


def _by_arm(study: Study, levels: Sequence[str], table: list[tuple[Any, Any]]) -> Array:
    """Match a table's columns to the arms by name."""
    labels = [label for label, _ in table]
    order = locate(levels, labels)
    if labels == [f"column_{i}" for i in range(len(labels))]:  # which polars calls those that have no names
        order = list(range(len(labels)))
    elif len(labels) == 1 and order[0] < 0:
        order = [0]
    elif -1 in order or len(set(labels)) < len(labels):
        raise ProxyCIError(
            f"A data frame of propensities needs a column for each arm: {listing(levels)}. It has {listing(labels)}."
        )
    columns = [_chances(study, table[i][1]) for i in order]
    return columns[0] if len(columns) == 1 else np.column_stack(columns)


def _read_propensity(study: Study, levels: Sequence[str], propensity: Any) -> Array:
    table = named_columns(propensity)
    values = _chances(study, propensity) if table is None else _by_arm(study, levels, table)
    values = np.array([1 - values, values]) if values.ndim == 1 else np.ascontiguousarray(values.T)
    if len(values) != len(levels) or not (values > 0).all() or np.abs(values.sum(axis=0) - 1).max() > 1e-5:
        raise ProxyCIError(
            "propensity must be each row's chance of the treated arm, or have a column for each of the arms "
            f"{listing(levels)} and rows that sum to one. Every chance must be strictly between 0 and 1."
        )
    return values


def _read_folds(
    study: S, folds: Any, n_folds: Any, n_repeats: Any, has_learner: bool, seed: int
) -> tuple[S, Array | None]:
    n_repeats = whole_number("n_repeats", n_repeats, 1, 1000)
    if folds is not None:
        if n_folds is not None or n_repeats > 1:
            raise ProxyCIError("folds= gives the folds themselves, so leave out n_folds and n_repeats.")
        numbers = np.array(
            [pd.factorize(line)[0] for line in np.atleast_2d(align(study.origin, folds, "folds", labels=True).T)]
        )
        if numbers.min() < 0:
            raise ProxyCIError("folds is missing in some rows. Give every row a fold.")
    else:
        n_folds = (5 if has_learner else 1) if n_folds is None else whole_number("n_folds", n_folds, 1)
        if n_folds == 1:
            if n_repeats > 1:
                raise ProxyCIError("n_repeats repeats the cross-fitting, so it needs n_folds of two or more.")
            return study, None
        study, numbers = make_folds(study, n_folds, n_repeats, seed)
    check_folds(study, numbers)
    return study, numbers


def read_plan(
    study: S,
    method: Method[S],
    arms: Sequence[str],
    /,
    *,
    seed: Any,
    n_jobs: Any,
    n_folds: Any,
    n_repeats: Any,
    folds: Any,
    propensity: Any,
    propensity_learner: Any,
    clip: Any,
    n_boot: Any,
    outcome_learner: Any = None,
    proxy_learner: Any = None,
    **others: Any,
) -> tuple[S, Plan[S]]:
    """Check the keywords that hidden and observed outcomes share. Also return the study, whose rows folds may split."""
    discrete = isinstance(study, ObservedStudy) and study.response.levels is not None
    check_learner("propensity_learner", propensity_learner, needs="classifier")
    check_learner("outcome_learner", outcome_learner, needs=None if discrete else "regressor")
    check_width("propensity_learner", propensity_learner, [study.treatment.design] if study.treatment else [])
    check_width("outcome_learner", outcome_learner, [study.outcome])
    if n_jobs is not None and not whole_number("n_jobs", n_jobs, -1024):
        raise ProxyCIError("n_jobs must not be zero. Use -1 for all cores.")
    seed = read_seed(seed)
    has_learner = any(x is not None for x in (propensity_learner, outcome_learner, proxy_learner))
    study, numbers = _read_folds(study, folds, n_folds, n_repeats, has_learner, seed)
    if proxy_learner is not None and numbers is None:
        raise ProxyCIError("proxy_learner= is judged on held-out rows, so it needs n_folds of two or more.")
    return study, Plan(
        method=method,
        seed=seed,
        folds=numbers,
        own_folds=folds is not None,
        propensity=None if propensity is None else _read_propensity(study, arms, propensity),
        propensity_learner=propensity_learner,
        outcome_learner=outcome_learner,
        clip=None if clip is None else real_number("clip", clip, 0, 1 / len(arms)),
        n_boot=Plan.n_boot if n_boot is None else whole_number("n_boot", n_boot, 2),
    )
