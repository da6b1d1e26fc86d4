"""The fitted full-data law, apart from any rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from proxyci.laws.classes.coding import Coding
from proxyci.laws.classes.external import Verified, place
from proxyci.laws.classes.families import kind_of
from proxyci.laws.classes.families.base import BARRED
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.random_effect.likelihood import RandomEffectLikelihood
from proxyci.numerics.arrays import CHUNK, Array, chunks, normalise
from proxyci.study import ClassStudy, project, whitened


@dataclass(frozen=True)
class Law:
    """P(Y | X), where X is the covariates and the grouping variable, and each proxy's law given Y.

    Attributes
    ----------
    whitener : (q, q) array
        Takes the outcome design to the columns that ``theta`` refers to.
    codings : tuple of Coding
    theta : (R, D) array
        See ``likelihood``.
    penalty : float
        The pseudo-observations a class of the fit.
    signs : tuple of int
        If proxies share a random effect, each one's direction in it, or zero. Otherwise empty.
    equal, restrained : bool
        Whether that effect has one loading in all classes, and whether each has a standard normal prior.
    """

    whitener: Array
    codings: tuple[Coding, ...]
    theta: Array
    penalty: float = 0.0
    signs: tuple[int, ...] = ()
    equal: bool = False
    restrained: bool = False

    @property
    def coefficients(self) -> Array:
        """The classes' logits against the first, (R, q), on the design's own scale."""
        white = self.theta[:, : len(self.whitener)]
        return (white - white[0]) @ self.whitener

    def bind(self, study: ClassStudy, weights: Array | None = None) -> Likelihood:
        """Set up the likelihood of the proxies alone in a study's rows."""
        pairs = zip(study.proxies, self.codings, strict=True)
        kind = (
            partial(RandomEffectLikelihood, signs=self.signs, equal=self.equal, restrained=self.restrained)
            if self.signs
            else Likelihood
        )
        likelihood = kind(
            x=whitened(self.whitener, study.outcome),
            families=tuple(kind_of(proxy).build(proxy, coding) for proxy, coding in pairs),
            weights=np.ones(study.n) if weights is None else weights,
            n_classes=len(self.theta),
            allowed=allowed_classes(study),
        )
        return likelihood.take(slice(None), penalty=self.penalty) if self.penalty else likelihood

    def bind_all(self, study: ClassStudy, weights: Array | None = None) -> Likelihood:
        """Set up the likelihood that the law is fitted by: of the proxies, and of any outside truth."""
        bare = self.bind(study, weights)
        if not study.has_truth:
            return bare
        verified = () if study.validation is None else (Verified.of(study.validation.outcome),)
        stated = tuple(place(study, accuracy, bare.families[accuracy.proxy]) for accuracy in study.accuracy)
        return replace(bare, families=(*bare.families, *verified), external=stated)

    def posterior(self, study: ClassStudy) -> Array:
        """Return P(Y = j | X, proxies), (R, n)."""
        return replace(self, penalty=0.0).bind(study).posterior(self.theta)[0]

    def class_probabilities(self, study: ClassStudy) -> Array:
        """Return P(Y = j | X), (R, n)."""
        logits, allowed = project(self.coefficients, study.outcome), allowed_classes(study)
        for rows in chunks(study.n, 4 * CHUNK):
            own = logits[:, rows]
            own[:] = normalise(own if allowed is None else np.where(allowed[:, rows], own, BARRED))[0]
        return logits


def allowed_classes(study: ClassStudy) -> Array | None:
    """Return the (R, n) mask of the classes in each row's support, or None if all rows have all."""
    support = study.support
    if support.allowed is None or support.stratum is None:
        return None
    if len(support.stratum) == 1:
        return support.allowed.T[:, support.stratum[0]]
    return support.allowed.T[:, support.stratum[study.grouping.index, np.arange(study.n)]]
