"""Maximum likelihood, and the fit's block in a sandwich."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from proxyci.core.sandwich import Block
from proxyci.exceptions import ConvergenceWarning, LabelWarning, Note, ProxyCIError
from proxyci.laws.onset.layout import OnsetLayout
from proxyci.laws.onset.likelihood import OnsetLikelihood
from proxyci.numerics.arrays import PILOT_ROWS, PRECISE_ROWS, Array, subsample
from proxyci.numerics.optimise import Optimum, maximise
from proxyci.study.levels import listing
from proxyci.study.visits import VisitStudy

_STARTS = ((0.05, 0.8), (0.005, 0.5))
"""The chances of a positive result before and after the event, from which searches start."""
_CLEARLY = 5.0
"""The log-likelihood by which a test must fit better when it is read the other way round."""
_FLAT = 1e-3
"""The information under which a direction is not determined: an SE of over 30 in a logit."""


@dataclass(frozen=True)
class OnsetFit:
    """A fitted law.

    Attributes
    ----------
    llf : float
        Without the penalty or any other study's counts.
    information : (P, P) array
    boundary : (P, k) array
        The directions in which a hazard or a rate has gone to zero or one.
    """

    layout: OnsetLayout
    theta: Array
    llf: float
    information: Array
    boundary: Array
    converged: bool
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class OnsetBlock(Block):
    """Equations with these (P, n) values, and this derivative, with its sign changed."""

    likelihood: OnsetLikelihood
    values: Array
    slopes: Array

    def solve(self, slope: Array) -> Array:
        # On the boundary the information vanishes, but so do the scores and the slopes.
        return np.linalg.solve(self.slopes.T + 1e-6 * np.eye(len(self.slopes)), slope.T).T

    def scores(self, directions: Array) -> Array:
        return directions @ self.values

    def external(self) -> Array:
        places, shares, tested = self.likelihood.stated
        return np.eye(len(self.slopes))[:, places.astype(int)] * np.sqrt(tested * shares * (1 - shares))


def climb(likelihood: OnsetLikelihood, theta: Array, max_iter: int = 500, tol: float = 1e-10) -> Optimum:
    """Go to the nearest maximum. In a large study a subsample gives the Hessian."""
    few = likelihood.take(*subsample(likelihood.weights, PRECISE_ROWS))
    free = np.ones(len(theta), dtype=bool)

    def curvature(theta: Array, calls: int) -> tuple[Array, Array]:
        return (few if calls < 2 else likelihood).information(theta), free

    return maximise(likelihood.evaluate, curvature, theta, patience=2, tol=tol, max_iter=max_iter)


def _start(likelihood: OnsetLikelihood, chances: Array) -> Array:
    """Take a constant hazard that gives about the share who are ever positive, and (tests, 2) chances."""
    layout, weights = likelihood.layout, likelihood.weights
    ever = np.clip(0.8 * np.average(likelihood.positive.any(axis=(0, 1)), weights=weights), 0.01, 0.9)
    theta = np.zeros(layout.size)
    theta[: layout.n_hazard] = layout.constant * np.log(-np.log1p(-ever) / len(layout.basis))
    for r, own in layout.free_rates:
        x = likelihood.columns[r]
        theta[own] = np.linalg.lstsq(x @ x.T, x.sum(axis=1), rcond=None)[0] * logit(chances.ravel()[r])
    theta[likelihood.stated[0].astype(int)] = logit(likelihood.stated[1])
    return theta


def _turning_negative(likelihood: OnsetLikelihood) -> Array:
    """Mark the tests that are more often positive before a person's negative results than after them."""
    positive = likelihood.positive.astype(float)
    negative = likelihood.tested - positive
    order = positive * negative.cumsum(axis=1) - negative * positive.cumsum(axis=1)
    return order.sum(axis=1) @ likelihood.weights < 0


