"""All that a model knows of the data: one record for each kind of model, and a weighted sample of its rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np

from proxyci.exceptions import Note
from proxyci.numerics.arrays import Array, Rows, distinct, effective_size
from proxyci.study.counts import count, counts_of
from proxyci.study.description import Description
from proxyci.study.design import Design
from proxyci.study.rows import Origin, Survey
from proxyci.study.truth import Accuracy, Validation
from proxyci.study.variables import (
    Anchor,
    Auxiliary,
    Grouping,
    Modifiers,
    Proxy,
    Scale,
    Support,
    Trait,
    Treatment,
    Variable,
)

S = TypeVar("S", bound="Study")
C = TypeVar("C", bound="ClassStudy")
B = TypeVar("B", bound="ObservedStudy")
E = TypeVar("E", bound="EffectStudy")
S_co = TypeVar("S_co", bound="Study", covariant=True)


@dataclass(frozen=True, kw_only=True)
class Study:
    """What every model has.

    Attributes
    ----------
    outcome : Design
        That of the outcome model, with any auxiliary variables.
    only_measured : tuple of str
        The columns that the user named in ``measurement=`` alone.
    description : Description or None
        That of all the rows used, which `take` leaves as it is. Results of earlier releases have none.
    """

    outcome: Design
    survey: Survey
    origin: Origin
    treatment: Treatment | None = None
    modifiers: Modifiers | None = None
    auxiliary: Auxiliary | None = None
    only_measured: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()
    description: Description | None = None

    @property
    def adjusted(self) -> Design:
        """The part of the outcome model that an estimand may hold fixed."""
        return self.outcome if self.auxiliary is None else self.auxiliary.adjusted

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.outcome.columns[0])

    @property
    def nobs(self) -> int:
        """The number of observations in the whole study, which `take` leaves as it is."""
        if self.survey.counts is not None:
            return int(self.survey.counts.sum())
        return self.origin.n_input if self.origin.kept is None else len(self.origin.kept)

    def count(self, mask: Array) -> int:
        """Count the observations behind a mask over all the rows."""
        return count(mask, self.survey.counts)

    @property
    def grouping(self) -> Grouping:
        """The groups of rows that a law may treat apart."""
        if (treatment := self.treatment) is None:
            return Grouping("", np.zeros(self.n, dtype=np.int8), ("",))
        return Grouping(treatment.name, treatment.arm, treatment.levels)

    def differential(self) -> dict[str, Array]:
        """Give the (lines, n) columns of each variable on which the proxies' errors are suspected to depend."""
        return {} if self.treatment is None else {self.treatment.name: self.grouping.indicators()[1:]}

    def allows(self, measurement: Design | None, name: str) -> bool:
        """Tell whether a measurement model has one of those variables."""
        return bool(measurement and measurement.grouped)

    def at(self: S, group: int) -> S:
        """Set every row to one group."""
        if self.treatment is None:
            return self
        study = replace(self, treatment=replace(self.treatment, arm=np.broadcast_to(np.intp(group), self.n)))
        return study.with_designs(lambda design: design.at(group))

    @property
    def measures(self) -> tuple[Variable, ...]:
        """The columns through which the outcome is seen."""
        raise NotImplementedError

    @property
    def scale(self) -> Scale:
        """The values of the outcome."""
        raise NotImplementedError

    @property
    def mergeable(self) -> bool:
        """Whether equal rows may stand as one, with the sum of their weights."""
        return True

    def designs(self) -> list[Design]:
        """List the designs of all the study's formulas."""
        return [self.outcome, *(part.design for part in (self.treatment, self.modifiers) if part is not None)]

    def columns(self) -> Iterator[Array]:
        """Give every column that tells one row from another."""
        designs = self.designs()
        columns = [column for design in designs for column in design.key_columns]
        columns += [column for design in designs for arms in design.by_arm.values() for column in arms]
        yield from {id(column): column for column in columns}.values()  # designs share theirs
        yield from (variable.values for variable in self.measures)
        yield from [] if self.treatment is None else [self.treatment.arm]

    def with_designs(self: S, change: Callable[[Design], Design]) -> S:
        """Change every design."""
        treatment, modifiers, auxiliary = self.treatment, self.modifiers, self.auxiliary
        return replace(
            self,
            outcome=change(self.outcome),
            treatment=treatment and replace(treatment, design=change(treatment.design)),
            modifiers=modifiers and replace(modifiers, design=change(modifiers.design)),
            auxiliary=auxiliary and replace(auxiliary, adjusted=change(auxiliary.adjusted)),
        )

    def take(self: S, rows: Rows) -> S:
        """Keep some rows of the variables. ``survey`` and ``origin`` still describe all rows."""
        taken: dict[int, Array] = {}
        study = self.with_designs(lambda design: design.take(rows, taken))
        study = replace(study, modifiers=study.modifiers and study.modifiers.with_rows(rows))
        return replace(study, treatment=study.treatment and replace(study.treatment, arm=study.treatment.arm[rows]))

    def redrawn(self: S, rng: np.random.Generator) -> S:
        """Draw again, for a bootstrap, whatever came from a sample other than these rows."""
        return self


