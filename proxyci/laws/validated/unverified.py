"""The unverified stratum: the rows in structural zeros of verification. Only an assumption identifies their outcome."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from proxyci.core.sandwich import Slope
from proxyci.exceptions import Note, ProxyCIError
from proxyci.laws.classes import sandwich
from proxyci.laws.classes.hidden import ClassLaw, class_law
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.validated.verification import VerificationModel
from proxyci.numerics.arrays import chunks, one_hot
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample


class Unverified(ABC):
    """An assumption about the outcome in the unverified stratum."""

    @abstractmethod
    def omega(self, study: ClassStudy) -> Array:
        """Return their class probabilities, (T, n), for a study of such rows alone."""

    @abstractmethod
    def assumption(self, study: ClassStudy) -> str:
        """State the assumption."""

    def refit(self, sample: Sample[ClassStudy]) -> Unverified:
        """Fit whatever it estimates to a bootstrap draw."""
        return self

    def pullback(self, loadings: Array, rows: Array) -> list[Slope]:
        """Give its block, if it has one, and the slope of some rows' sums of ω, with (groups, d, n) weights."""
        return []

    def notes(self) -> list[Note]:
        """Return the warnings of its fit."""
        return []


@dataclass(frozen=True, eq=False)
class PerfectScreen(Unverified):
    """The screen is right wherever nobody is verified."""

    model: VerificationModel

    def omega(self, study: ClassStudy) -> Array:
        high, count = np.array([cell.high for cell in self.model.structural_zeros]), len(study.support.labels)
        return one_hot((count - 1) * high[self.model.cells(study).argmax(axis=0)], count)

    def assumption(self, study: ClassStudy) -> str:
        labels, cells, predictors = study.support.labels, self.model.structural_zeros, self.model.predictors
        taken = "; ".join(f"Y = {labels[-cell.high]} where {cell.describe(study, predictors)}" for cell in cells)
        missed = (
            " If it misses cases, every risk is too low, and so is the difference, by the factor of its sensitivity. "
            "The risk ratio still holds if that is the same in all arms."
        )
        return (
            f"The estimate assumes that the screen is never wrong there: {taken}."
            f"{missed * (not any(cell.high for cell in cells))} To do without this, check a few such rows, give the "
            "screen's sensitivity in accuracy=, or add a proxy that errs independently."
        )


@dataclass(frozen=True, eq=False)
class LatentClasses(Unverified):
    """The latent class law, fitted with the verified rows, gives their class probabilities."""

    law: ClassLaw

    def omega(self, study: ClassStudy) -> Array:
        law = replace(self.law.working.law, penalty=0.0)
        return law.bind(study).posterior(law.theta)[0]

    def assumption(self, study: ClassStudy) -> str:
        stated = " that the stated accuracy holds here," if study.accuracy else ""
        return (
            f"For them the estimate assumes the latent class model, fitted with the checked rows:{stated} that the "
            "proxies err independently, with rates that vary only as measurement= says, and that the outcome model is "
            "right. To do without this, check a few such rows."
        )

    def refit(self, sample: Sample[ClassStudy]) -> LatentClasses:
        return LatentClasses(self.law.refit(sample, fold=False))

    def pullback(self, loadings: Array, rows: Array) -> list[Slope]:
        law, theta = self.law, self.law.working.law.theta
        slope = np.zeros((len(loadings), len(theta), loadings.shape[1], theta.size))
        for some in (rows[piece] for piece in chunks(len(rows), 8192)):
            piece = law.likelihood.bare.take(some)
            step = piece.expect(theta)
            scores = piece.scores(step)
            for j, posterior in enumerate(step.posterior):
                # A class probability's log moves by the score were that class known, less the row's own.
                known = piece.scores(replace(step, posterior=one_hot(np.full(len(some), j), len(theta))))
                weighted = loadings[..., some] * posterior
                slope[:, j] += weighted @ known.T - weighted @ scores.T
        return [(sandwich.law_block(law.sample, law.working, law.likelihood), slope)]

    def notes(self) -> list[Note]:
        return [note for note in self.law.notes() if note.category]


def fit_unverified(sample: Sample[ClassStudy], options: LawOptions, model: VerificationModel) -> Unverified | None:
    """Take the weakest assumption that identifies the unverified stratum, if there is one."""
    study = sample.study
    if not model.structural_zeros:
        return None
    stated = {accuracy.of_class for accuracy in study.accuracy}
    if len(study.proxies) > 1 or all(int(not cell.high) in stated for cell in model.structural_zeros):
        return LatentClasses(class_law(sample, replace(options, projected=False, omega=None), None))
    if study.support.values is None:
        rows = model.structural_zeros[0].describe(study, model.predictors)
        raise ProxyCIError(
            f"No row with {rows} was checked, so their outcome is not identified. Check a few of them, or add a proxy "
            "that errs independently."
        )
    return PerfectScreen(model)
