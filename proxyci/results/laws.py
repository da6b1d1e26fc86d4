"""The proxies' fitted and learned laws as data frames and as a summary's tables, and the columns they are shown by."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from proxyci.core import wald
from proxyci.core.bias_reduction import Adjustment, adjusted_rows
from proxyci.exceptions import ProxyCIError, suggest
from proxyci.formulas.expression import compile_factor
from proxyci.frames.index import align, frame_by_row
from proxyci.frames.limits import MAX_SUBGROUPS
from proxyci.laws.classes import LatentFit
from proxyci.laws.classes.learned.fit import LearnedLaws
from proxyci.laws.classes.tables import LawTables, ProxyTable
from proxyci.numerics.arrays import Array
from proxyci.report.table import MISSING, Table, number
from proxyci.results.wording import as_keys, class_index
from proxyci.study import ClassStudy, Design, gathered
from proxyci.study.levels import plain
from proxyci.study.studies import factors

_COLUMNS = wald.COLUMNS[:4]


def probability_rows(
    estimate: Array,
    se: Array,
    rows: Array | float | None,
    df: float,
    alpha: float,
    adjustment: Adjustment | None = None,
) -> Array:
    """Return probabilities, standard errors and score intervals, as `CellMeans` makes them for a risk.

    ``rows`` is the effective number that each is a share of. Only that binomial part of the variance vanishes at 0
    and 1: the rest comes of not knowing who is in the class. Results saved without it have logit intervals.
    """
    inner = estimate.clip(1e-12, 1 - 1e-12)
    if rows is None:
        ends = expit(wald.rows(logit(inner), se / (inner * (1 - inner)), df, alpha)[:, 2:4])
        return np.column_stack([estimate, se, ends])
    adjustment = adjustment or Adjustment.none(len(se))
    square, variance = adjustment.critical_values(df, alpha) ** 2, (se * adjustment.scale.ravel()) ** 2
    binomial = square * np.minimum(1 / np.maximum(rows, 1e-9), variance / (inner * (1 - inner)))
    slope = binomial * (1 - 2 * estimate)
    root = np.sqrt(slope**2 + 4 * (1 + binomial) * square * variance)
    ends = estimate + (slope + np.outer([-1, 1], root)) / (2 * (1 + binomial))
    return np.column_stack([estimate, se, *ends.clip(0, 1)])


def law_rows(table: ProxyTable, df: float, alpha: float) -> Array:
    """Return (settings, R, rows, 4) estimates, standard errors and interval ends."""
    given, shape = (table.estimate.ravel(), table.se.ravel()), table.se.shape
    sizes = None if table.sizes is None else np.broadcast_to(table.sizes[..., None], shape).ravel()
    if table.continuous:
        return adjusted_rows(*given, df, alpha, table.adjustment)[:, :4].reshape(*shape, 4)
    rows = probability_rows(*given, sizes, df, alpha, table.adjustment)
    critical = (table.adjustment or Adjustment.none(shape)).critical_values(df, alpha)
    for row, profile, own in zip(rows, table.profiles or (), critical, strict=False):
        if profile is not None:
            row[2:] = profile.limits(row[0], own, row[2:])
    return rows.reshape(*shape, 4)


def _settings(table: ProxyTable, by: str | None) -> Sequence[object]:
    return table.settings if by is None else as_keys(table.settings)


def _frame(rows: dict[tuple[object, ...], Array], names: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=names), _COLUMNS)
    return table if any(key[1] != "" for key in rows) else table.droplevel(1)


def proxy_laws(study: ClassStudy, tables: LawTables, by: str | None, df: float, alpha: float) -> pd.DataFrame:
    """Return every proxy's law in long form."""
    classes, rows = as_keys(study.support.labels), {}
    for proxy, table in zip(study.proxies, tables.proxies, strict=True):
        values, levels = law_rows(table, df, alpha), as_keys(table.rows)
        for s, j, level in np.ndindex(table.se.shape):
            rows[proxy.name, _settings(table, by)[s], classes[j], levels[level]] = values[s, j, level]
    return _frame(rows, ["proxy", by or "arm", "class", "level"])  # type: ignore[arg-type]


def _accuracies(laws: Array) -> dict[str, tuple[int, int]]:
    """Find the class and the level of each measure in a binary proxy's (settings, 2, 2) laws.

    Its positive level is the one that the higher class makes likelier.
    """
    positive = int(np.nansum(laws[:, 1, 1] - laws[:, 0, 1]) >= 0)
    return {"sensitivity": (1, positive), "specificity": (0, 1 - positive)}


