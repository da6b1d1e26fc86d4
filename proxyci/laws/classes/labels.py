"""Which class is which value of Y. Every fit, fold and bootstrap draw goes through ``label``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from proxyci.exceptions import LabelWarning, Note, ProxyCIError
from proxyci.laws.classes.families import Family
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.search import climb
from proxyci.numerics.arrays import Array, distinct, effective_size, subsample
from proxyci.numerics.optimise import Optimum
from proxyci.study import Anchor, ClassStudy
from proxyci.study.variables import contradicting

Functional = str | Callable[[Array, Array], float]
FUNCTIONALS = ("mean", "median", "mode")
_CONTEXTS = 1000


@dataclass(frozen=True)
class Rule:
    """The paper's two labelling conditions.

    Attributes
    ----------
    functional
        A name in FUNCTIONALS, or a function of a law's values and their probabilities.
    kind : {"order", "value"}
        Whether the functional rises with y, or equals it.
    binding : bool
        False where the classes' order is only for display, as in a plain latent class analysis.
    """

    functional: Functional = "mean"
    kind: str = "order"
    binding: bool = True

    @property
    def name(self) -> str:
        """The functional, as the summary calls it."""
        return self.functional if isinstance(self.functional, str) else "given functional"


class Strata:
    """The distinct settings of the measurement covariates and the support.

    Where there are too many, an even sample of the rows stands for them and ``of_row`` is None.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        columns = likelihood.contexts + likelihood.supports
        found = distinct(columns, likelihood.n, _CONTEXTS) if columns else None
        self.of_row = None if found is None else found[1]
        if found is None:
            rows, mass = subsample(likelihood.weights, _CONTEXTS) if columns else (slice(1), np.ones(1))
            self.rows = np.arange(*rows.indices(likelihood.n)) if isinstance(rows, slice) else rows
        else:
            self.rows, mass = found[0], np.bincount(found[1], likelihood.weights)
        self.mass = mass / mass.sum()
        shape = (likelihood.n_classes, len(self.rows))
        self.allowed = np.ones(shape, bool) if likelihood.allowed is None else likelihood.allowed[:, self.rows]

    def average(self, values: Array) -> Array:
        """Average (R, strata) values over the strata that have each class."""
        return (values * self.allowed) @ self.mass / np.maximum(self.allowed @ self.mass, 1e-300)


def summarise(family: Family, theta: Array, part: int, functional: Functional) -> Array:
    """Apply a functional to each class's law in each row: (R, n)."""
    values, mass = np.broadcast_arrays(*family.quadrature(theta, part, 3 if functional == "mean" else 0))
    if functional == "mean":
        result = (values * mass).sum(axis=1)
    else:
        result = np.empty((len(values), values.shape[2]))
        for j, row in np.ndindex(result.shape):
            points, level = np.unique(values[j, :, row], return_inverse=True)
            result[j, row] = _apply(functional, points, np.bincount(level, mass[j, :, row]))
    return np.broadcast_to(result, (len(values), len(family.codes)))


def _apply(functional: Functional, points: Array, mass: Array) -> float:
    if isinstance(functional, str):
        return points[mass.argmax() if functional == "mode" else np.searchsorted(np.cumsum(mass), 0.5)]
    try:
        result = float(functional(points, mass))
    except Exception as error:
        raise ProxyCIError(
            f"The labelling functional failed ({error}). It must take the values of a law and their "
            "probabilities, and return one number."
        ) from error
    if not np.isfinite(result):
        raise ProxyCIError(f"The labelling functional returned {result}. It must return a finite number.")
    return result


def targets(study: ClassStudy) -> Array:
    """Return the value that the functional takes in each class under ``labelling="value"``."""
    support, variable = study.support, study.anchor_part
    if support.values is not None:
        return support.values
    levels = {level.strip().lower(): i for i, level in enumerate(variable.levels or ())}
    absent = [name for name in support.labels if name.strip().lower() not in levels]
    if absent or variable.scores is None:
        raise ProxyCIError(
            f"The support has {absent}, which {variable.name!r} never takes. For an unordered outcome, "
            "order_by must name a proxy whose levels are the outcome's own."
        )
    return variable.scores[[levels[name.strip().lower()] for name in support.labels]]


