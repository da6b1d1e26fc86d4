"""The names of what is reported of the arms' means, and their lines on β."""

from __future__ import annotations

import numpy as np

from proxyci.core.estimand import Parameters
from proxyci.numerics.arrays import Array
from proxyci.study import Study


def arm_lines(levels: tuple[str, ...], effect: str, own: str) -> tuple[list[str], Array]:
    """Name each arm's difference from the reference and then each arm's own value, and give their lines."""
    unit, two = np.eye(len(levels)), len(levels) == 2
    names = [effect if two else f"{effect}[{level}]" for level in levels[1:]]
    names += [f"{own}{a}" if two else f"{own}[{level}]" for a, level in enumerate(levels)]
    return names, np.vstack([unit[1:] - unit[0], unit])


def arm_parameters(study: Study, population: int | None) -> Parameters:
    """Give each effect and each arm's mean, or with modifiers each effect's coefficients."""
    levels, scale = study.grouping.levels, study.scale
    stem = "ATE" if population is None else "ATC" if population == 0 else "ATT"
    arms, lines = arm_lines(levels, stem if study.modifiers is None else "", "POM")
    if scale.values is None:
        outcomes, values = [f"[Y={label}]" for label in scale.labels], np.eye(len(scale.labels))
    else:
        outcomes, values = [""], scale.values[None]
    names, matrix = [arm + outcome for arm in arms for outcome in outcomes], np.kron(lines, values)
    effects = (len(levels) - 1) * len(outcomes)
    if study.modifiers is None:
        return Parameters(names, matrix, effects)
    columns = study.modifiers.design.names
    names = [column + suffix for suffix in names[:effects] for column in columns]
    return Parameters(names, np.kron(matrix[:effects], np.eye(len(columns))), len(names))
