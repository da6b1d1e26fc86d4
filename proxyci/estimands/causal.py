"""Each arm's mean of an observed outcome, where the treatment or a confounder is hidden.

The rows are written out once for each class, with ω for a weight. In those completed rows every variable is observed,
so the treatment model, the outcome model and the AIPW score are those of `arm_means`. A row's influence value is the
sum over the classes of ω times that of its completed row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from proxyci.core.equation import Equation, Root, class_weights
from proxyci.core.estimand import Estimate, Nuisances, Parameters, Solution, Stack
from proxyci.core.law import HiddenLaw, Response
from proxyci.core.sandwich import sandwich
from proxyci.estimands.arm_means.equation import ArmNuisances, ArmOptions, ArmSolution
from proxyci.estimands.arm_means.nuisance_warnings import propensity_notes, small_site_notes
from proxyci.estimands.arm_means.parameters import arm_parameters
from proxyci.estimands.arm_means.positivity import name_levels, overlap_notes
from proxyci.exceptions import Note, ProxyCIError
from proxyci.nuisance.outcome_regression import Regressed, observed_omega
from proxyci.nuisance.regression import Regression, fit_logit
from proxyci.nuisance.weighting import fit_response
from proxyci.numerics.arrays import Array
from proxyci.numerics.arrow import is_positive, plus_diagonal
from proxyci.study import Design, EquationStudy, ObservedStudy, Sample, Treatment, whitener
from proxyci.study.counts import counts_of
from proxyci.study.equation import ByClass

_ROUNDING = 1e-7
"""A negative eigenvalue of the information, with weights of mean one, that is no more than rounding."""


def _written_out(by_class: ByClass, rows: Sequence[Array]) -> Design:
    """Join some ``rows`` of each class's design."""
    first, *_ = parts = [by_class[j % len(by_class)].take(own) for j, own in enumerate(rows)]
    by_arm = {i: tuple(map(np.concatenate, zip(*(p.by_arm[i] for p in parts), strict=True))) for i in first.by_arm}
    return replace(first.with_rows_of(*parts[1:]), by_arm=by_arm)


def completed(study: EquationStudy, kept: Array | None = None) -> ObservedStudy:
    """Write the rows out for each class in turn, where a (T, n) mask says. Without it, only the names are there."""
    labels = study.support.labels
    kept = np.zeros((len(labels), 0), dtype=bool) if kept is None else kept
    rows, (level, row) = [np.flatnonzero(line) for line in kept], np.nonzero(kept)
    design, arms = _written_out(study.models["treatment"], rows), study.models["treatment"][0].recipe["left"]
    levels = tuple(map(str, arms["levels"]))
    if (seen := study.observed.get("treatment")) is None:
        arm = np.array([levels.index(label) for label in labels], dtype=np.int8)[level]
    else:
        arm = seen.values[row]
    return ObservedStudy(
        treatment=Treatment(arms["name"], arm, levels, design),
        outcome=_written_out(study.models["outcome"], rows),
        response=study.observed["response"].take(row),
        survey=study.survey,
        origin=study.origin,
    )


