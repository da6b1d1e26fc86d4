"""What a validated fit says of its checked rows."""

from __future__ import annotations

import numpy as np

from proxyci.core.law import Listing
from proxyci.exceptions import AssumptionWarning, Note, OverlapWarning, SmallSampleWarning
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.validated.verification import Verification, VerificationModel, checks_of
from proxyci.nuisance import learners
from proxyci.study import HiddenStudy, Sample

_FEW_CASES = 10
_FEW_CHECKS, _LARGE_SHARE = 2.0, 0.05
_SLIGHT = 0.1
"""The share of the mean chance under which a chance is almost none."""
_UNEVEN = 5.0


def facts(sample: Sample[HiddenStudy], verification: Verification, plan: LawOptions) -> list[tuple[str, str]]:
    """Describe the checks and the prediction."""
    checks, learner = checks_of(sample.study), plan.validation_learner
    source = "known" if checks.chance is not None else "estimated" if checks.model is None else checks.model.formula
    low, high = (f"{value:.2g}" for value in (verification.chance.min(), verification.chance.max()))
    return [
        ("Proxies", ", ".join(part.name for part in sample.study.measures)),
        ("Chance of a check", f"{source} ({low if low == high else f'{low} to {high}'})"),
        (
            "Prediction of Y",
            f"penalised {'regression' if sample.study.trait else 'logit'}"
            if learner is None
            else learners.name(learner),
        ),
    ]


def accuracy_tables(sample: Sample[HiddenStudy], verification: Verification) -> list[Listing]:
    """Give each binary proxy's sensitivity and specificity, where the checked rows identify them."""
    study, lines = sample.study, []
    if len(study.support.labels) != 2 or verification.unverified.any():
        return []
    outcome, weights = checks_of(study).outcome, sample.weights * verification.weight
    for part in study.measures:
        if len(part.levels or ()) != 2:
            continue
        masks = [[(outcome.values == j) & (part.values == level) for level in (0, 1)] for j in (0, 1)]
        table = np.array([[weights @ mask for mask in line] for line in masks])
        if table.sum(axis=1).all():
            table /= table.sum(axis=1, keepdims=True)
            positive = int(table[1, 1] >= table[0, 1])
            cases, others = (f"{sample.count(masks[j][0] | masks[j][1]):,}" for j in (1, 0))
            name = f"{part.name} = {(part.levels or ())[positive]}"
            lines.append((name, f"{table[1, positive]:.3f}", cases, f"{table[0, 1 - positive]:.3f}", others))
    header = ("", "sensitivity", "cases", "specificity", "non-cases")
    return [("Accuracy in the checked rows, weighted by their chances", (header, *lines))] if lines else []


def sparse_data_notes(sample: Sample[HiddenStudy], verification: Verification) -> list[Note]:
    """Warn if the checks found too few rows of a class to learn how the proxies err in it."""
    study, outcome = sample.study, checks_of(sample.study).outcome
    found = [sample.count(outcome.values == j) for j in range(len(study.support.labels))]
    if verification.checked.all() or not found or min(found) >= _FEW_CASES:
        return []
    text = (
        f"Too few checked cases: only {min(found)} of the {sum(found):,} checked rows have {outcome.name} = "
        f"{study.support.labels[int(np.argmin(found))]}, so the standard errors are rough and the intervals may not "
        "hold. Check more rows: plan_validation() says which."
    )
    return [Note.warning(SmallSampleWarning, text)]


def reach_notes(sample: Sample[HiddenStudy], verification: Verification, plan: LawOptions) -> list[Note]:
    """Warn of many rows among which hardly a check was to be expected, and of stated chances that cannot be right."""
    counts = (np.ones(len(verification.chance)) if sample.counts is None else sample.counts)[~verification.unverified]
    chance, texts = verification.chance[~verification.unverified], []
    expected, checked = chance @ counts, sample.count(verification.checked)
    # Whole clusters may have been drawn, and then the number of checks varies more.
    cluster, each = checks_of(sample.study).cluster, counts * chance * (1 - chance)
    size = (
        1.0
        if cluster is None
        else np.bincount(cluster[~verification.unverified], counts)[cluster[~verification.unverified]]
    )
    if abs(checked - expected) > _UNEVEN * np.sqrt((each * size).sum() + 1):
        texts.append(
            f"By validation_prob about {expected:,.0f} rows would be checked, and {checked:,} were. If the stated "
            "chances are wrong, so may the estimate be. Correct them, or leave them out to have them estimated."
        )
    if chance.min() < _SLIGHT * expected / counts.sum():
        order = np.argsort(chance)
        below = np.append(0.0, np.cumsum((chance * counts)[order]))
        rows = float(
            np.interp(_FEW_CHECKS, below + 1e-12 * np.arange(len(below)), np.append(0, counts[order].cumsum()))
        )
        if rows / counts.sum() > max(_LARGE_SHARE, _FEW_CHECKS / (_SLIGHT * expected)):
            missing = plan.validation_learner is not None and plan.cov_type != "bootstrap"
            texts.append(
                f"About {rows:,.0f} rows had almost no chance of a check, so their outcome is not identified. The "
                "estimate assumes that the prediction of Y, fitted to other kinds of row, holds for them too. Check "
                "some of them, or restrict the population."
                + missing
                * " The standard errors leave out the learner's error there: use cov_type='bootstrap'."
            )
    return [Note.warning(OverlapWarning, text) for text in texts]


def screen_note(
    sample: Sample[HiddenStudy], model: VerificationModel, verification: Verification, assumption: str
) -> Note:
    """Say which rows are never checked, what that leaves open, and what is assumed."""
    cells = model.screen_words(sample.study)
    text = (
        f"None of the {sample.count(verification.unverified):,} rows with {cells} was checked. Their outcome is "
        "therefore not identified by the checks, and nor are the screen's sensitivity, the risks or the effect. "
        f"{assumption}"
    )
    return Note.warning(AssumptionWarning, text)
