"""The law that the bridges work with: the latent class fit or its projection, with the equations that it solves."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from proxyci.core.sandwich import Block
from proxyci.exceptions import AssumptionWarning, ConvergenceWarning, LabelWarning, Note, ProxyCIError
from proxyci.laws.classes import LatentFit, Law, Likelihood
from proxyci.laws.classes.labels import Labeller
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.classes.orthogonal.projected import Projection, project
from proxyci.laws.classes.orthogonal.rank import NO_ROWS, check_rank
from proxyci.nuisance.missingness import MissingnessModel, Patterns
from proxyci.numerics.arrays import Array
from proxyci.numerics.arrow import Inverse, Matrix, invert, on_range, plus_diagonal, restrict
from proxyci.study import ClassStudy, Sample

FLAT = 1e-6
"""The information under which a direction is taken to have none."""
_LEAST_INFORMATION = 0.1
"""A logit with a standard error of three already spans its risk's whole range, and with more would only seem to."""

W = TypeVar("W", bound="Working")


@dataclass(frozen=True, eq=False)
class Working:
    """``fit`` is the joint fit to ``sample``, by ``likelihood``. ``law`` is its own, unless that is ``projected``.

    Attributes
    ----------
    missingness, with_verified : MissingnessModel or None
        The model of any gaps, and that of the gaps and of verification together if there are verified rows.
    extrapolated : dict
        For each part of a proxy, and under None for any, the rows that lack it and were very unlikely to have it.
    fit_notes, own_notes : tuple of Note
        The fit's notes as they hold for ``law``, and the warnings about the projection and the gaps.
    """

    sample: Sample[ClassStudy]
    plan: LawOptions
    likelihood: Likelihood
    fit: LatentFit
    law: Law
    missingness: MissingnessModel | None
    with_verified: MissingnessModel | None
    projected: bool = False
    extrapolated: dict[str | None, int] = field(default_factory=dict)
    fit_notes: tuple[Note, ...] = ()
    own_notes: tuple[Note, ...] = ()

    def missingness_of(self, likelihood: Likelihood) -> MissingnessModel | None:
        """Return the model of a likelihood's gaps."""
        return self.missingness if likelihood.verified is None else self.with_verified

    def patterns(self, study: ClassStudy, likelihood: Likelihood) -> Patterns | None:
        """Set up that model in a study's rows."""
        missingness = self.missingness_of(likelihood)
        return None if missingness is None else missingness.bind(study, likelihood)

    def projection(self, theta: Array) -> Projection:
        """Set up the projected equations."""
        study, likelihood = self.sample.study, self.likelihood
        return Projection(likelihood, theta, study.grouping.index, self.patterns(study, likelihood), self.sample.size)

    def block(self) -> ClassBlock:
        """Return the equations that ``law`` solves."""
        return ClassBlock(self.likelihood, self.law.theta, self.projection(self.law.theta) if self.projected else None)

    def with_projection(self: W, known: Array | None = None) -> W:
        """Solve the projected equations. ``known`` is the root for rows much like these."""
        # A lone proxy's law is the stated one, which no outcome model can bias.
        if not self.plan.projects or len(self.likelihood.families) == 1:
            return self
        root, sample = project(self.projection(self.law.theta), known), self.sample
        if root.converged:
            labeller = Labeller(sample.study, self.likelihood, self.plan.rule)
            theta = labeller.ordered(root.theta)
            # Warnings about the labels are those of the law that is used.
            warnings = labeller.review(theta, self.fit.shares * sample.weights.sum(), sample.counts)[1:]
            notes = (*(note for note in self.fit.notes if note.category != LabelWarning.__name__), *warnings)
            return replace(self, law=replace(self.law, theta=theta), projected=True, fit_notes=notes)
        text = (
            "The projected equations for the proxies' laws have no solution near the joint fit, so that fit was used, "
            "and an error in the outcome model can bias the estimate. This comes of weak proxies, few rows or a wrong "
            "model: see diagnostics()."
        )
        return replace(self, own_notes=(Note.warning(ConvergenceWarning, text),))

    def identified(self: W) -> W:
        """Refuse a law that the data leave undetermined, and count the rows that it is extrapolated to."""
        if self.plan.omega is not None:
            return self
        sample, study, likelihood = self.sample, self.sample.study, self.likelihood
        given = likelihood, self.law.theta, study.grouping.index, self.patterns(study, likelihood), sample.size
        effective_rows, notes = check_rank(*given, projected=self.plan.projects)
        if effective_rows < NO_ROWS:
            raise ProxyCIError(notes[0].text)
        if (patterns := self.patterns(study, likelihood.bare)) is None:
            return replace(self, own_notes=(*self.own_notes, *notes))
        if self.fit.procedure != "joint" and not patterns.model.completely_at_random:
            text = (
                f"nuisance={self.fit.procedure!r} is biased unless proxies are missing completely at random, and here "
                "the gaps depend on the arm, the covariates or other proxies. Leave nuisance= at its default."
            )
            notes.append(Note.warning(AssumptionWarning, text))
        marked = patterns.without_positivity(likelihood.bare.digits)
        names = [part.name for proxy in study.proxies for part in proxy.parts]
        masks = zip([None, *names], [np.logical_or.reduce(marked), *marked], strict=True)
        counts = {name: sample.count(mask) for name, mask in masks if mask.any()}
        return replace(self, extrapolated=counts, own_notes=(*self.own_notes, *notes))


def _pseudoinverse(matrix: Array, _: Array) -> Array:
    if not matrix.size:
        return matrix
    left, sizes, right = np.linalg.svd(matrix)
    return ((left / np.where(sizes > FLAT, sizes, np.inf)[..., None, :]) @ right).swapaxes(-1, -2)


def _floored(information: Matrix, likelihood: Likelihood, theta: Array) -> Matrix:
    """Raise the information on the outcome model's coefficients. That of a small site can be all but zero by chance."""
    of_outcome = np.tile(np.arange(theta.shape[1]) < len(likelihood.x), len(theta))
    return plus_diagonal(information, of_outcome * np.maximum(_LEAST_INFORMATION - information.diagonal(), 0.0))


@dataclass(frozen=True, eq=False)
class ClassBlock(Block):
    """The likelihood's score equations at ``theta``, or with a ``projection`` the projected ones."""

    likelihood: Likelihood
    theta: Array
    projection: Projection | None = None

    @cached_property
    def _cells(self) -> tuple[Likelihood, Array | slice]:
        return self.likelihood.merged()

    @cached_property
    def _inverse(self) -> tuple[Array, Array | Inverse]:
        """The mask of the free parameters, and the inverse of their information."""
        theta, projection = self.theta, self.projection
        information = self._cells[0].information(theta) if projection is None else projection.slopes(theta)
        # A probability on the boundary has no information and no score: it is held where it is.
        free = self.likelihood.free(theta).ravel()
        information = restrict(_floored(information, self.likelihood, theta), free)
        return free, invert(information, on_range(FLAT) if projection is None else _pseudoinverse)

    def solve(self, slope: Array) -> Array:
        (free, inverse), directions = self._inverse, np.zeros(slope.shape)
        directions[:, free] = slope[:, free] @ inverse
        return directions

    def scores(self, directions: Array) -> Array:
        cells, place = self._cells
        scores = cells.project_scores(self.theta, directions)[:, place]
        if self.projection is None:
            return scores
        return scores - self.projection.bias_by_row(self.theta, directions.reshape(-1, *self.theta.shape))

    def external(self) -> Array:
        return self.likelihood.external_noise(self.theta)