def accuracy(study: ClassStudy, tables: LawTables, by: str | None, df: float, alpha: float) -> pd.DataFrame:
    """Return the sensitivity and specificity of the binary proxies of two classes."""
    rows: dict[tuple[object, ...], Array] = {}
    for proxy, table in zip(study.proxies, tables.proxies, strict=True):
        if table.is_test:
            places = _accuracies(table.estimate)
            for setting, values in zip(_settings(table, by), law_rows(table, df, alpha), strict=True):
                rows |= {(proxy.name, setting, measure): values[place] for measure, place in places.items()}
    if not rows:
        raise ProxyCIError("Sensitivity and specificity need two classes and a binary proxy. Use proxy_laws().")
    return _frame(rows, ["proxy", by or "arm", "measure"])


def loadings(study: ClassStudy, tables: LawTables, df: float, alpha: float) -> pd.DataFrame:
    """Return the random effect's loadings. Their intervals are made for the correlation."""
    if tables.loadings is None:
        raise ProxyCIError("This model has no random effect. Pass dependence= to from_formula.")
    b, se = tables.loadings
    correlation = b**2 / (1 + b**2)
    error = se * 2 * b / (1 + b**2) ** 2
    ends = adjusted_rows(correlation, error, df, alpha, tables.loading_adjustment)[:, 2:4].clip(0, 1)
    with np.errstate(divide="ignore"):
        rows = np.column_stack([b, se, np.sqrt(ends / (1 - ends)), correlation])
    return pd.DataFrame(rows, class_index(study), [*_COLUMNS, "correlation"])


def _share(value: float) -> str:
    return MISSING if np.isnan(value) else f"{value:.3f}"


def summary_tables(study: ClassStudy, tables: LawTables, df: float, alpha: float) -> list[Table]:
    """Show binary tests by their accuracy, and other proxies by their law in each class."""
    tests, laws = [], []
    for proxy, table in zip(study.proxies, tables.proxies, strict=True):
        for setting, values in zip(table.settings, law_rows(table, df, alpha), strict=True):
            name = proxy.name + (setting and f", {setting}")
            if table.is_test:
                hit, rejection = _accuracies(table.estimate).values()
                cells = [
                    f"{_share(p)} ({MISSING})" if np.isnan(low) else f"{_share(p)} ({_share(low)}, {_share(high)})"
                    for p, _, low, high in (values[hit], values[rejection])
                ]
                tests.append((name, table.rows[hit[1]], *cells))
                continue
            first = int(len(table.rows) == 2 and not table.continuous)
            for level in range(first, len(table.rows)):
                cells = [number(v) if table.continuous else _share(v) for v in values[:, level, 0]]
                laws.append((name if level == first else "", table.rows[level], *cells))
    result = []
    if tests:
        header: tuple[str, ...] = ("", "positive", "sensitivity", "specificity")
        title = f"Accuracy of binary proxies, with {100 * (1 - alpha):g}% intervals"
        result.append(Table(title, header, list(tests), 2))
    if laws:
        classes = (f"{study.scale.name} = {label}" for label in study.support.labels)
        result.append(Table("Law of each proxy, by class", ("", "level", *classes), list(laws), 2))
    if tables.loadings is not None:
        shared = loadings(study, tables, df, alpha)
        names = ", ".join(proxy.name for proxy in study.proxies if proxy.random_effect)
        header = ("", "loading", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "correlation")
        rows = [
            (f"{study.scale.name} = {y}", *map(_share, row))
            for y, row in zip(study.support.labels, shared.to_numpy(), strict=True)
        ]
        result.append(Table(f"Random effect shared by {names}", header, rows))
    return result


def learned_laws(study: ClassStudy, fit: LatentFit, learned: LearnedLaws) -> pd.DataFrame:
    """Return each row's learned probabilities, in columns by proxy, class and level."""
    keys, lines = [], []
    for proxy, coding, table in zip(study.proxies, fit.law.codings, learned.tables, strict=True):
        if table is not None:
            keys += [(proxy.name, y, level) for y in as_keys(study.support.labels) for level in as_keys(coding.labels)]
            lines.append(table.reshape(-1, study.n))
    return frame_by_row(
        study.origin, np.vstack(lines), pd.MultiIndex.from_tuples(keys, names=["proxy", "class", "level"])
    )


