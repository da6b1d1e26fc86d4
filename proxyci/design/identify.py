"""Checks that the proxies, taken together, can identify the classes."""

from __future__ import annotations

from math import prod

from proxyci.exceptions import ProxyCIError
from proxyci.frames.columns import Column
from proxyci.frames.limits import MAX_LEVELS
from proxyci.study import ClassStudy, Variable
from proxyci.study.levels import rows_text


def _part_levels(part: Variable) -> int:
    if part.levels is not None:
        return len(part.levels)
    coded = Column(part.name, part.values).discrete(MAX_LEVELS)
    return MAX_LEVELS if coded is None else len(coded.levels or ())


def ways_out(count: int) -> str:
    """Say that one or two proxies are too few by themselves, and what would serve."""
    pair = (
        " Or, if the risk varies with the treatment or covariates and the two proxies' errors do not, ask for "
        "method='pooled' or 'likelihood' (Hui and Walter)."
    )
    return (
        f"At least three proxies are needed to identify a hidden outcome by themselves, and {count} "
        f"{'was' if count == 1 else 'were'} given. A tuple of names counts as one. Give some outside truth: a checked "
        f"subsample in validation=, or a test's sensitivity and specificity in accuracy=.{pair if count == 2 else ''}"
    )


def _check_few(study: ClassStudy) -> None:
    """Refuse one or two proxies that nothing else helps to identify."""
    count, stated = len(study.proxies), {(s.of_class, s.group) for s in study.accuracy}
    if study.validation is not None or count > 2:
        return
    if not stated and (count == 1 or len(study.outcome.names) == 1):
        raise ProxyCIError(ways_out(count))
    arms = [None] if study.treatment is None else range(len(study.treatment.levels))
    if count == 1 and not all(stated & {(j, None), (j, arm)} for j in (0, 1) for arm in arms):
        raise ProxyCIError(
            f"With one proxy, accuracy= must give both the sensitivity and the specificity of "
            f"{study.proxies[0].name!r}, for every arm. Or add a second proxy, or a checked subsample in validation=."
        )


def trait_ways_out(count: int) -> str:
    """Say the same of a continuous outcome."""
    pair = (
        " Or, if the treatment or covariates move the outcome and shift neither proxy, ask for method='pooled' or "
        "'likelihood'."
    )
    return (
        f"At least three proxies are needed to identify a continuous outcome by themselves, and {count} "
        f"{'was' if count == 1 else 'were'} given. A tuple of names counts as one. Give a checked subsample in "
        f"validation=, or take one proxy as the outcome with ObservedOutcomeATE.{pair if count == 2 else ''}"
    )


def _check_trait(study: ClassStudy) -> None:
    count, parameters = len(study.proxies), len(study.outcome.names) + 3 * len(study.measures)
    if study.validation is not None:
        return
    if count == 1 or (count == 2 and len(study.outcome.names) == 1):
        raise ProxyCIError(trait_ways_out(count))
    if study.nobs <= parameters:
        raise ProxyCIError(
            f"There are too few rows for the model: {rows_text(study.nobs)} for about {parameters} parameters. "
            "Use more data, or fewer covariates or proxies."
        )


def check_enough(study: ClassStudy) -> None:
    """Refuse proxies with too few levels, or data with too few rows, for the classes."""
    if study.trait is not None:
        return _check_trait(study)
    allowed, proxies = study.support.allowed, study.proxies
    classes = len(study.support.labels) if allowed is None else int(allowed.sum(axis=1).max())
    levels = [prod(map(_part_levels, proxy.parts)) for proxy in proxies]
    _check_few(study)
    if study.has_truth:
        enough = True
    elif len(proxies) == 2:
        enough = min(levels) >= classes
    elif study.treatment is None:
        enough = classes * (1 + sum(size - 1 for size in levels)) <= prod(levels)
    else:  # Kruskal's condition, which every further proxy helps to meet
        enough = classes == 1 or sum(min(size, classes) - 1 for size in levels) >= 2 * classes - 1
    if not enough:
        found = ", ".join(f"{proxy.name!r} has {size}" for proxy, size in zip(proxies, levels, strict=True))
        raise ProxyCIError(
            f"The proxies have too few levels to identify {classes} classes: {found}. "
            "Add proxies, use proxies with more levels, or ask for fewer classes."
        )
    loadings = study.dependent * (1 if study.equal_loadings else classes)
    needed = classes * (1 + sum(size - 1 for size in levels)) + loadings
    if loadings and not study.has_truth and len(study.outcome.names) == 1 and needed > prod(levels):
        raise ProxyCIError(
            f"dependence= is not identified here: the model has {needed - 1} parameters, and the proxies' joint table "
            f"only {prod(levels) - 1} degrees of freedom. Add a proxy, or a covariate with which the risk varies."
        )
    parameters = (classes - 1) * len(study.outcome.names) + sum(
        classes * sum(1 if part.levels is None else len(part.levels) - 1 for part in proxy.parts)
        + (0 if proxy.measurement is None else len(proxy.measurement.names) - 1)
        for proxy in proxies
    )
    if study.nobs <= parameters and study.validation is None:
        raise ProxyCIError(
            f"There are too few rows for the model: {rows_text(study.nobs)} for at least {parameters} parameters. "
            "Use more data, fewer classes or covariates, or proxies with fewer levels."
        )
