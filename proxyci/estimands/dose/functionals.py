"""The slope, a shift and the curve, each as a weighted sum of a regression at some doses, and the two regressions."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from proxyci.nuisance.basis import Scaling
from proxyci.nuisance.regression import fit_linear, fit_logit
from proxyci.numerics.arrays import Array, chunks, whitening
from proxyci.numerics.arrow import invert, on_range, plus_diagonal
from proxyci.numerics.sites import Lines, gram, stack
from proxyci.numerics.splines import Spline
from proxyci.study import Design, EquationStudy, Sample, whitened, whitener

_RIDGE, _NOISE_RIDGE = 0.25, 150.0
"""In observations, the logit's penalty, and what is added for each unit of variance that Ω has outside its range.

Where the risk is low, the mean of a noisy Ω is often negative. The logit would plunge there, and the curve with it.
"""
_PRODUCT_RIDGE = 10.0
"""In observations for each product, the penalty on the products. They then fit at most a tenth of the noise."""
_FLAT = 1e-7
_MOST_PRODUCTS = 200
"""Of more, only those with the dose's own line are kept."""


@dataclass(frozen=True, eq=False)
class Functional:
    """Takes a function f of the dose and the confounders to ``lines @ f(doses) * scale``, (P, n).

    Attributes
    ----------
    terms : (1 + J, K, n or 1) array
        The dose in K settings, and then the regression's functions of it. A setting may be the same in every row.
    lines : (P, K) array
    scale : (n or 1,) array
    domain : (n or 1,) array
        The indicator of the rows that it is averaged over, divided by their share. It is a factor of ``scale``.
    """

    terms: Array
    lines: Array
    scale: Array = field(default_factory=lambda: np.ones(1))
    domain: Array = field(default_factory=lambda: np.ones(1))

    @classmethod
    def difference(cls, before: Design, after: Design) -> Functional:
        """Take the change between two doses in each row."""
        return cls(np.array([*zip(before.columns, after.columns, strict=True)]), np.array([[-1.0, 1.0]]))

    @classmethod
    def derivative(cls, below: Design, above: Design, domain: Array) -> Functional:
        """Take that change for each unit of the dose."""
        scale = domain / (above.columns[0] - below.columns[0])
        return replace(cls.difference(below, above), scale=scale, domain=domain)

    def take(self, rows: slice) -> Functional:
        """Keep some rows."""
        terms, scale = (values if values.shape[-1] == 1 else values[..., rows] for values in (self.terms, self.scale))
        return replace(self, terms=terms, scale=scale)

    def of(self, values: Array) -> Array:
        """Apply it to (..., K, n) values in its settings."""
        return self.lines @ values * self.scale


def _contract(subscripts: str, first: Array, *others: Array) -> Array:
    """Do as ``einsum`` does. Where the first array is the same in every row, that is a product of matrices."""
    if first.shape[-1] > 1:
        return np.einsum(subscripts, first, *others)
    path = ["einsum_path", *[(1, 2)] * (len(others) - 1), (0, 1)]
    return np.einsum(subscripts.replace("n,", ",", 1), first[..., 0], *others, optimize=path)


class OutcomeRegression:
    """m: least squares for a continuous outcome, and for classes a logit of the mean's place between their ends.

    Attributes
    ----------
    x : (p, n) lines
    fitted : (n,) array
    """

    def __init__(self, sample: Sample[EquationStudy], omega: Array) -> None:
        study, weights = sample.study, sample.weights
        (design,), (self.terms,), (self.modifiers,) = (study.models[k] for k in ("regression", "dose", "modifiers"))
        values = study.scale.values if study.scale.labels else None
        self.low, self.range = (0.0, 1.0) if values is None else (float(values.min()), float(np.ptp(values)))
        share = (omega - self.low) / self.range
        if values is None:
            self.model = fit_linear(design, whitener(design), share[None], weights)
        else:
            targets = np.array([1 - share, share])
            ridge = _RIDGE + _NOISE_RIDGE * np.average(np.maximum(-targets.prod(axis=0), 0), weights=weights)
            self.model = fit_logit(design, whitener(design), targets, weights, ridge=ridge, counts=sample.counts)
        own = self.terms.recipe["factors"]
        moving = [i for i, pieces in enumerate(design.recipe["columns"]) if any(code in own for code, _, _ in pieces)]
        self.x, self._white = whitened(self.model.whitener, design), self.model.whitener[:, moving]
        self._linear = self.model.coefficients[-1] @ self.x
        self.fitted, self.derivative = self._mean(self._linear)

    def _mean(self, linear: Array) -> tuple[Array, Array]:
        """Return the mean, and its derivative in the linear predictor."""
        if not self.model.logit:
            return linear, np.ones(linear.shape)
        centred = np.tanh(linear / 2)  # which is several times quicker than expit
        return self.low + self.range / 2 + self.range / 2 * centred, self.range / 4 * (1 - centred**2)

    def plug_in(self, functional: Functional, share: Array) -> tuple[Array, Array]:
        """Return a functional of it in each row, (P, n), and the slope of their mean in its coefficients, (P, p)."""
        size, coefficients = len(functional.lines), self.model.coefficients[-1] @ self._white
        values, loadings = np.empty((2, size, len(share)))
        moved = np.zeros((size, len(coefficients)))
        for rows in chunks(len(share), 4096):
            own, modifiers = functional.take(rows), self.modifiers.matrix(rows=rows)[1:]
            # Measured from one row's, the terms lose no digits to a distant origin.
            observed = self.terms.matrix(rows=rows)[1:]
            terms, observed = own.terms[1:] - observed[:, :1, None], observed - observed[:, :1]
            slopes = coefficients[:, None] * modifiers
            rest = self._linear[rows] - (slopes * observed).sum(axis=0)
            mean, derivative = self._mean(rest + _contract("jkn,jn->kn", terms, slopes))
            derivative *= own.scale * share[rows]
            values[:, rows], loadings[:, rows] = own.of(mean), own.lines @ derivative
            moved += own.lines @ _contract("jkn,jn,kn->kj", terms, modifiers, derivative)
            moved -= loadings[:, rows] @ (observed * modifiers).T
        return values, loadings @ self.x.T + moved @ self._white.T

    def influence(self, slope: Array, total: float) -> Array:
        """Return what each row's residual is multiplied by in the influence values of functions of the coefficients."""
        return (slope @ self.model.inverse * (total / self.range)) @ self.x