class Labeller:
    """Applies one rule to the fits of one set of rows."""

    def __init__(self, study: ClassStudy, likelihood: Likelihood, rule: Rule) -> None:
        self.study, self.likelihood, self.rule = study, likelihood, rule
        self.strata = Strata(likelihood)
        self.anchor: Anchor = study.anchor
        by_value = rule.kind == "value" and not likelihood.has_truth
        self.goal = targets(study) if by_value else np.arange(likelihood.n_classes)

    def profile(self, theta: Array, k: int, part: int = 0, functional: Functional = "mean") -> Array:
        """Return a functional of proxy k in each class and stratum."""
        family = self.likelihood.families[k].take(self.strata.rows)
        return summarise(family, theta[:, self.likelihood.blocks[k]], part, functional)

    def values(self, theta: Array) -> Array:
        """Return the rule's functional in each class and stratum."""
        return self.profile(theta, self.anchor.proxy, self.anchor.part, self.rule.functional)

    def _sources(self, values: Array, allowed: Array) -> Array:
        """For each label and stratum, give the present class that the rule assigns to it."""
        # Matching in sorted order is also the closest match of a functional to known values.
        ranked = np.argsort(np.where(allowed, values * self.anchor.sign, np.inf), axis=0, kind="stable")
        places = np.argsort(np.where(allowed, self.goal[:, None], np.inf), axis=0, kind="stable")
        sources = np.empty_like(ranked)
        np.put_along_axis(sources, places, ranked, axis=0)
        return np.where(allowed, sources, np.arange(len(values))[:, None])

    def crossed(self, theta: Array) -> Array:
        """Return the mask of strata whose classes break the rule."""
        return (self._sources(self.values(theta), self.strata.allowed) != np.arange(len(theta))[:, None]).any(axis=0)

    def ordered(self, theta: Array) -> Array:
        """Put the classes in the rule's overall order, unless outside truth or the strata's supports have fixed it."""
        if self.likelihood.allowed is not None or self.likelihood.has_truth:
            return theta
        overall = self.strata.average(self.values(theta))[:, None]
        return theta[self._sources(overall, np.ones(overall.shape, bool))[:, 0]]

    def label(self, optimum: Optimum) -> Optimum:
        """Put the classes in the rule's order, overall and, where the model allows, by stratum."""
        likelihood, strata = self.likelihood, self.strata
        optimum = replace(optimum, theta=self.ordered(optimum.theta))
        if likelihood.has_truth or strata.of_row is None or not self.crossed(optimum.theta).any():
            return optimum
        # Strata with laws of their own can swap labels at little or no cost in likelihood.
        sources = self._sources(self.values(optimum.theta), strata.allowed)[:, strata.of_row]
        posterior = np.take_along_axis(likelihood.posterior(optimum.theta)[0], sources, axis=0)
        other = climb(likelihood, likelihood.off_boundary(likelihood.from_posterior(posterior, steps=6)))
        forced = likelihood.supports or (self.rule.binding and all(family.context for family in likelihood.families))
        slack = np.inf if forced else 1e-4
        return other if other.value > optimum.value - slack and not self.crossed(other.theta).any() else optimum

    def choose(self, optima: tuple[Optimum, ...]) -> tuple[int, Optimum]:
        """Label the best maximum. Where supports differ, it is the best that obeys the rule."""
        if self.likelihood.allowed is None:
            return 0, self.label(optima[0])
        labelled = [self.label(optimum) for optimum in optima]
        return max(enumerate(labelled), key=lambda pair: (not self.crossed(pair[1].theta).any(), pair[1].value))

    def check_ties(self, theta: Array) -> None:
        """Refuse a functional that gives two classes the same value."""
        if not self.rule.binding or self.rule.functional == "mean" or self.likelihood.has_truth:
            return
        values = np.sort(self.strata.average(self.values(theta)))
        if np.any(np.diff(values) == 0):
            raise ProxyCIError(
                f"The {self.rule.name} of {self._name!r} is the same in two classes ({_listed(values)}), so it "
                "cannot tell them apart. Use functional='mean', or another proxy in order_by."
            )

    @property
    def _name(self) -> str:
        return self.study.anchor_part.name

    @property
    def _hidden(self) -> str:
        return self.study.scale.name

    def review(self, theta: Array, sizes: Array, counts: Array | None) -> list[Note]:
        """Say how the classes were named, and warn where that is unreliable. ``sizes`` are the classes' weights."""
        if self.likelihood.has_truth:
            source = "checked rows" if self.likelihood.verified else "stated accuracies"
            named = Note(f"The {source} named the classes.")
            problem = None if self.likelihood.verified else self._against_wording(theta)
            return [named, *([Note.warning(LabelWarning, problem)] if problem else [])]
        values = self.strata.average(self.values(theta))
        notes = [Note(self._sentence(values))]
        if len(theta) < 2:
            return notes
        # The highest class is read as the ill one even where nobody asked for an order.
        warnings = [self._against_others(theta) or self._against_wording(theta)]
        warnings += [self._crossing(theta), self._mismatch(values)] if self.rule.binding else []
        if self.rule.functional == "mean" and (self.rule.binding or len(theta) == 2):
            warnings.append(self._close(theta, sizes / sizes.sum() * effective_size(self.likelihood.weights, counts)))
        return notes + [Note.warning(LabelWarning, text) for text in warnings if text]

    def _sentence(self, values: Array) -> str:
        labels, rule = self.study.support.labels, self.rule
        values = np.where(np.abs(values) < 1e-6 * np.abs(values).max(), 0.0, values)
        if rule.kind == "value":
            shown = "" if self.study.support.values is None else f" ({_listed(values)})"
            return (
                f"Each class was given the value of {self._hidden} nearest to its {rule.name} of {self._name}{shown}."
            )
        end, trend = ("highest", "rise") if self.anchor.sign > 0 else ("lowest", "fall")
        against = f" ({values[-1]:.3g}, against {_listed(values[-2::-1])})" if len(values) > 1 else ""
        return (
            f"The class with the {end} {rule.name} of {self._name}{against} was taken as the highest {self._hidden}, "
            f"{self._hidden} = {labels[-1]}, because {self._name} is assumed to {trend} with {self._hidden} (order_by)."
        )

    def _crossing(self, theta: Array) -> str | None:
        share = self.strata.mass @ self.crossed(theta)
        if not share:
            return None
        return (
            f"The classes' order by the {self.rule.name} of {self._name!r} crosses: it differs from the overall "
            f"order in {share:.1%} of the rows, so the labels may not hold there. Simplify measurement=, or "
            "name in order_by a proxy that is ordered in every stratum."
        )

    def _against_others(self, theta: Array) -> str | None:
        """Find an anchor that runs against every other proxy that has a direction."""
        allowed = self.strata.allowed
        ends = np.array([allowed.argmax(axis=0), len(theta) - 1 - allowed[::-1].argmax(axis=0)])
        rises = []
        for k, proxy in enumerate(self.study.proxies):
            if k != self.anchor.proxy and proxy.parts[0].directed:
                low, high = np.take_along_axis(self.profile(theta, k), ends, axis=0)
                rises.append(high - low)
        if len(rises) < 2 or self.rule.kind == "value":
            return None
        against = (np.array(rises) < 0).all(axis=0)
        if against.any() and not against.all():
            return (
                f"In {self.strata.mass @ against:.1%} of the rows, and not in the rest, every other proxy falls where "
                f"{self._name!r} puts the highest {self._hidden}: the order of the classes crosses between strata. "
                "Simplify measurement=, or name another proxy in order_by."
            )
        if against.all() and self.anchor.sign > 0:
            return (
                f"{self._name!r} sets which class is the highest {self._hidden}, but runs against all the other "
                f"proxies, as a column coded 1 = yes, 2 = no does. If it falls with {self._hidden}, the effect's sign "
                f"is reversed: pass order_by={'-' + self._name!r}. If the others do, recode them."
            )
        return None

    def _against_wording(self, theta: Array) -> str | None:
        """Find proxies whose own words or values say that the highest class is the lowest."""
        study, parts, signs = self.study, [], []
        for k, proxy in enumerate(study.proxies):
            for j, part in enumerate(proxy.parts):
                # order_by="-W" says that W's own words are not to be believed.
                if part.polarity and part.scores is not None and Anchor(k, j, -1) != self.anchor:
                    low, high = self.strata.average(self.profile(theta, k, j))[[0, -1]]
                    parts.append(part)
                    signs.append(np.sign(high - low) * (abs(high - low) > 0.1 * np.ptp(part.scores)))
        if self.rule.kind == "value" or not (against := contradicting(parts, signs)):
            return None
        other = ("-" if self.anchor.sign > 0 else "") + self._name
        remedy = "check accuracy=" if self.likelihood.has_truth else f"pass order_by={other!r}"
        return (
            f"The class taken as the highest {self._hidden} has {against} least often. If that means ill, the classes "
            f"are swapped, and an effect's sign with them: {remedy}. If it means well, recode it."
        )

    def _mismatch(self, values: Array) -> str | None:
        nearest = np.abs(values[:, None] * self.anchor.sign - self.goal).argmin(axis=1)
        half_gap = np.diff(np.sort(self.goal)).min() / 2
        far = np.abs(values * self.anchor.sign - self.goal) > half_gap
        if self.rule.kind != "value" or not (far.any() or np.any(nearest != np.arange(len(values)))):
            return None
        return (
            f"The {self.rule.name} of {self._name!r} should equal {self._hidden}, but by class it is "
            f"{_listed(values)} where the support has {_listed(self.goal)}. Check support=, or use labelling='order'."
        )

    def _close(self, theta: Array, sizes: Array) -> str | None:
        """Find neighbouring classes that the anchor could not order even if they were seen."""
        family, own = self.likelihood.split(theta)[self.anchor.proxy]
        values, mass = family.take(self.strata.rows).quadrature(own, self.anchor.part, 3)
        mean = (values * mass).sum(axis=1)
        variance = self.strata.average(((values - mean[:, None]) ** 2 * mass).sum(axis=1)) / np.maximum(sizes, 1e-9)
        gaps = np.abs(np.diff(self.strata.average(mean)))
        close = np.flatnonzero(gaps <= 2 * np.sqrt(variance[1:] + variance[:-1]))
        if not len(close) or self.likelihood.allowed is not None:
            return None
        low, high = self.study.support.labels[close[0] : close[0] + 2]
        return (
            f"The mean of {self._name!r} is the same, within sampling error, for {self._hidden} = {low} and "
            f"{self._hidden} = {high}, so these two labels may be swapped. Name in order_by a proxy that separates "
            "them."
        )


def _listed(values: Array) -> str:
    return ", ".join(f"{value:.3g}" for value in values)