@dataclass(frozen=True, eq=False)
class Completed:
    """A sample with its (T, n) ``omega``, and the models that are fitted to its completed rows.

    ``study`` has those rows, where a check gives them other formulas. Known propensities are the source's.
    """

    source: Sample[EquationStudy]
    omega: Array
    options: ArmOptions
    study: ObservedStudy | None = None

    @cached_property
    def kept(self) -> Array:
        """Which rows enter in each class, (T, n). A verified row that was sure to be verified enters once."""
        return self.omega != 0

    @cached_property
    def row(self) -> Array:
        """The source of each completed row."""
        return np.nonzero(self.kept)[1]

    @cached_property
    def sample(self) -> Sample[ObservedStudy]:
        """The completed rows. Their weights have either sign."""
        source = self.source
        weights = (self.omega * source.weights)[self.kept]
        return Sample(self.study or completed(source.study, self.kept), weights, counts_of(source.counts, self.row))

    def by_class(self, values: Array, absent: float = 0.0) -> Array:
        """Arrange the completed rows' (m, rows) values as (m, T, n)."""
        arranged = np.full((len(values), *self.kept.shape), absent)
        for line, own in zip(arranged, values, strict=True):
            line[self.kept] = own
        return arranged

    def _checked(self, model: Regression, role: str, design: Design, targets: Array, weights: Array) -> Regression:
        """Refuse a fit that negative weights have left without a maximum."""
        if weights.min() >= 0 or (model.converged and is_positive(plus_diagonal(model.information, _ROUNDING))):
            return model

        def has_too_few(level: Array, count: int) -> Array:
            return np.min([np.bincount(level, line * weights, count) for line in targets], axis=0) < 0

        where = name_levels(design, has_too_few)[0] if model.logit else ""
        cause = f" Where {where}, the estimated number of rows at one of its values is below zero." if where else ""
        raise ProxyCIError(
            f"The {role} model {design.formula!r} has no root: the negative weights of a bridge can cause that in a "
            f"small study or a small group.{cause} Use fewer terms, merge rare levels, or use method='pooled', whose "
            "weights vary less."
        )

    @cached_property
    def treatment_model(self) -> Regression | None:
        """The logit of the arms, unless their chances are known."""
        sample, treatment = self.sample, self.sample.treatment
        arms = sample.study.grouping.indicators()
        if (totals := arms @ sample.weights).min() <= 0:
            raise ProxyCIError(
                f"The estimated share of the rows with {treatment.name} = {treatment.levels[totals.argmin()]} is "
                f"{totals.min() / totals.sum():.2g}, so that arm has no rows to fit the models on."
            )
        if self.options.propensity is not None:
            return None
        model = fit_logit(treatment.design, whitener(treatment.design), arms, sample.weights)
        return self._checked(model, "treatment", treatment.design, arms, sample.weights)

    @cached_property
    def propensity(self) -> Array:
        """Each completed row's chance of each arm, before any clipping."""
        if (model := self.treatment_model) is None:
            return np.asarray(self.options.propensity)[:, self.row]
        return model.predict(self.sample.treatment.design)

    @cached_property
    def response(self) -> Response | None:
        """The model of who has the outcome, unless all do."""
        return fit_response(self.sample, self.sample.study.response.observed)

    def _outcome_model(self) -> Regressed:
        sample, outcome = self.sample, self.sample.study.response
        omega, weights = observed_omega(outcome), sample.weights * outcome.observed
        # A class may be left with fewer than no cases. A penalty the size of the negative weights keeps it finite.
        regressed = Regressed(sample, sample, omega, omega, ridge=np.abs(weights).sum() / weights.sum() - 1)
        self._checked(regressed.model, "outcome", sample.study.outcome, np.nan_to_num(omega), weights)
        return regressed

    def solve(self) -> tuple[Array, Array]:
        """Return β, and the completed rows' influence values with a term for each model."""
        sample, propensity, response, outcome = self.sample, self.propensity, self.response, self._outcome_model()
        nuisances = ArmNuisances(
            omega=outcome.omega, propensity=propensity, means=outcome.means, treatment_model=self.treatment_model
        )
        solution = ArmSolution(sample, nuisances, response, self.options)
        slopes = [*solution.slopes(), *solution.through(outcome, stacked=True)]
        slopes += [] if response is None else [response.slope(solution.weighted())]
        sandwich(slopes, total := sample.weights.sum(), solution.influence)
        return solution.beta, solution.influence - (solution.influence @ sample.weights / total)[:, None]

    def counted(self, chance: Array) -> Sample[ObservedStudy]:
        """Return the completed rows, with each of the source's counted once: in the class where a chance is least."""
        least = self.by_class(chance[None], np.inf)[0].argmin(axis=0)
        once = (least == np.arange(len(self.kept))[:, None])[self.kept]
        return replace(self.sample, counts=once * (1 if self.sample.counts is None else self.sample.counts))

    def notes(self, place: Array | slice) -> list[Note]:
        """Warn of the models, as for an observed treatment and confounders. ``place`` is as in `Stack`."""
        propensity, study = self.propensity, self.sample.study
        notes = overlap_notes(self.counted(propensity.min(axis=0)), propensity, self.options, self.treatment_model)
        notes += small_site_notes(self.sample, self.options)
        if (known := self.options.propensity) is not None:
            members = (self.by_class(study.grouping.indicators()) * self.omega).sum(axis=1)
            notes += propensity_notes(study, members[:, place], known[:, place], None)
        return notes + ([] if self.response is None else self.response.notes(self.counted(self.response.probability)))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Nuisances(Nuisances):
    """``rows`` is None once ω has been put together from folds."""

    rows: Completed | None = None


@dataclass(frozen=True, eq=False)
class CompletedMeans(Equation[EquationStudy]):
    """The models are "treatment" and "outcome". The treatment is the observed column of that role, or else is hidden.

    β is (arms, values of the outcome, 1).
    """

    clip: float | None = None

    def parameters(self, study: EquationStudy) -> Parameters:
        return arm_parameters(completed(study), None)

    def rows(self, sample: Sample[EquationStudy], omega: Array) -> Completed:
        """Complete a sample. Nothing is fitted until it is asked for."""
        return Completed(sample, omega, ArmOptions(clip=self.clip, propensity=sample.given.get("propensity")))

    def _rows(self, sample: Sample[EquationStudy], nuisances: Nuisances) -> Completed:
        fitted = nuisances.rows if isinstance(nuisances, _Nuisances) else None
        return fitted or self.rows(sample, class_weights(sample.study, nuisances)[0])

    def nuisances(self, train: Sample[EquationStudy], test: Sample[EquationStudy], law: HiddenLaw[Any]) -> Nuisances:
        found = _Nuisances(**vars(super().nuisances(train, test, law)))
        return replace(found, rows=self._rows(test, found))

    def notes(self, stack: Stack[EquationStudy, Nuisances]) -> list[Note]:
        return self._rows(stack.sample, stack.splits[0]).notes(stack.place)

    def solve(self, sample: Sample[EquationStudy], nuisances: Nuisances, response: Response | None) -> Solution:
        rows, share = self._rows(sample, nuisances), sample.weights / sample.weights.sum()
        beta, influence = rows.solve()
        by_class, group = rows.by_class(influence), class_weights(sample.study, nuisances)[1]
        return Root(beta, np.einsum("ptn,tn->pn", by_class, rows.omega), share, by_class * share, group)

    def finish(self, stack: Stack[EquationStudy, Nuisances], estimate: Estimate) -> Estimate:
        gaps = stack.sample.count(~stack.sample.study.observed["response"].observed)
        facts = [("Outcome missing", f"{gaps:,} rows, by inverse probability weights")] * (gaps > 0)
        return replace(estimate, facts=(*facts, *estimate.facts))
