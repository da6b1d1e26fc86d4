"""One intercept in place of many sites' own, for the search on a subsample, which has too few rows in each site."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci.laws.classes.likelihood import Likelihood
from proxyci.numerics.sites import SiteLines
from proxyci.numerics.types import Array


def pooled(likelihood: Likelihood) -> Likelihood:
    """Make one site of all."""
    if not isinstance(x := likelihood.x, SiteLines):
        return likelihood
    return replace(likelihood, x=np.vstack([x.common, np.ones(likelihood.n)]))


def carried(theta: Array, source: Likelihood, target: Likelihood) -> Array:
    """Carry parameters between a likelihood and its pooled form, in either direction."""
    if len(source.x) == len(target.x):
        return theta
    common = min(len(source.x), len(target.x)) - 1
    intercepts = np.median(theta[:, common : len(source.x)] - theta[0, common : len(source.x)], axis=1, keepdims=True)
    return np.hstack([theta[:, :common], intercepts.repeat(len(target.x) - common, axis=1), theta[:, len(source.x) :]])
