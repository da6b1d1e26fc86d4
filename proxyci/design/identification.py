"""Whether the proxies can identify the outcome.

They must be enough, with levels enough. And the gaps and ``measurement=`` must leave a chain of shared proxies between
the rows that are compared.
"""

from __future__ import annotations

from itertools import compress
from math import prod

import numpy as np

from proxyci.exceptions import AssumptionWarning, Note, ProxyCIError
from proxyci.frames.columns import Column
from proxyci.frames.limits import MAX_COLUMNS, MAX_LEVELS
from proxyci.numerics.arrays import Array, one_hot
from proxyci.study import ClassStudy, Design, EquationStudy, Variable
from proxyci.study.levels import listing, rows_text
from proxyci.study.links import answered, find_screen, linked_sets, orthonormal, unidentified_directions

_FILLED = 50
_OTHER_ROWS = "or check the outcome in some rows of each (validation=)"


def _part_levels(part: Variable) -> int:
    if part.levels is not None:
        return len(part.levels)
    coded = Column(part.name, part.values).discrete(MAX_LEVELS)
    return MAX_LEVELS if coded is None else len(coded.levels or ())


def too_few_text(study: ClassStudy) -> str:
    """Say that one or two proxies are too few by themselves, and what would serve."""
    if study.trait is None:
        remedy = (
            "Give some outside truth: a checked subsample in validation=, or a test's sensitivity and specificity in "
            "accuracy=."
        )
        pair = (
            " Or, if the risk varies with the treatment or covariates and the two proxies' errors do not, ask for "
            "method='pooled' or 'likelihood' (Hui and Walter)."
        )
    else:
        remedy = "Give a checked subsample in validation=, or take one proxy as the outcome with ObservedOutcomeATE."
        pair = (
            " Or, if the treatment or covariates move the outcome and shift neither proxy, ask for method='pooled' or "
            "'likelihood'."
        )
    count, kind = len(study.proxies), "continuous" if study.trait else "hidden"
    what = "variable" if isinstance(study, EquationStudy) else "outcome"
    return (
        f"At least three proxies are needed to identify a {kind} {what} by themselves, and {count} "
        f"{'was' if count == 1 else 'were'} given. A tuple of names counts as one. {remedy}{pair if count == 2 else ''}"
    )


def is_fully_stated(study: ClassStudy) -> bool:
    """Tell whether ``accuracy=`` gives every group a sensitivity and a specificity."""
    stated = {(s.of_class, s.group) for s in study.accuracy}
    return all(stated & {(j, None), (j, group)} for j in (0, 1) for group in range(len(study.grouping)))


def _check_few(study: ClassStudy) -> None:
    """Refuse one or two proxies that nothing else helps to identify."""
    if study.validation is not None or (count := len(study.proxies)) > 2:
        return
    if not study.accuracy and (count == 1 or len(study.outcome.names) == 1):
        raise ProxyCIError(too_few_text(study))
    if count == 1 and not is_fully_stated(study):
        raise ProxyCIError(
            f"With one proxy, accuracy= must give both the sensitivity and the specificity of "
            f"{study.proxies[0].name!r}, for every arm. Or add a second proxy, or a checked subsample in validation=."
        )


def _check_levels(study: ClassStudy, classes: int) -> None:
    """Refuse proxies with too few levels for the classes."""
    if study.has_truth:
        return
    proxies = study.proxies
    levels = [prod(map(_part_levels, proxy.parts)) for proxy in proxies]
    needed = classes * (1 + sum(size - 1 for size in levels))
    if len(proxies) == 2:
        enough = min(levels) >= classes
    elif study.treatment is None:
        enough = needed <= prod(levels)
    else:  # Kruskal's condition, which every further proxy helps to meet
        enough = classes == 1 or sum(min(size, classes) - 1 for size in levels) >= 2 * classes - 1
    if not enough:
        found = ", ".join(f"{proxy.name!r} has {size}" for proxy, size in zip(proxies, levels, strict=True))
        raise ProxyCIError(
            f"The proxies have too few levels to identify {classes} classes: {found}. "
            "Add proxies, use proxies with more levels, or ask for fewer classes."
        )
    needed += 1 if study.equal_loadings else classes
    if study.dependent and len(study.outcome.names) == 1 and needed > prod(levels):
        raise ProxyCIError(
            f"dependence= is not identified here: the model has {needed - 1} parameters, and the proxies' joint table "
            f"only {prod(levels) - 1} degrees of freedom. Add a proxy, or a covariate with which the risk varies."
        )


def check_enough(study: ClassStudy) -> None:
    """Refuse too few proxies, proxies with too few levels, or data with too few rows."""
    _check_few(study)
    if study.trait is None:
        allowed = study.support.allowed
        classes = len(study.support.labels) if allowed is None else int(allowed.sum(axis=1).max())
        _check_levels(study, classes)
        parameters = (classes - 1) * len(study.outcome.names)
        parameters += classes * sum(1 if part.levels is None else len(part.levels) - 1 for part in study.measures)
        parameters += sum(len(proxy.measurement.names) - 1 for proxy in study.proxies if proxy.measurement)
        bound, remedy = "at least", "fewer classes or covariates, or proxies with fewer levels"
    else:
        parameters = len(study.outcome.names) + 3 * len(study.measures)
        bound, remedy = "about", "or fewer covariates or proxies"
    if study.nobs <= parameters and study.validation is None:
        raise ProxyCIError(
            f"There are too few rows for the model: {rows_text(study.nobs)} for {bound} {parameters} parameters. "
            f"Use more data, {remedy}."
        )