class Representer:
    """Least squares on a spline of the dose, the confounders, and their penalised products.

    A functional's Riesz representer α has E(α f) = E(functional of f) for every f. Its fit on a basis b solves those
    equations for f = b, and so needs no density (Chernozhukov, Newey and Singh, 2022).
    """

    def __init__(self, sample: Sample[EquationStudy], spline: Spline) -> None:
        study, weights, self.spline = sample.study, sample.weights, spline
        (design,), dose = study.models["confounders"], study.models["dose"][0].columns[0]
        counts = np.ones(study.n) if sample.counts is None else sample.counts
        # Both sets of columns are orthonormal, so that the penalty depends on no units, origin or order.
        self._centre, self._white, curves = _orthonormal(spline(dose), counts)
        self._covariates = _orthonormal(np.array([*design.plain.values()]), counts)[2]
        self._crossed = np.eye(len(curves))
        if len(curves) * len(self._covariates) > _MOST_PRODUCTS:
            self._crossed = (_orthonormal(dose[None], counts)[2] * counts) @ curves.T / counts.sum()
        # With the regression's other terms, it makes good what the regression's penalty takes from them.
        (adjusted,) = study.models["adjusted"]
        self._confounders = whitened(whitener(adjusted), adjusted)
        products = ((self._crossed @ curves)[:, None] * self._covariates).reshape(-1, study.n)
        self.basis: Lines = stack([np.vstack([curves, products]), self._confounders])
        penalty = np.zeros(len(self.basis))
        penalty[len(curves) : len(curves) + len(products)] = _PRODUCT_RIDGE * len(products) * weights.sum() / study.nobs
        self.inverse = invert(plus_diagonal(gram(self.basis, weights), penalty), on_range(_FLAT))

    def plug_in(self, functional: Functional, coefficients: Array, share: Array) -> tuple[Array, Array]:
        """Return a functional of ``coefficients @ basis`` in each row, (P, n), and its mean on the basis, (P, q)."""
        doses, size = functional.terms[0], self._crossed.shape[1]
        of_one = functional.of(np.ones((len(doses), 1)))
        of_curves = (
            functional.of(self.spline(doses.ravel()).reshape(-1, *doses.shape)) - self._centre[..., None] * of_one
        )
        of_curves = np.tensordot(self._white, of_curves, 1)
        own, crossed, rest = np.split(coefficients, [size, len(coefficients) - len(self._confounders)])
        by_curve = own[:, None] + self._crossed.T @ crossed.reshape(len(self._crossed), -1) @ self._covariates
        values = _contract("spn,sn->pn", of_curves, by_curve) + of_one * (rest @ self._confounders)
        sums = _contract("spn,cn->psc", of_curves, np.vstack([share, self._covariates * share]))
        products = (self._crossed @ sums[..., 1:]).reshape(len(sums), -1)
        return values, np.hstack([sums[..., 0], products, (of_one * share) @ self._confounders.T])


def _orthonormal(columns: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Return the centre of some columns, the matrix that then makes them orthonormal, and the result."""
    scaling = Scaling.fit(columns, counts)
    x = (columns - scaling.centre) * scaling.varying[:, None]
    white = whitening((x * counts) @ x.T / counts.sum() / scaling.sd / scaling.sd.T, floor=1e-10).T / scaling.sd.T
    return scaling.centre, white, white @ x
