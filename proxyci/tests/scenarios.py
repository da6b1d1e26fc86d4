"""One frame with every kind of column, and the calls that between them reach every model and method."""

import warnings
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from proxyci import (
    LatentClassModel,
    LatentTraitModel,
    ObservedOutcomeATE,
    ProxyOutcomeATE,
    ProxyOutcomeATT,
    ProxyOutcomeCATE,
)

TESTS, MARKERS, MEASURES, ITEMS = ([name + kind for name in "WZV"] for kind in ("", "m", "t", "i"))
STATED = {"W": {"sensitivity": (180, 200), "specificity": (360, 400)}}
REPLICATES = [f"r{k}" for k in range(12)]


@cache
def _study(n, covariates, seed):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.normal(size=(n, covariates)), columns=[f"x{i}" for i in range(covariates)])
    x, g = df.x0.to_numpy(), rng.integers(3, size=n)
    square = np.minimum(x**2, 4) - 1
    # Matched pairs: the arms alternate down the frame, but for a few pairs that are swapped.
    a = (np.arange(n) + np.repeat(rng.random(n // 2) < 0.02, 2)) % 2
    y = rng.binomial(1, expit(-1 + a + 0.5 * x + 0.5 * square))
    trait, shared = 0.4 * a + 0.5 * x + 0.4 * square + rng.normal(size=n), 3 * y - 1.5 + rng.normal(size=n)
    columns = {"A": a, "Y": y, "g": g, "dose": np.where(a, rng.integers(1, 3, n), 0), "T": trait}
    for name in "WZVU":
        columns |= {name: rng.binomial(1, 0.1 + 0.8 * y), name + "m": 2.2 * y + rng.normal(size=n)}
        columns |= {name + "t": trait + 0.7 * rng.normal(size=n), name + "d": 1 * (shared + rng.normal(size=n) > 0)}
        columns |= {name + "i": np.digitize(trait + 0.8 * rng.normal(size=n), [-0.5, 0.5, 1.5])}
    df = df.assign(**columns, w=rng.uniform(1, 3, n), psu=rng.integers(36, size=n), site=rng.integers(18, size=n))
    checked, present = rng.random(n) < expit(-1 + 0.5 * square + 0.5 * df.W), rng.random(n) < expit(1.2 - 0.6 * square)
    df = df.assign(
        chart=df.Y.where(checked), assay=df["T"].where(checked), chance=expit(-1 + 0.5 * square + 0.5 * df.W)
    )
    df = df.assign(**{name + "gaps": df[name].where(present) for name in ("V", "Wm", "Wt", "Wi", "Y")})
    df = df.assign(tiebreak=df.V.where((df.W != df.Z) | (rng.random(n) < 0.3)), times=rng.integers(1, 4, n))
    replicates = {name: df.w * (df.psu % 12 != k) * 12 / 11 for k, name in enumerate(REPLICATES)}
    return df.assign(stratum=df.psu % 4, **replicates)


def study(n=1200, covariates=2, seed=0):
    """Draw rows in which the square of x0 drives the outcomes, the checks and the gaps. Other x are noise."""
    return _study(n, covariates, seed).copy()


@dataclass(frozen=True)
class Call:
    model: type = ProxyOutcomeATE
    keywords: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    left: str = "A"
    terms: tuple = ()

    def build(self, df, terms, **keywords):
        formula = f"{self.left} ~ {' + '.join(terms)}"
        return self.model.from_formula(formula, df, **self.keywords | keywords)

    def fit(self, df, terms=None, keywords=None, **options):
        terms = [name for name in df if name[0] == "x"] + list(self.terms) if terms is None else terms
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self.build(df, terms, **keywords or {}).fit(**self.options | options)


def classes(method=None, proxies=TESTS, model=ProxyOutcomeATE, options=None, left="A", terms=(), **keywords):
    return Call(model, {"proxies": proxies, **keywords}, {"method": method, **(options or {})}, left, terms)


def quantity(method=None, proxies=MEASURES, **keywords):
    return classes(method, proxies, support="continuous", **keywords)


CALLS = {
    "efficient": classes("efficient", measurement={"V": "~ A"}),
    "majority": classes("majority", [*TESTS, "U"]),
    "pooled": classes("pooled"),
    "likelihood": classes("likelihood"),
    "adaptive": classes("adaptive", ["W", "Z", "Vm"]),
    "validated": classes(validation="chart"),
    "checked and pooled": classes("pooled", validation="chart"),
    "stated accuracy": classes(proxies=["W"], accuracy=STATED),
    "binned": classes(proxies=MARKERS),
    "gaussian": classes("pooled", MARKERS, families="gaussian"),
    "gaps": classes(proxies=["W", "Z", "Vgaps"]),
    "tiebreaker": classes("pooled", ["W", "Z", "tiebreak"]),
    "dependence": classes(proxies=[name + "d" for name in "WZVU"], dependence=True),
    "three arms": classes(left="dose"),
    "treated": classes(model=ProxyOutcomeATT),
    "subgroups": classes(model=ProxyOutcomeCATE, modifiers="~ C(g)", terms=("C(g)",)),
    "sites": classes(terms=("C(site)",)),
    "survey": classes(weights="w", groups="psu", strata="stratum"),
    "replicates": classes(weights="w", replicate_weights=REPLICATES, replicate_type="jk1"),
    "counts": classes(freq_weights="times"),
    "folds": classes(options={"n_folds": 2}),
    "bootstrap": classes(strata="stratum", options={"cov_type": "bootstrap", "n_boot": 4}),
    "anchor": quantity(proxies=["Wtgaps", "Zt", "Vt"], anchor="Wtgaps"),
    "median": quantity("majority", ["Wtgaps", "Zt", "Vt"]),
    "items": quantity("pooled", ["Wigaps", "Zi", "Vi"]),
    "mimic": quantity("likelihood", anchor="Wt"),
    "checked quantity": quantity(validation="assay"),
    "observed": Call(ObservedOutcomeATE, {"outcome": "Ygaps"}),
    "latent classes": Call(LatentClassModel, {"proxies": TESTS, "order_by": "W", "weights": "w"}, left=""),
    "latent trait": Call(LatentTraitModel, {"proxies": ITEMS, "shape": "normal", "weights": "w"}, left=""),
}