def _names(study: ClassStudy, chosen: Array) -> str:
    return listing(compress((proxy.name for proxy in study.proxies), chosen))


def _compared(study: ClassStudy) -> tuple[Array, list[str]]:
    """Return the columns along which the outcome is compared, and their names. With validation, only the arms."""
    design, treatment = study.outcome, study.treatment
    among = list(range(len(design.names)) if len(design.names) <= MAX_COLUMNS else design.plain)
    among = among if study.validation is None else []
    arms = np.empty((0, study.n)) if treatment is None else one_hot(treatment.arm, len(treatment.levels))[1:]
    names = [] if treatment is None else [treatment.name] * len(arms)
    return np.vstack([arms, design.matrix(among=among)]), [*names, *(design.names[i] for i in among)]


def _unlinked(study: ClassStudy, masks: Array, links: list[tuple[Array, Design | None]]) -> str:
    """Describe the kinds of row that no chain of links joins, or return nothing."""
    (columns, names), rows = _compared(study), np.logical_or.reduce([*masks, *(mask for mask, _ in links)])
    if not len(columns):
        return ""
    kept = np.flatnonzero(rows)
    x, loadings = orthonormal(columns[:, kept])
    directions = unidentified_directions(x, [(mask[kept], shifts and shifts.take(kept)) for mask, shifts in links])
    if not len(directions):
        return ""
    values, masks, treatment = directions @ x, masks[:, kept], study.treatment
    if treatment is not None:
        arms = one_hot(treatment.arm[kept], len(treatment.levels))
        places = values @ arms.T / np.maximum(arms.sum(axis=1), 1)
    if treatment is not None and np.allclose(values, places @ arms, atol=1e-4):
        first = np.isclose(places, places[:, :1], atol=1e-4).all(axis=0)
        one, other = (" or ".join(compress(treatment.levels, side)) for side in (first, ~first))
        who, side = f"The arms {treatment.name} = {one} and {treatment.name} = {other}", first @ arms > 0
    else:
        terms = dict.fromkeys(compress(names, (np.abs(directions @ loadings) > 1e-4).any(axis=0)))
        who, side = f"Rows that differ in {listing(terms)}", values[0] > (values[0].min() + values[0].max()) / 2
    has = np.array([masks[:, own].any(axis=1) for own in (side, ~side)])
    sets = sorted(_names(study, own) for own in has)
    text = f"{who} share no proxy: some have {sets[0]}, and the others {sets[1]}."
    if (both := has[0] & has[1]).any():
        text = f"{who} share only {_names(study, both)}, and measurement= lets that difference shift each."
    if study.anchored and not both[study.anchor.proxy]:
        text += f" Only some of them have the anchor {study.anchor_part.name!r}."
    return text


def _apart(study: ClassStudy, sets: Array) -> str:
    return f"No row has both one of {_names(study, sets == 0)} and one of {_names(study, sets > 0)}."


def _trait_notes(study: ClassStudy, masks: Array) -> list[Note]:
    """A proxy's own intercept absorbs any change in the outcome that no other rows of that proxy show."""
    links = [(part.observed, proxy.measurement) for proxy in study.proxies for part in proxy.parts]
    verified = [] if study.validation is None else [study.validation.verified]
    links += [(mask, None) for mask in verified]
    plain = np.array([mask for mask, shifts in links if shifts is None], dtype=bool).reshape(-1, study.n)
    if not (plain.any(axis=0).all() and not linked_sets(plain).any()) and (text := _unlinked(study, masks, links)):
        raise ProxyCIError(
            f"{text} A difference in the outcome between them cannot be told from one in the proxies, so it is not "
            f"identified. Give them a proxy in common that measurement= does not shift, {_OTHER_ROWS}."
        )
    if verified or not (sets := linked_sets(masks)).any():
        return []
    if len(study.outcome.names) == 1:
        raise ProxyCIError(
            f"{_apart(study, sets)} Nothing shows whether the two sets rise together, or measure one outcome. Give "
            "some rows proxies of both, or fit each set by itself."
        )
    text = (
        f"{_apart(study, sets)} Only the outcome model links the two sets: the estimate assumes that the outcome has "
        "one law, given the covariates, in the rows of each, and that they move it enough to show which way each runs."
    )
    return [Note.warning(AssumptionWarning, text)]