@dataclass(frozen=True, kw_only=True)
class EffectStudy(Study):
    """A study of a treatment's effect."""

    treatment: Treatment = field()


@dataclass(frozen=True, kw_only=True)
class ClassStudy(Study):
    """Classes that are seen through proxies. With ``trait``, they are the points of a continuum."""

    proxies: tuple[Proxy, ...]
    support: Support
    anchor: Anchor = field(default_factory=Anchor)
    validation: Validation | None = None
    accuracy: tuple[Accuracy, ...] = ()
    equal_loadings: bool = False
    trait: Trait | None = None

    @property
    def flexible(self) -> bool:
        """Whether the outcome is continuous, with a shape that is to be estimated."""
        return self.trait is not None and self.trait.flexible

    @property
    def anchored(self) -> bool:
        """Whether the outcome is continuous, and the mean of ``anchor``."""
        return self.trait is not None and self.trait.anchored

    @property
    def anchor_part(self) -> Variable:
        """The column that ``anchor`` points to."""
        return self.proxies[self.anchor.proxy].parts[self.anchor.part]

    @property
    def proxy_of_part(self) -> Array:
        """The position of the proxy that each of the ``measures`` belongs to."""
        return np.repeat(np.arange(len(self.proxies)), [len(proxy.parts) for proxy in self.proxies])

    @property
    def has_units(self) -> bool:
        """Whether the outcome's scale is given, and not that of a standardised trait."""
        return self.trait is None or self.anchored or self.validation is not None

    @property
    def dependent(self) -> bool:
        """Whether some proxies share a random effect."""
        return any(proxy.random_effect for proxy in self.proxies)

    @property
    def censored(self) -> bool:
        """Whether some measurement has a limit of detection."""
        return any(proxy.censored for proxy in self.proxies)

    @property
    def has_truth(self) -> bool:
        """Whether anything is known of the classes from outside the proxies."""
        return self.validation is not None or bool(self.accuracy)

    @property
    def lost(self) -> Array:
        """The mask of the rows that have no proxy, and were not verified."""
        lost = np.ones(self.n, dtype=bool) if self.validation is None else ~self.validation.verified
        for variable in self.measures:
            lost &= ~variable.observed
        return lost

    def without_truth(self: C) -> C:
        """Return the study of the proxies alone."""
        return replace(self, validation=None, accuracy=())

    def independent(self: C) -> C:
        """Return the study without any random effect."""
        return replace(self, proxies=tuple(replace(p, random_effect=False) for p in self.proxies), equal_loadings=False)

    def redrawn(self: C, rng: np.random.Generator) -> C:
        return replace(self, accuracy=tuple(statement.redrawn(rng) for statement in self.accuracy))

    @property
    def measures(self) -> tuple[Variable, ...]:
        return tuple(part for proxy in self.proxies for part in proxy.parts)

    @property
    def scale(self) -> Scale:
        return Scale("Y", self.support.labels, self.support.values)

    @property
    def mergeable(self) -> bool:
        # Rows with a continuous proxy seldom repeat, so they are not searched.
        return not any(proxy.family.numeric for proxy in self.proxies)

    def designs(self) -> list[Design]:
        first, *rest = super().designs()
        return [first, *(proxy.measurement for proxy in self.proxies if proxy.measurement is not None), *rest]

    def columns(self) -> Iterator[Array]:
        yield from super().columns()
        yield from [] if self.support.stratum is None else self.support.stratum
        yield from [] if self.validation is None else self.validation.columns()

    def with_designs(self: C, change: Callable[[Design], Design]) -> C:
        proxies = tuple(replace(p, measurement=p.measurement and change(p.measurement)) for p in self.proxies)
        return replace(super().with_designs(change), proxies=proxies)

    def take(self: C, rows: Rows) -> C:
        study = super().take(rows)
        proxies = tuple(replace(p, parts=tuple(part.take(rows) for part in p.parts)) for p in study.proxies)
        validation = self.validation and self.validation.take(rows)
        return replace(study, proxies=proxies, support=self.support.take(rows), validation=validation)


