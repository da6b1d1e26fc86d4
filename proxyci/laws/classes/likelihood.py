"""The likelihood of the proxies given the covariates, with the class summed out."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxyci.laws.classes.families import Family
from proxyci.laws.classes.families.base import BARRED
from proxyci.laws.classes.families.tabular import ResponsePatterns
from proxyci.laws.classes.layout import Layout
from proxyci.laws.classes.louis import are_wide_tables, counted, lost_at_sites, lost_information, multiplied
from proxyci.numerics import logit
from proxyci.numerics.arrays import Array, inner, normalise
from proxyci.numerics.arrow import Arrow, Matrix, plus_diagonal, restrict, solve, summed
from proxyci.numerics.sites import Lines, SiteLines, beside, gram, overrelaxed

_KEPT = 8_000_000


@dataclass(frozen=True)
class Expectation:
    """An E step. Arrays are (..., R, n), but for ``by_row``, (..., n), and ``value``, (...)."""

    prior: Array
    posterior: Array
    by_row: Array
    value: Array
    states: tuple[object, ...]

    @property
    def logit_score(self) -> Array:
        """T, the score for the class logits: the posterior less the prior, (R, n), precise even in a certain class."""
        logit_score = self.posterior - self.prior
        if not (certain := self.prior > 0.999).any():
            return logit_score
        return np.where(certain, -logit_score.sum(axis=0, where=~certain), logit_score)


@dataclass(frozen=True, eq=False)
class Likelihood(Layout):
    """Its value and derivatives, in one chunk of rows and in all."""

    # One chunk

    @cached_property
    def response_patterns(self) -> ResponsePatterns | None:
        """The rows' response patterns, if those are few."""
        return ResponsePatterns.of(self.families)

    @property
    def by_counting(self) -> bool:
        """Whether the scores' products are quickest found by counting the rows in pairs of cells."""
        return bool(self.response_patterns or (self.n > 400 and are_wide_tables(self.families))) and not self.n_shared

    def _by_pattern(self, resp: Array) -> tuple[tuple[Family, ...], Array]:
        """Return the families and ``resp``, with rows of one response pattern merged if that is quicker."""
        patterns = self.response_patterns
        return (self.families, resp) if patterns is None else (patterns.families, patterns.sums(resp))

    def logits(self, theta: Array) -> Array:
        """Return the classes' logits given the covariates."""
        logits = theta[..., : len(self.x)] @ self.x
        return logits if self.allowed is None else np.where(self.allowed, logits, BARRED)

    def prior(self, theta: Array) -> Array:
        """Return the class probabilities given the covariates."""
        return normalise(self.logits(theta))[0]

    def coupling(self, theta: Array) -> Array | float:
        """Return what the proxies' dependence adds to the log densities of their families, (R, n)."""
        return 0.0

    def expect(self, theta: Array, offset: Array | None = None) -> Expectation:
        """Run an E step on all rows at once. ``offset`` is added to the log densities."""
        logs = self.logits(theta)
        prior, total = normalise(logs)
        logs -= total
        value: Array | float = 0.0
        if self.pseudo is not None:
            value = ((logs if self.allowed is None else logs * self.allowed) @ self.pseudo).sum(axis=-1)
        states, patterns = [], self.response_patterns if offset is None and theta.ndim == 2 else None
        logs = logs if patterns is None else np.zeros((len(theta), len(patterns.families[0].codes)))
        for family, block in zip((patterns or self).families, self.blocks, strict=True):
            states.append(family.state(theta[..., block]))
            density, penalty = family.log_density(states[-1])
            logs += density
            value = value + penalty
        if patterns is None:
            posterior, total = normalise(logs if offset is None else logs + offset)
            by_row = total[..., 0, :]
        else:
            posterior, by_row = patterns.posterior(prior, logs)
        return Expectation(prior, posterior, by_row, value + by_row @ self.weights, tuple(states))

    @cached_property
    def _class_weights(self) -> tuple[Array | float, Array]:
        """The penalty's part of the class model's counts, (R or 1, q), and each row's weight in that model."""
        if self.pseudo is None:
            return 0.0, self.weights
        if self.allowed is None:
            return self.x @ self.pseudo, self.weights + self.n_classes * self.pseudo
        return (self.pseudo * self.allowed) @ self.x.T, self.weights + self.allowed.sum(axis=0) * self.pseudo

    def _class_gradient(self, resp: Array, prior: Array) -> Array:
        """Return the class model's gradient, (..., R, q)."""
        extra, totals = self._class_weights
        expected = totals * prior
        return inner(np.subtract(resp, expected, out=expected), self.x) + extra

    def gradient(self, step: Expectation) -> Array:
        """Return the gradient, (R, D), at an E step."""
        resp = step.posterior * self.weights
        families, counts = self._by_pattern(resp)
        parts = [family.gradient(state, counts) for family, state in zip(families, step.states, strict=True)]
        return np.concatenate([self._class_gradient(resp, step.prior), *parts], axis=1)

    def class_step(self, coefficients: Array, posterior: Array, prior: Array) -> Array:
        """Move the class model one bounded Newton step toward fitting ``posterior``."""
        q = len(self.x)
        slope = self._class_gradient(posterior * self.weights, prior)
        information = logit.information(self.x, prior, self._class_weights[1])
        step = np.zeros(coefficients.shape)
        if isinstance(information, Arrow):
            free = np.arange(step.size) >= q
            step.ravel()[free] = solve(plus_diagonal(restrict(information, free), 1e-6), slope.ravel()[free])
            return coefficients + step.clip(-1.5, 1.5)
        information = information[..., q:, q:] + 1e-6 * np.eye(information.shape[-1] - q)
        flat = np.linalg.solve(information, slope[..., 1:, :].reshape(*slope.shape[:-2], -1, 1))
        step[..., 1:, :] = flat.reshape(step[..., 1:, :].shape)
        return coefficients + step / np.maximum(np.abs(step).max(axis=(-2, -1), keepdims=True) / 1.5, 1.0)

    def update(self, theta: Array, posterior: Array, prior: Array) -> Array:
        """Run an M step."""
        resp = posterior * self.weights
        coefficients = self.class_step(theta[..., : len(self.x)], posterior, prior)
        return np.concatenate([coefficients, *(family.update(resp) for family in self.families)], axis=-1)

    def from_posterior(self, posterior: Array, steps: int = 3) -> Array:
        """Return parameters that fit given class probabilities."""
        theta = np.zeros((*posterior.shape[:-1], self.width))
        for _ in range(steps - 1):
            theta[..., : len(self.x)] = self.class_step(theta[..., : len(self.x)], posterior, self.prior(theta))
        return self.held(self.update(theta, posterior, self.prior(theta)), counts_too=True)

    def class_scores(self, step: Expectation, j: int) -> Array:
        """Return the design, and under it the proxies' scores if every row were of class j: (D, n). Ask ``core``."""
        pairs = zip(self.families, step.states, strict=True)
        return np.concatenate([self._common_lines, *(family.scores(state, j) for family, state in pairs)])

    def local_scores(self, theta: Array, step: Expectation) -> list[Array]:
        """Return each row's scores for each proxy's local parameters, if it were of each class: (R, local, n)."""
        return [family.local_scores(own) for family, own in self.split(theta)]

    def residuals(self, theta: Array, step: Expectation, scores: list[Array]) -> tuple[Array, list[Array]]:
        """Return the probability of each state in which the proxies are independent, (R, Q, n), and their errors there.

        An error is the (L,) score of the proxy's level less its mean, and broadcasts to that shape.
        """
        pairs = zip(scores, self.split(theta), strict=True)
        errors = [family.centred(own, score) for score, (family, own) in pairs]
        return step.posterior[:, None], [error[:, None] for error in errors]

    def scores(self, step: Expectation) -> Lines:
        """Return each row's score, (R * D, n)."""
        total = np.array([self.core.class_scores(step, j) * step.posterior[j] for j in range(self.n_classes)])
        total[:, : len(self._common_lines)] -= step.prior[:, None] * self._common_lines
        if self.places is None or not isinstance(self.x, SiteLines):
            return total.reshape(-1, self.n)
        return SiteLines(self.places, total.reshape(-1, self.n), step.posterior - step.prior, self.x.site)

    def _with_border(self, step: Expectation, observed: bool) -> Matrix:
        """Return `_information`, with the rows and columns of any sites."""
        core, x = self.core._information(step, observed), self.x
        if self.places is None or not isinstance(x, SiteLines):
            return core
        classes, lines = self.n_classes, np.vstack([x.common, x.values])
        own = logit.site_border(x, lines, step.prior, self._class_weights[1])
        edge = np.zeros((x.count, classes, classes, len(core) // classes))
        if observed:
            own -= logit.site_border(x, lines, step.posterior, self.weights)
            scores = [self.core.class_scores(step, j)[len(x.common) :] for j in range(classes)]
            edge[..., len(x.common) :] -= lost_at_sites(x, scores, step.posterior, self.weights)
        edge[..., : len(x.common)] = own[..., :-1]
        flat = edge.reshape(x.count, classes, -1)
        return Arrow(self.places, core, flat, flat, own[..., -1])

    def _information(self, step: Expectation, observed: bool) -> Array:
        classes, q = self.n_classes, len(self.x)
        (families, resp), diagonal = self._by_pattern(step.posterior * self.weights), np.arange(classes)
        total = np.zeros((classes, self.width, classes, self.width))
        prior = logit.dense_information(self._common_lines, step.prior, self._class_weights[1])
        total[:, :q, :, :q] = prior.reshape(classes, q, classes, q)
        for family, block, state in zip(families, self.blocks, step.states, strict=True):
            total[diagonal, block, diagonal, block] = family.information(state, resp)
        if observed and self.by_counting:
            products = counted(
                self._common_lines, families, step.states, step.posterior, self.weights, self.response_patterns
            )
            total -= lost_information(products, total.shape)
        elif observed:
            scores = [self.class_scores(step, j) for j in range(classes)]
            total -= lost_information(multiplied(scores, step.posterior, self.weights), total.shape)
        return total.reshape(classes * self.width, -1)

    # All rows

    def steps(self, theta: Array) -> Iterable[tuple[slice, Likelihood, Expectation]]:
        """Run an E step on each chunk. The last is kept, since a gradient and a Hessian both need it.

        Tables add nothing by row to the classes' probabilities. With other families, a large study's is not kept.
        """
        if self.cost > len(self.families) and self.n * (12 + self.cost) > _KEPT:
            return ((rows, piece, piece.expect(theta)) for rows, piece in self.pieces())
        if (key := theta.tobytes()) not in self._last:
            self._last.clear()
            self._last[key] = [piece.expect(theta) for _, piece in self.pieces()]
        return ((rows, piece, step) for (rows, piece), step in zip(self.pieces(), self._last[key], strict=True))

    @cached_property
    def _last(self) -> dict[bytes, list[Expectation]]:
        return {}

    def evaluate(self, theta: Array) -> tuple[float, Array]:
        """Return the penalised log-likelihood and its gradient."""
        value, gradient = 0.0, np.zeros(theta.shape)
        for _, piece, step in self.steps(theta):
            value += float(step.value)
            gradient += piece.gradient(step)
        for own, slope in (statement.evaluate(theta, self.blocks) for statement in self._counted):
            value, gradient = value + own, gradient + slope
        return value, gradient

    def information(self, theta: Array, observed: bool = True) -> Matrix:
        """Return minus the Hessian, (R * D, R * D), or what it would be were the classes seen."""
        parts = (piece._with_border(step, observed) for _, piece, step in self.steps(theta))
        return summed(parts) + self.external_information(theta)

    def score_products(self, theta: Array) -> Matrix:
        """Return the outer product of the scores (BHHH), which estimates the information with no second derivative."""
        parts = (gram(piece.scores(step) * np.sqrt(piece.weights)) for _, piece, step in self.steps(theta))
        return plus_diagonal(summed(parts) + self.external_information(theta), 0.01)

    def penalty_information(self) -> Matrix:
        """Return the information in the pseudo-observations, which are spread evenly over the levels."""
        even = np.zeros((self.n_classes, self.width))
        return replace(self, weights=np.zeros(self.n), external=()).information(even, observed=False)

    def move(self, theta: Array, step: Array) -> Array:
        """Take a Newton step, along the path that suits each family."""
        moved, q = theta + step, len(self.x)
        moved[:, :q] = overrelaxed(self.x, theta[:, :q], step[:, :q])
        for family, block in zip(self.families, self.blocks, strict=True):
            moved[:, block] = family.move(theta[:, block], step[:, block])
        return moved

    def _gather(self, theta: Array, count: int, lines: Callable[[Likelihood, Expectation], Array]) -> Array:
        """Put side by side the ``count`` lines that a function gives for each chunk's rows."""
        total = np.empty((count, self.n))
        for rows, piece, step in self.steps(theta):
            total[:, rows] = lines(piece, step)
        return total

    def posterior(self, theta: Array) -> tuple[Array, float]:
        """Return P(class | row), (R, n), and the log-likelihood without its penalty."""
        posterior, value = np.empty((self.n_classes, self.n)), 0.0
        for rows, piece, step in self.steps(theta):
            posterior[:, rows] = step.posterior
            value += float(step.by_row @ piece.weights)
        return posterior, value

    def missing_information(self, theta: Array) -> float:
        """Return the fraction of missing information: the largest share of a class's variance that proxies leave."""
        left, whole = np.zeros((2, self.n_classes))
        for _, piece, step in self.steps(theta):
            left += (step.posterior * (1 - step.posterior)) @ piece.weights
            whole += (step.prior * (1 - step.prior)) @ piece.weights
        return float(((left + 1e-300) / (np.maximum(whole, left) + 1e-300)).max())

    def by_row(self, theta: Array) -> Array:
        """Return each row's log-likelihood."""
        return self._gather(theta, 1, lambda _, step: step.by_row)[0]

    def logit_score(self, theta: Array) -> Array:
        """Return T, (R, n): each row's class probabilities, less those that its covariates alone give."""
        return self._gather(theta, len(theta), lambda _, step: step.logit_score)

    def all_scores(self, theta: Array) -> Lines:
        """Return each row's score for the free parameters."""
        free = self.free(theta).ravel()
        return beside([piece.scores(piece.expect(theta))[free] for _, piece in self.pieces()])

    def combined_scores(self, step: Expectation, matrix: Array) -> Array:
        """Return ``matrix @ scores(step)``. Unless the matrix is tall, each proxy's part is found by itself."""
        if self.places is not None or self.n_shared or len(matrix) * len(self.families) > 4 * self.width:
            return matrix @ self.scores(step)
        by_class, q = matrix.reshape(len(matrix), self.n_classes, self.width), len(self.x)
        total, patterns = np.zeros((len(matrix), self.n)), self.response_patterns
        for j, own in enumerate(by_class.swapaxes(0, 1)):
            triples = zip((patterns or self).families, step.states, self.blocks, strict=True)
            proxies = sum(family.combined_scores(state, j, own[:, block]) for family, state, block in triples)
            total += step.posterior[j] * (proxies if patterns is None else np.take(proxies, patterns.pattern, axis=1))
            total += (step.posterior[j] - step.prior[j]) * (own[:, :q] @ self.x)
        return total

    def project_scores(self, theta: Array, matrix: Array) -> Array:
        """Return ``matrix @ scores``, (len(matrix), n)."""
        return self._gather(theta, len(matrix), lambda piece, step: piece.combined_scores(step, matrix))

    def free(self, theta: Array) -> Array:
        """Return the (R, D) mask of the parameters that are not redundant."""
        mask = np.ones(theta.shape, dtype=bool)
        mask[0, : len(self.x)] = False
        for (family, own), block in zip(self.split(theta), self.blocks, strict=True):
            mask[:, block] = family.free(own)
        for j, right, wrong in (statement.places(self.blocks) for statement in self.external if statement.exact):
            mask[j, right] = mask[j, wrong] = False
        return mask

    def n_parameters(self, theta: Array) -> int:
        """Count the parameters that are free."""
        return int(self.free(theta).sum())

    def off_boundary(self, theta: Array) -> Array:
        """Lift the proxies' probabilities off zero."""
        return self.held(np.hstack([theta[:, : len(self.x)], *(f.off_boundary(own) for f, own in self.split(theta))]))

    def inside(self, theta: Array) -> Array:
        """Pull the proxies' laws that have run off to the boundary well inside it."""
        return self.held(np.hstack([theta[:, : len(self.x)], *(f.inside(own) for f, own in self.split(theta))]))

    def collapsed(self, theta: Array) -> list[int]:
        """List the proxies whose law has collapsed onto a point."""
        return [k for k, (family, own) in enumerate(self.split(theta)) if family.collapsed(own)]

    def drawn(self, theta: Array, classes: Array, uniform: Array) -> Likelihood:
        """Give every row every proxy, at the (proxies + effects, n) ``uniform`` quantiles of its class."""
        filled = [(family.with_codes(np.zeros(self.n)), own) for family, own in self.split(theta)]
        pairs = zip(filled, uniform, strict=True)
        return replace(self, families=tuple(family.draw(own, classes, u) for (family, own), u in pairs))

    def simulate(self, theta: Array, rng: np.random.Generator) -> Likelihood:
        """Draw every proxy anew for these rows."""
        below = np.cumsum(self.prior(theta), axis=0)[:-1]
        classes = (below < rng.random(self.n)).sum(axis=0)
        return self.drawn(theta, classes, rng.random((len(self.families) + self.n_shared, self.n)))
