"""The warning for a column that only the proxies' models name, and that is a confounder or follows the treatment."""

from __future__ import annotations

import numpy as np

from proxyci.core.variance import covariance, degrees_of_freedom
from proxyci.core.wald import critical_value
from proxyci.exceptions import AssumptionWarning, Note
from proxyci.nuisance.regression import fit_linear
from proxyci.numerics.arrays import Array
from proxyci.study import EffectStudy, Sample, whitener
from proxyci.study.levels import listing

_ALPHA = 0.001


def _scores(sample: Sample[EffectStudy], propensity: Array, columns: Array) -> Array:
    """Return each arm's scores for adding (m, n) columns to the treatment model, (arms − 1, m, n)."""
    design, lines = sample.treatment.design, []
    white, arms = whitener(design), sample.study.grouping.indicators()
    for member, own in zip(arms[1:], propensity[1:], strict=True):
        residuals = columns - fit_linear(design, white, columns, sample.weights * own * (1 - own)).predict(design)
        # A column that the confounders span leaves only rounding errors.
        lines.append(residuals * (member - own) * (np.abs(residuals).max(axis=1, keepdims=True) > 1e-6))
    return np.array(lines)


def mediator_notes(sample: Sample[EffectStudy], place: Array | slice, propensity: Array) -> list[Note]:
    """Warn of such columns in which the arms differ, given the confounders."""
    study, survey = sample.study, sample.study.survey
    found = {
        design.names[i]: (name, column / np.ptp(column))
        for name in study.only_measured
        for design in study.designs()
        for i in design.reading([name])
        if np.ptp(column := design.at(1).columns[i]) > 0
    }
    if not found:
        return []
    names, columns = zip(*found.values(), strict=True)
    lines = _scores(sample, propensity, np.array(columns)).reshape(-1, study.n)
    means = lines @ sample.weights / sample.weights.sum()
    errors = np.sqrt(covariance((lines - means[:, None])[:, place], survey).diagonal())
    differs = np.abs(means) > critical_value(_ALPHA / len(lines), degrees_of_freedom(survey)) * errors
    if not (named := list(dict.fromkeys(names[i % len(names)] for i in np.flatnonzero(differs)))):
        return []
    adjusted = ", so the outcome model adjusts for it" * bool(study.adjusted.reading(named))
    text = (
        f"The arms differ in {listing(named)}, given the confounders, and only measurement= names it{adjusted}. If it "
        "comes before the treatment, it may be a confounder: add it to the formula. If it can follow the treatment, "
        f"adjusting for it biases the effect, and can reverse it: pass auxiliary={named!r}."
    )
    return [Note.warning(AssumptionWarning, text)]
