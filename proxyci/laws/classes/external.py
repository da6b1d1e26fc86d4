"""Outside truth in the likelihood: verified outcomes, and a stated accuracy's counts or fixed parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, logit

from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes.coding import Coding
from proxyci.laws.classes.families import Family, Tabular
from proxyci.laws.classes.families.base import BARRED
from proxyci.numerics.arrays import Array
from proxyci.study import Accuracy, ClassStudy, Variable

_SURE = 25.0
"""The logit that stands for a probability of one."""
_OVERWHELMING = 1e9


@dataclass(frozen=True, eq=False)
class ExternalAccuracy:
    """One statement. ``right`` and ``wrong`` are its two levels' places in a class's block, one for each stratum.

    A statement that spans several strata holds in each, and its error is the same in all.
    A ``lone`` one is of a study's only source. The rows could then move it only through the outcome model's
    shape, which is not to be trusted that far, so its counts are given overwhelming weight.
    """

    accuracy: Accuracy
    right: Array
    wrong: Array
    lone: bool = False

    @property
    def exact(self) -> bool:
        """Whether it is taken as known without error."""
        return self.accuracy.tested is None

    @property
    def _weight(self) -> float:
        return max(_OVERWHELMING / self.accuracy.size, 1.0) if self.lone else 1.0

    def places(self, blocks: Sequence[slice]) -> tuple[int, Array, Array]:
        """Return its row of the parameter matrix, and its columns for the right and the wrong level."""
        start = blocks[self.accuracy.proxy].start
        return self.accuracy.of_class, self.right + start, self.wrong + start

    def impose(self, theta: Array, blocks: Sequence[slice]) -> None:
        """Write the stated value into (..., R, D) parameters."""
        (j, right, wrong), odds = self.places(blocks), np.clip(logit(self.accuracy.share), -_SURE, _SURE)
        theta[..., j, right], theta[..., j, wrong] = log_expit(odds), log_expit(-odds)

    def _lines(self, theta: Array, blocks: Sequence[slice]) -> tuple[Array, Array]:
        """Return the logit of being right in each stratum, and its (strata, R * D) slopes."""
        j, right, wrong = self.places(blocks)
        lines = np.zeros((len(right), *theta.shape))
        lines[np.arange(len(right)), j, right], lines[np.arange(len(right)), j, wrong] = 1.0, -1.0
        return theta[j, right] - theta[j, wrong], lines.reshape(len(right), -1)

    def evaluate(self, theta: Array, blocks: Sequence[slice]) -> tuple[float, Array]:
        """Return the log-likelihood of the counts, and its gradient."""
        (odds, lines), size, share = self._lines(theta, blocks), self._weight * self.accuracy.size, self.accuracy.share
        # It is measured from its maximum, or a large weight would swamp the rows' last digits.
        gap = odds - logit(share)
        value = size * (share * gap - np.log1p(share * np.expm1(gap.clip(max=700.0)))).sum()
        return float(value), (size * (share - expit(odds)) @ lines).reshape(theta.shape)

    def information(self, theta: Array, blocks: Sequence[slice]) -> Array:
        """Return the information in the counts, (R * D, R * D)."""
        odds, lines = self._lines(theta, blocks)
        return lines.T * (self._weight * self.accuracy.size * expit(odds) * expit(-odds)) @ lines

    def noise(self, theta: Array, blocks: Sequence[slice]) -> Array:
        """Return the change in the gradient, (R * D,), when the count is one standard deviation higher."""
        share = self.accuracy.share
        spread = self._weight * np.sqrt(self.accuracy.size * share * (1 - share))
        return spread * self._lines(theta, blocks)[1].sum(axis=0)


def place(study: ClassStudy, accuracy: Accuracy, family: Family) -> ExternalAccuracy:
    """Find the strata of a proxy's table that a statement refers to."""
    name = study.proxies[accuracy.proxy].name
    if not isinstance(family, Tabular):
        raise ProxyCIError(
            f"{name!r} has a stated accuracy, so its measurement model must be a table: the treatment, or all "
            "combinations of a few discrete covariates. Simplify measurement= for it."
        )
    strata = np.arange(family.shape[0])
    if accuracy.group is not None:
        stratum = np.zeros(study.n, dtype=int) if family.stratum is None else family.stratum
        own = study.grouping.index == accuracy.group
        strata = np.unique(stratum[own])
        if np.isin(stratum[~own], strata).any():
            raise ProxyCIError(f"The accuracy of {name!r} differs by arm, so its measurement= needs the treatment.")
    lone = len(study.proxies) == 1 and study.validation is None
    return ExternalAccuracy(accuracy, 2 * strata + accuracy.level, 2 * strata + 1 - accuracy.level, lone)


@dataclass(frozen=True, eq=False)
class Verified(Family[None]):
    """The levels are the classes."""

    @classmethod
    def of(cls, outcome: Variable) -> Verified:
        """Set up a validation column."""
        labels = outcome.levels or ()
        classes = np.arange(len(labels))
        coding = Coding((None,), (len(labels),), classes, classes[None].astype(float), labels)
        return cls(coding, np.where(outcome.observed, outcome.values, len(labels)).astype(np.int16), None)

    @property
    def size(self) -> int:
        return 0

    def local_scores(self, theta: Array) -> Array:
        return np.empty((len(theta), 0, len(self.codes)))

    def state(self, theta: Array) -> None:
        return None

    def log_density(self, state: None) -> tuple[Array, float]:
        classes = self.coding.n_levels
        logs = np.column_stack([BARRED * (1 - np.eye(classes)), np.zeros(classes)])
        return logs.take(self.codes, axis=1), 0.0

    def gradient(self, state: None, resp: Array) -> Array:
        return self.update(resp)

    def information(self, state: None, resp: Array) -> Array:
        return np.empty((len(resp), 0, 0))

    def scores(self, state: None, j: int) -> Array:
        return np.empty((0, len(self.codes)))

    def update(self, resp: Array) -> Array:
        return np.empty((*resp.shape[:-1], 0))

    def tables(self, theta: Array) -> Array:
        return np.eye(len(theta))[..., None]
