"""Warnings that the data contradict a nuisance or the confounders, or that a factor's levels are too small for a model.

Calibration in the large asks whether given or learnt nuisances average to what they predict. A logit with an intercept
does so by construction. A finding must be both material and beyond chance: the first spares a forest's small bias in a
large study, and the second spares few rows, few clusters and uneven weights.
"""

from __future__ import annotations

import numpy as np

from proxyci.core.variance import covariance, degrees_of_freedom, squared_shares
from proxyci.core.wald import critical_value
from proxyci.estimands.arm_means.equation import ArmNuisances, ArmOptions
from proxyci.estimands.arm_means.positivity import name_levels
from proxyci.exceptions import AssumptionWarning, Note, SmallSampleWarning
from proxyci.nuisance import learners
from proxyci.nuisance.regression import fit_linear
from proxyci.numerics.arrays import Array, in_own_group, one_hot
from proxyci.study import EffectStudy, Sample, Survey, whitener
from proxyci.study.levels import listing
from proxyci.study.studies import confined, factors

_ALPHA = 0.001
_MATERIAL = 0.1
"""Of an arm's share, or of the outcome's standard deviation. The first moves a standard error by about as much."""
_NO_CASE, _UNSEEN = 0.5, 0.1
_MANY, _FEW_ROWS = 16, 20
_REWEIGHTED = "Take out class_weight, scale_pos_weight or any resampling, or wrap it in CalibratedClassifierCV."


def _mean(values: Array, survey: Survey) -> Array:
    return np.asarray(np.average(values, axis=-1, weights=survey.row_weights(values.shape[-1])))


def _beyond_chance(lines: Array, survey: Survey, variances: Array | None = None) -> Array:
    """Test that each line has mean zero. ``variances`` are those of its rows if so, which a rare arm does not show."""
    means = _mean(lines, survey)
    variance = covariance(lines - means[:, None], survey).diagonal()
    if variances is not None:
        variance = np.fmax(variance, variances @ squared_shares(survey, lines.shape[1]))
    return np.abs(means) > critical_value(_ALPHA / len(lines), degrees_of_freedom(survey)) * np.sqrt(variance)


def propensity_notes(study: EffectStudy, members: Array, propensity: Array, learner: object) -> list[Note]:
    """Warn of propensities that the (arms, n) indicators of the arms, or unbiased estimates of them, contradict."""
    survey, name, levels = study.survey, study.treatment.name, study.treatment.levels
    first = int(len(levels) == 2)  # the second of two arms tells all
    members, propensity = members[first:], propensity[first:]
    shares, means = _mean(members, survey), _mean(propensity, survey)
    source = "The given propensities" if learner is None else f"The propensities of {learners.name(learner)}"
    harm = "The weights are then wrong, and with them the standard errors and perhaps the estimate."
    order = (
        f"Check that propensity= is the chance of {levels[1]!r}, or has its columns in the order {', '.join(levels)}"
        if learner is None
        else "Check that the columns of its predict_proba follow its classes_"
    )

    # Arms of one size that are swapped still average to their shares.
    centred, variance = propensity - means[:, None], (shares * (1 - shares))[:, None]
    products = centred * (members - shares[:, None])
    falling = _mean(products, survey) < -(_MATERIAL**2) * variance[:, 0]
    if (found := falling & _beyond_chance(products, survey, centred**2 * variance)).any():
        level = levels[first + int(found.argmax())]
        text = f"{source} for {name} = {level} are lower in that arm than outside it, as if swapped. {harm} {order}."
        return [Note.warning(AssumptionWarning, text)]

    material = np.abs(means - shares) > _MATERIAL * np.minimum(shares, 1 - shares)
    if (found := material & _beyond_chance(members - propensity, survey, propensity * (1 - propensity))).any():
        a = int(found.argmax())
        remedy = f"{order}, and that it holds for the rows used." if learner is None else _REWEIGHTED
        text = (
            f"{source} for {name} = {levels[first + a]} average {means[a]:.3g}, but that arm's share is "
            f"{shares[a]:.3g}. {harm} {remedy}"
        )
        return [Note.warning(AssumptionWarning, text)]
    return []


def _outcome_notes(study: EffectStudy, arm: Array, omega: Array, fitted: Array, learner: object) -> list[Note]:
    survey, treatment = study.survey, study.treatment
    for a, level in enumerate(treatment.levels):
        if not (rows := (arm == a) & ~np.isnan(omega[0])).any():
            continue
        share, own = _mean(rows, survey), np.where(rows, omega, 0.0)
        residuals, squares = own - rows * fitted, rows * (own - _mean(own, survey)[:, None] / share) ** 2
        sd = np.sqrt(_mean(squares, survey) / share)
        gaps = np.abs(_mean(residuals, survey)) / share / np.where(sd > 1e-9 * np.abs(own).max(axis=1), sd, np.inf)
        if (found := (gaps > _MATERIAL) & _beyond_chance(residuals, survey, squares)).any():
            text = (
                f"Where {treatment.name} = {level}, the predictions of {learners.name(learner)} miss the outcome's "
                f"mean by {gaps[found].max():.2g} standard deviations, so the estimate rests on the treatment model "
                "alone. Give the outcome_learner a loss that estimates a mean, with no class_weight or resampling."
            )
            return [Note.warning(AssumptionWarning, text)]
    return []