def learned_accuracy(study: ClassStudy, learned: LearnedLaws) -> pd.DataFrame:
    """Return those of the right results, in columns by proxy and measure."""
    lines: dict[tuple[str, str], Array] = {}
    for proxy, table in zip(study.proxies, learned.tables, strict=True):
        if table is not None and table.shape[:2] == (2, 2):
            places = _accuracies(table.transpose(2, 0, 1))
            lines |= {(proxy.name, measure): table[place] for measure, place in places.items()}
    if not lines:
        raise ProxyCIError("Sensitivity and specificity need two classes and a binary proxy. Use learned_laws().")
    columns = pd.MultiIndex.from_tuples(list(lines), names=["proxy", "measure"])
    return frame_by_row(study.origin, np.array(list(lines.values())), columns)


def _recovered_column(design: Design, name: str) -> tuple[Array, Any] | None:
    """Recover a column's positions and values from a design in which it is a term of its own."""
    for code, factor in design.recipe["factors"].items():
        expression = compile_factor(code, tuple(factor["odd_names"]))
        terms = zip(design.recipe["columns"], design.columns, strict=True)
        own = [(pieces[0], column) for pieces, column in terms if len(pieces) == 1 and pieces[0][0] == code]
        whole = expression.program is None or code.replace(" ", "").startswith(f"C({name},")
        if not own or not (code == name or (whole and factor["variables"] == [name])):
            continue
        if (levels := factor["levels"]) is None:
            return pd.factorize(own[0][1], sort=True)
        unit = np.eye(len(levels))
        coded = np.array([factor["matrices"].get(full, unit[:, 1 - full :])[:, j] for (_, full, j), _ in own])
        if np.unique(coded, axis=1).shape[1] == len(levels):
            nearness = coded.T @ np.array([column for _, column in own]) - (coded**2).sum(axis=0)[:, None] / 2
            return nearness.argmax(axis=0), levels
    return None


def _named_groups(study: ClassStudy, name: str) -> tuple[Array, Any]:
    designs, treatment = [p.measurement for p in study.proxies if p.measurement is not None], study.treatment
    if treatment is not None and name == treatment.name and any(design.by_arm for design in designs):
        return treatment.arm, treatment.levels
    if found := next(filter(None, (_recovered_column(design, name) for design in designs)), None):
        return found
    if any(name in factor["variables"] for design in designs for factor in design.recipe["factors"].values()):
        raise ProxyCIError(f"{name!r} is no term of its own in measurement=. Pass the column, as by=data[{name!r}].")
    raise ProxyCIError(
        f"No proxy's law depends on {name!r} in this model, so it would be the same in every group by assumption. "
        f"Fit again with measurement='~ C({name})'."
    )


def read_groups(study: ClassStudy, by: Any) -> tuple[str, tuple[str, ...], Array]:
    """Return the grouping's name, its labels, and each row's group. A row in none has −1."""
    if isinstance(by, str):
        return _labelled(by, *_named_groups(study, by))
    if all(proxy.measurement is None for proxy in study.proxies):
        raise ProxyCIError("Without measurement=, each proxy's law is the same in every group by assumption.")
    return given_groups(study, by)


def given_groups(study: ClassStudy, by: Any) -> tuple[str, tuple[str, ...], Array]:
    """Do the same for a group that is given for each row of the data."""
    if (labels := align(study.origin, by, "by", labels=True)).ndim > 1 or pd.isna(labels).all():
        raise ProxyCIError("by must give one group for each row.")
    return _labelled(str(getattr(by, "name", None) or "group"), *pd.factorize(labels, sort=True))


def _labelled(name: str, group: Array, values: Any) -> tuple[str, tuple[str, ...], Array]:
    if len(values) > MAX_SUBGROUPS:
        raise ProxyCIError(f"{name!r} has over {MAX_SUBGROUPS} values. Cut it into groups, and pass those as by=.")
    return name, tuple(str(plain(value)) for value in values), group


def read_covariate(study: ClassStudy, given: Any) -> pd.Series:
    """Find a column of the formulas by its name, or read a value for each row of the data."""
    if not isinstance(given, str):
        name, values = getattr(given, "name", None) or "covariate", align(study.origin, given, "covariate")
    else:
        known = gathered(study.designs(), lambda design, i: design.names[i] != "Intercept")[0]
        known |= {
            code: np.array(levels, object)[level] for own in study.designs() for code, levels, level in factors(own)
        }
        known[study.grouping.name] = np.array(study.grouping.levels, object)[study.grouping.index]
        if given not in known:
            raise ProxyCIError(f"{given!r} is no column of the formulas.{suggest(given, known)} Or pass its values.")
        name, values = given, known[given]
    return frame_by_row(study.origin, values[None], [name]).iloc[:, 0]