def _class_notes(study: ClassStudy, masks: Array) -> list[Note]:
    """Each set of proxies can find its own classes, but not which of them is which of another set's."""
    if study.has_truth or not (sets := linked_sets(masks)).any():
        return []
    rows = one_hot(sets, sets.max() + 1) @ masks > 0
    if not (text := _unlinked(study, masks, [(mask, None) for mask in masks])):
        return []
    columns = study.outcome.matrix(among=study.outcome.plain)
    whole, *own = (len(orthonormal(columns[:, mask])[0]) + 1 for mask in (rows.any(axis=0), *rows))
    text += " So the proxies do not say which class of the one is which class of the other"
    remedy = f"Give them a proxy in common, state an accuracy in each (accuracy=), {_OTHER_ROWS}."
    if sum(own) <= max(whole, len(own)):
        raise ProxyCIError(f"{text}, and the difference between them is not identified. {remedy}")
    text += ". They are matched only by the outcome model's common slopes, and a wrong match is a wrong result."
    return [Note.warning(AssumptionWarning, f"{text} {remedy}")]


def _arm_notes(study: ClassStudy, masks: Array) -> list[Note]:
    """An arm whose proxies all have laws of their own there must identify the classes by itself."""
    if (treatment := study.treatment) is None or study.has_truth:
        return []
    has, notes = np.array([(masks & (treatment.arm == a)).any(axis=1) for a in range(len(treatment.levels))]), []
    shared = (has.sum(axis=0) > 1) & ~np.array([proxy.differential for proxy in study.proxies])
    for level, own in zip(treatment.levels, has, strict=True):
        if 0 < own.sum() < min(3, len(own)) and not (own & shared).any():
            text = (
                f"The arm {treatment.name} = {level} has only {_names(study, own)}, and no other arm shows how they "
                "err, since it lacks them or measurement= lets their errors differ by arm."
            )
            if own.sum() == 1:
                raise ProxyCIError(f"{text} One proxy identifies nothing. Add proxies, accuracy= or validation=.")
            text += " Two proxies identify the classes only through the outcome model: use method='pooled'."
            notes.append(Note.warning(AssumptionWarning, text))
    return notes


def _screen_notes(study: ClassStudy) -> list[Note]:
    if study.has_truth or (found := find_screen(study)) is None:
        return []
    text = (
        f"The other proxies are seen only where {found[0].name!r} is {found[1]}, as under a skip pattern, so the rows "
        "that have them cannot show how it is related to the outcome."
    )
    remedy = "the other proxies to a random part of the skipped rows."
    if len(study.outcome.names) > 1:
        text += f" That rests on the outcome model, and on its terms' clearly moving the outcome. Give {remedy}"
    else:
        text += f" Without a covariate that moves the outcome, nothing identifies that. Add one. Or give {remedy}"
        if study.trait is not None:
            raise ProxyCIError(text)
    return [Note.warning(AssumptionWarning, text)]


def filled_skip_notes(study: ClassStudy) -> list[Note]:
    """Name proxies that are constant at an item's lowest or highest level, as skipped ones that were filled in are.

    Among tests of a class that is no fault: a perfect one may stand beside others that are never falsely positive.
    """
    for screen in (part for part in study.measures if part.levels and study.trait and not study.has_truth):
        for level in (0, len(screen.levels or ()) - 1):
            if study.count(rows := screen.values == level) < _FILLED:
                continue
            others = (part for part in study.measures if part is not screen)
            names = [part.name for part in others if _is_filled(study, part, screen, rows)]
            if len(names) > 1:
                text = (
                    f"Each of {listing(names)} has one value in all {rows_text(study.count(rows))} where "
                    f"{screen.name!r} is {(screen.levels or ())[level]}, as if it was skipped there and filled in. "
                    "Such values only repeat that answer, and can bias the estimate badly. Set them to NaN."
                )
                if len(names) == len(study.measures) - 1:  # the likelihood then has no finite maximum
                    raise ProxyCIError(text)
                return [Note.warning(AssumptionWarning, text)]
    return []


def _is_filled(study: ClassStudy, part: Variable, screen: Variable, rows: Array) -> bool:
    """Tell whether a column has one value in some rows, though by the screen's other rows many of them would differ."""
    first = int(rows.argmax())
    if not part.observed[first] or ((other := part.values != part.values[first]) & rows).any():
        return False
    differing = study.count(screen.observed & part.observed & other)
    return differing * study.count(rows) >= _FILLED * study.count(screen.observed & ~rows)


def check_linked(study: ClassStudy) -> list[Note]:
    """Refuse a design whose gaps or shifts leave the outcome unidentified, and say where only a model links it."""
    masks = answered(study)
    if masks.all():
        return [] if study.trait is None else _trait_notes(study, masks)
    if not study.has_truth and masks.sum(axis=0, dtype=np.int8).max() == 1:
        raise ProxyCIError(
            f"No row has more than one of {listing(proxy.name for proxy in study.proxies)}, so nothing shows how far "
            "they agree, and the outcome is not identified. Give some rows several proxies, or check the outcome in "
            "some (validation=)."
        )
    if study.trait is not None:
        return _trait_notes(study, masks) + _screen_notes(study)
    return _class_notes(study, masks) + _arm_notes(study, masks) + _screen_notes(study)