@dataclass(frozen=True, kw_only=True)
class HiddenStudy(EffectStudy, ClassStudy):
    """An effect on an outcome that is seen through proxies."""


@dataclass(frozen=True, kw_only=True)
class ObservedStudy(EffectStudy):
    """An effect on an outcome that is seen."""

    response: Variable

    @property
    def measures(self) -> tuple[Variable, ...]:
        return (self.response,)

    @property
    def scale(self) -> Scale:
        response = self.response
        return Scale(response.name, response.levels or (), response.scores if response.levels else np.ones(1))

    def take(self: B, rows: Rows) -> B:
        return replace(super().take(rows), response=self.response.take(rows))


def factors(design: Design) -> Iterator[tuple[str, list[str], Array]]:
    """Give the code, the levels and each row's level, for every factor that has a coefficient for each level."""
    if (sites := design.sites) is not None:
        yield sites.name, list(sites.labels), sites.site
    plan, plain = design.recipe.get("columns", ()), design.plain
    for code, factor in design.recipe.get("factors", {}).items():
        own = [i for i in plain if i < len(plan) and len(plan[i]) == 1 and plan[i][0][0] == code]
        levels = factor.get("levels") or []
        if 0 < len(levels) - 1 <= len(own) and own[0] not in design.by_arm and (sites is None or code != sites.name):
            full = plan[own[0]][0][1]
            coded = factor["matrices"].get(full, np.eye(len(levels))[:, 1 - full :])[:, [plan[i][0][2] for i in own]]
            # Any coding of full rank gives back the level's number as a linear function of its columns.
            coded = np.column_stack([coded, np.ones(len(levels))])
            line = np.linalg.lstsq(coded, np.arange(len(levels)), rcond=None)[0]
            number = sum((weight * plain[i] for weight, i in zip(line, own, strict=False)), line[-1])
            yield code, [str(level) for level in levels], np.rint(number).astype(np.intp)


def confined(study: Study, unit: Array, counts: Array | None = None) -> tuple[float, str]:
    """Find the factor with most rows at levels that lie in one unit. Return the share of those rows, and its code."""
    found = [(0.0, "")]
    designs = [*([] if study.treatment is None else [study.treatment.design]), study.outcome]
    for code, levels, level in (factor for design in designs for factor in factors(design)):
        home = np.zeros(len(levels), dtype=unit.dtype)
        home[level] = unit
        found.append((float(np.average(np.bincount(level, home[level] != unit)[level] == 0, weights=counts)), code))
    return max(found)


@dataclass(frozen=True, eq=False)
class Sample(Generic[S_co]):
    """Rows with their weights, and the options that are given by row.

    Attributes
    ----------
    weights : (n,) array
        Summed over the observations that a row stands for.
    counts : (n,) array or None
        How many equal observations each row stands for.
    given : dict of (..., n) arrays
        By keyword.
    rows : (n,) integer array or None
        In a bootstrap draw, the places of its rows in the whole sample.
    """

    study: S_co
    weights: Array
    counts: Array | None = None
    given: Mapping[str, Array] = field(default_factory=dict)
    rows: Array | None = None

    @staticmethod
    def of(study: S, given: Mapping[str, Array] | None = None) -> Sample[S]:
        """Take all the rows of a study."""
        return Sample(study, study.survey.row_weights(study.n), study.survey.counts, given or {})

    @property
    def treatment(self: Sample[EffectStudy]) -> Treatment:
        """The study's treatment."""
        return self.study.treatment

    @property
    def size(self) -> float:
        """The effective number of observations."""
        return effective_size(self.weights, self.counts)

    def take(self, rows: Rows, weights: Array | None = None) -> Sample[S_co]:
        """Keep some rows, perhaps with new weights."""
        return Sample(
            self.study.take(rows),
            self.weights[rows] if weights is None else weights,
            counts_of(self.counts, rows),
            {keyword: values[..., rows] for keyword, values in self.given.items()},
        )

    def count(self, mask: Array) -> int:
        """Count the observations behind a mask."""
        return count(mask, self.counts)

    def collapsed(self) -> tuple[Sample[S_co], Array | slice]:
        """Let one row stand for all that equal it, if that halves the work. Also give each row's new place."""
        study, lines = self.study, [line for values in self.given.values() for line in np.atleast_2d(values)]
        most = (study.n if self.counts is None else int(self.counts.sum())) // 2
        if not study.mergeable or (found := distinct([*study.columns(), *lines], study.n, min(most, study.n))) is None:
            return self, slice(None)
        first, place = found
        counts = np.bincount(place, self.counts).astype(np.int64)
        return replace(self.take(first, np.bincount(place, self.weights)), counts=counts), place