def _search(likelihood: OnsetLikelihood, max_iter: int) -> Optimum:
    layout, pilot = likelihood.layout, likelihood.take(*subsample(likelihood.weights, PILOT_ROWS))
    estimated = any(len(rate.whitener) for rate in layout.rates)
    starts = [np.tile(own, (len(pilot.tested), 1)) for own in _STARTS[: 1 + estimated]]
    found = [climb(pilot, _start(pilot, chances), max_iter, tol=1e-2) for chances in starts]
    best = max(found, key=lambda optimum: optimum.value)
    if estimated and (turning := _turning_negative(pilot)).any():
        other = climb(pilot, _start(pilot, np.where(turning[:, None], 1 - starts[0], starts[0])), max_iter, tol=1e-2)
        best = other if other.value > best.value + _CLEARLY else best
    theta = best.theta
    if pilot is not likelihood:  # what is on the boundary in a few people may not be in all
        theta = _inside(pilot, theta, starts[0])
    return climb(likelihood, theta, max_iter)


def _inside(likelihood: OnsetLikelihood, theta: Array, chances: Array) -> Array:
    """Bring back to the start whatever has all but no information."""
    sizes, axes = np.linalg.eigh(likelihood.information(theta))
    flat = axes[:, sizes < 1.0]
    return theta + flat @ ((_start(likelihood, chances) - theta) @ flat)


def involved(layout: OnsetLayout, directions: Array) -> Array:
    """Mark the hazard's coefficients, and then the entries of the rates, that move in some (P, k) directions."""
    lines = layout.coefficients / np.linalg.norm(layout.coefficients, axis=1, keepdims=True)
    moves = np.vstack([lines @ directions[: layout.n_hazard], directions[layout.n_hazard :]])
    return np.linalg.norm(moves, axis=1) > 0.05


def _boundary(study: VisitStudy, likelihood: OnsetLikelihood, theta: Array, information: Array) -> Array:
    """Return the directions that are on the boundary, and refuse any other in which the likelihood is flat."""
    layout, (sizes, axes) = likelihood.layout, np.linalg.eigh(information)
    if not (flat := axes[:, sizes < _FLAT]).size:
        return flat
    sizes, axes = np.linalg.eigh(likelihood.complete_information(theta, flat))
    if not (moves := involved(layout, flat @ axes[:, sizes > 1.0])).any():
        return flat
    if tests := dict.fromkeys(study.proxies[r // 2].name for r, own in layout.free_rates if moves[own].any()):
        raise ProxyCIError(
            f"These data do not identify the accuracy of {listing(tests)}. State it in accuracy=, give the true state "
            "at some visits in validation=, or simplify measurement=."
        )
    names = [name for name, own in zip(study.hazard.names, moves, strict=False) if own]
    raise ProxyCIError(
        f"These data do not identify the hazard's {listing(names)}: too few people were tested at the times that would "
        "tell. Use a coarser grid=, or a formula that is smooth in the time."
    )


def falling(likelihood: OnsetLikelihood, theta: Array) -> Array:
    """Mark the tests that are fitted as less often positive after the event than before it."""
    before, after = np.reshape([np.sum(own * likelihood.weights) for own in likelihood.chances(theta)], (-1, 2)).T
    return after < before


def _direction_notes(study: VisitStudy, likelihood: OnsetLikelihood, theta: Array) -> list[Note]:
    texts = [
        f"{test.name!r} is less often {(test.levels or ())[1]} after the fitted event than before it. Either its other "
        "result is the positive one, and it should be recoded, or the state that it shows clears and is no such event."
        for test, falls in zip(study.measures, falling(likelihood, theta), strict=False)
        if falls
    ]
    return [Note.warning(LabelWarning, text) for text in texts]


def fit_onset(study: VisitStudy, likelihood: OnsetLikelihood, max_iter: int, start: Array | None = None) -> OnsetFit:
    """Maximise the likelihood of a study's people, from a ``start`` if there is a fit to people like them."""
    if start is not None:
        start = _inside(likelihood, start, np.tile(_STARTS[0], (len(likelihood.tested), 1)))
    found = _search(likelihood, max_iter) if start is None else climb(likelihood, start, max_iter, tol=1e-7)
    theta, notes = found.theta, _direction_notes(study, likelihood, found.theta)
    information = likelihood.information(theta)
    boundary = _boundary(study, likelihood, theta, information) if found.converged else np.empty((len(theta), 0))
    if not found.converged:
        text = "The fit of the hazard did not converge. Raise max_iter=, or simplify the formula."
        notes.append(Note.warning(ConvergenceWarning, text))
    llf = found.value - likelihood.outside(theta)[0]
    return OnsetFit(likelihood.layout, theta, llf, information, boundary, found.converged, tuple(notes))
