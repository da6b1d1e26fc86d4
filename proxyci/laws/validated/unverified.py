"""The unverified stratum: the rows in structural zeros of verification. Only an assumption identifies their outcome."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci.core.sandwich import Slope
from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes.hidden import ClassLaw, class_law
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.validated.verification import VerificationModel
from proxyci.numerics.arrays import Array, chunks, one_hot
from proxyci.study import ClassStudy, Sample


def screened_classes(study: ClassStudy, model: VerificationModel) -> Array:
    """Return the (T, n) classes of unverified rows, if the screen is right wherever nobody is verified."""
    high, count = np.array([cell.high for cell in model.structural_zeros]), len(study.support.labels)
    return one_hot((count - 1) * high[model.cells(study).argmax(axis=0)], count)


def assumption(study: ClassStudy, model: VerificationModel, classes: ClassLaw | None) -> str:
    """State what is assumed of those rows: the latent ``classes`` or, without them, that screen."""
    if classes is not None:
        stated = " that the stated accuracy holds here," if study.accuracy else ""
        return (
            f"For them the estimate assumes the latent class model, fitted with the checked rows:{stated} that the "
            "proxies err independently, with rates that vary only as measurement= says, and that the outcome model is "
            "right. To do without this, check a few such rows."
        )
    labels, cells = study.support.labels, model.structural_zeros
    taken = "; ".join(
        f"{study.scale.name} = {labels[-cell.high]} where {cell.describe(study, model.predictors)}" for cell in cells
    )
    missed = (
        " If it misses cases, every risk is too low, and so is the difference, by the factor of its sensitivity. "
        "The risk ratio still holds if that is the same in all arms."
    )
    return (
        f"The estimate assumes that the screen is never wrong there: {taken}."
        f"{missed * (not any(cell.high for cell in cells))} To do without this, check a few such rows, give the "
        "screen's sensitivity in accuracy=, or add a proxy that errs independently."
    )


def through_classes(law: ClassLaw, loadings: Array, rows: Array) -> Slope:
    """Give the classes' block, and the slope of some rows' sums of their posterior, with (groups, d, n) weights."""
    theta = law.law.theta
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
    return law.block(), slope


def rests_on_classes(study: ClassStudy, model: VerificationModel) -> bool:
    """Tell whether there is an unverified stratum, and enough to identify latent classes for it."""
    stated, cells = {accuracy.of_class for accuracy in study.accuracy}, model.structural_zeros
    return bool(cells) and (len(study.proxies) > 1 or all(int(not cell.high) in stated for cell in cells))


def fit_unverified(sample: Sample[ClassStudy], options: LawOptions, model: VerificationModel) -> ClassLaw | None:
    """Fit latent classes for any unverified stratum, if they are identified. Otherwise the screen counts as perfect."""
    study = sample.study
    if rests_on_classes(study, model):
        return class_law(sample, replace(options, projected=False, omega=None), None)
    if model.structural_zeros and study.support.values is None:
        rows = model.structural_zeros[0].describe(study, model.predictors)
        raise ProxyCIError(
            f"No row with {rows} was checked, so their outcome is not identified. Check a few of them, or add a proxy "
            "that errs independently."
        )
    return None