def calibration_notes(
    sample: Sample[EffectStudy], place: Array | slice, nuisances: ArmNuisances, options: ArmOptions
) -> list[Note]:
    """Warn of propensities, or of a learner's outcomes, that the data contradict."""
    study, arm, notes = sample.study, sample.treatment.arm, []
    if options.propensity is not None or options.propensity_learner is not None:
        members = one_hot(arm[place], len(nuisances.propensity))
        notes += propensity_notes(study, members, nuisances.propensity[:, place], options.propensity_learner)
    if options.outcome_learner is not None and nuisances.omega is not None:
        omega, fitted = nuisances.omega[:, place], in_own_group(nuisances.means, arm)[:, place]
        notes += _outcome_notes(study, arm[place], omega, fitted, options.outcome_learner)
    return notes


def small_site_notes(sample: Sample[EffectStudy], options: ArmOptions) -> list[Note]:
    """Warn of sites so small that the models fit the noise in them, which no sandwich counts."""
    designs = [sample.study.outcome] * (options.outcome_learner is None)
    designs += [sample.treatment.design] * (options.propensity_learner is None and options.propensity is None)
    for design in designs:
        # Only a design with this many columns can have such a factor, so few need their levels recovered.
        for code, levels, _ in factors(design) if len(design.names) >= _MANY else ():
            if len(levels) >= _MANY and (rows := sample.study.nobs / len(levels)) < _FEW_ROWS:
                text = (
                    f"The {len(levels):,} levels of {code} have {rows:.3g} rows each on average. With under "
                    f"{_FEW_ROWS}, a coefficient for each fits much of the noise, and intervals may be too narrow. "
                    "Merge small levels, or adjust for what describes them and give the factor as groups=."
                )
                return [Note.warning(SmallSampleWarning, text)]
    return []


def fold_notes(sample: Sample[EffectStudy]) -> list[Note]:
    """Warn if many rows are predicted by models that have never seen their level of a factor."""
    found = (confined(sample.study, folds, sample.counts) for folds in sample.given.get("folds", ()))
    share, code = max(found, default=(0.0, ""))
    text = (
        f"{share:.0%} of the rows are at a level of {code} that no other fold has, so the cross-fitted models cannot "
        "adjust for it, and the estimate may be confounded. Merge levels, or give folds= that split each."
    )
    return [Note.warning(AssumptionWarning, text)] if share > _UNSEEN else []


def class_notes(sample: Sample[EffectStudy], means: Array) -> list[Note]:
    """Name the levels in which the outcome model, whose (arms, T, n) shares are given, finds none of a class."""
    study, notes = sample.study, []
    if not study.outcome.recipe.get("factors") or len(labels := study.scale.labels) != means.shape[1]:
        return []
    for j, label in enumerate(labels):

        def marks(level: Array, count: int, j: int = j) -> Array:
            own = in_own_group(means[:, j], sample.treatment.arm)
            return np.bincount(level, own if sample.counts is None else own * sample.counts, count) < _NO_CASE

        if where := name_levels(study.outcome, marks)[0]:
            text = (
                f"The outcome model finds no row with {study.scale.name} = {label} where {where}. Those rows stay in "
                "the analysis, with a fitted chance of it near zero in every arm."
            )
            notes.append(Note(text))
    return notes


def _added_scores(sample: Sample[EffectStudy], propensity: Array, columns: Array) -> Array:
    """Return each arm's scores for adding (m, n) columns to the treatment model, (arms − 1, m, n)."""
    design, lines = sample.treatment.design, []
    white, arms = whitener(design), sample.study.grouping.indicators()
    for member, own in zip(arms[1:], propensity[1:], strict=True):
        residuals = columns - fit_linear(design, white, columns, sample.weights * own * (1 - own)).predict(design)
        # A column that the confounders span leaves only rounding errors.
        lines.append(residuals * (member - own) * (np.abs(residuals).max(axis=1, keepdims=True) > 1e-6))
    return np.array(lines)


def mediator_notes(sample: Sample[EffectStudy], place: Array | slice, propensity: Array) -> list[Note]:
    """Warn of a column that only the proxies' models name, and that is a confounder or follows the treatment.

    The arms then differ in it, given the confounders.
    """
    study = sample.study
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
    lines = _added_scores(sample, propensity, np.array(columns)).reshape(-1, study.n)
    differs = _beyond_chance(lines[:, place], study.survey)
    if not (named := list(dict.fromkeys(names[i % len(names)] for i in np.flatnonzero(differs)))):
        return []
    adjusted = ", so the outcome model adjusts for it" * bool(study.adjusted.reading(named))
    text = (
        f"The arms differ in {listing(named)}, given the confounders, and only measurement= names it{adjusted}. If it "
        "comes before the treatment, it may be a confounder: add it to the formula. If it can follow the treatment, "
        f"adjusting for it biases the effect, and can reverse it: pass auxiliary={named!r}."
    )
    return [Note.warning(AssumptionWarning, text)]
