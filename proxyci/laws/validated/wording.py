"""What a validated fit says of its verified rows."""

from __future__ import annotations

import numpy as np

from proxyci.exceptions import AssumptionWarning, Note, OverlapWarning, SmallSampleWarning
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.validated.verification import Verification, VerificationModel, validation_of
from proxyci.nuisance import learners
from proxyci.study import ClassStudy, Sample

_FEW_CASES = 10
_FEW_VERIFIED, _LARGE_SHARE = 2.0, 0.05
"""Positivity fails if so few verified rows are expected among the least likely, and these are so large a share."""
_NEAR_ZERO = 0.1
"""The share of the mean probability of verification under which one is almost zero."""
_FAR = 5.0
"""The standard errors by which the number verified may differ from what the stated probabilities give."""


def facts(sample: Sample[ClassStudy], verification: Verification, options: LawOptions) -> list[tuple[str, str]]:
    """Describe the verification and the imputation model."""
    validation, learner = validation_of(sample.study), options.validation_learner
    estimated = "estimated" if validation.model is None else validation.model.formula
    low, high = (f"{value:.2g}" for value in (verification.probability.min(), verification.probability.max()))
    source, span = estimated if validation.probability is None else "known", low if low == high else f"{low} to {high}"
    default = "penalised logit" if sample.study.trait is None else "penalised regression"
    return [
        ("Proxies", ", ".join(part.name for part in sample.study.measures)),
        ("Chance of a check", f"{source} ({span})"),
        (f"Prediction of {sample.study.scale.name}", default if learner is None else learners.name(learner)),
    ]


def sparse_data_notes(sample: Sample[ClassStudy], verification: Verification) -> list[Note]:
    """Warn if too few verified rows are of a class to learn how the proxies err in it."""
    study, outcome = sample.study, validation_of(sample.study).outcome
    found = [sample.count(outcome.values == j) for j in range(len(study.support.labels))]
    if verification.verified.all() or not found or min(found) >= _FEW_CASES:
        return []
    text = (
        f"Too few checked cases: only {min(found)} of the {sum(found):,} checked rows have {outcome.name} = "
        f"{study.support.labels[int(np.argmin(found))]}, so the standard errors are rough and the intervals may not "
        "hold. Check more rows: plan_validation() says which."
    )
    return [Note.warning(SmallSampleWarning, text)]


def positivity_notes(sample: Sample[ClassStudy], verification: Verification, options: LawOptions) -> list[Note]:
    """Warn of stated probabilities that cannot be right, and of many rows among which hardly one could be verified."""
    eligible, texts = verification.eligible, []
    counts = (np.ones(len(eligible)) if sample.counts is None else sample.counts)[eligible]
    probability, cluster = verification.probability[eligible], validation_of(sample.study).cluster
    expected, verified = probability @ counts, sample.count(verification.verified)
    # Whole clusters may have been drawn, and then the number verified varies more.
    size = 1.0 if cluster is None else np.bincount(cluster[eligible], counts)[cluster[eligible]]
    if abs(verified - expected) > _FAR * np.sqrt((counts * probability * (1 - probability) * size).sum() + 1):
        texts.append(
            f"By validation_prob about {expected:,.0f} rows would be checked, and {verified:,} were. If the stated "
            "chances are wrong, so may the estimate be. Correct them, or leave them out to have them estimated."
        )
    if probability.min() < _NEAR_ZERO * expected / counts.sum():
        order = np.argsort(probability)
        below = np.append(0.0, np.cumsum((probability * counts)[order])) + 1e-12 * np.arange(len(order) + 1)
        rows = float(np.interp(_FEW_VERIFIED, below, np.append(0, counts[order].cumsum())))
        if rows / counts.sum() > max(_LARGE_SHARE, _FEW_VERIFIED / (_NEAR_ZERO * expected)):
            texts.append(
                f"About {rows:,.0f} rows had almost no chance of a check, so their outcome is not identified. The "
                "estimate assumes that the prediction of Y, fitted to other kinds of row, holds for them too. Check "
                "some of them, or restrict the population."
            )
            if options.validation_learner is not None and options.cov_type != "bootstrap":
                texts[-1] += " The standard errors leave out the learner's error there: use cov_type='bootstrap'."
    return [Note.warning(OverlapWarning, text) for text in texts]


def structural_zero_note(
    sample: Sample[ClassStudy], model: VerificationModel, verification: Verification, assumption: str
) -> Note:
    """Say which rows are never verified, what that leaves open, and what is assumed."""
    cells = model.describe_zeros(sample.study)
    text = (
        f"None of the {sample.count(verification.unverified):,} rows with {cells} was checked. Their outcome is "
        "therefore not identified by the checks, and nor are the screen's sensitivity, the risks or the effect. "
        f"{assumption}"
    )
    return Note.warning(AssumptionWarning, text)
