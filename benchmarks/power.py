"""The power of studies of the size that ``plan_study`` gives."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.cells import Caught, Cells, Replicate, counting, evidence, statistic
from proxyci import ProxyCIError, plan_study
from proxyci.tests.planning.studies import MEASURED, THREE, Study, accuracy

SETTINGS = [
    ("three tests, risks 0.10 and 0.15", THREE | {"risk0": 0.1, "risk1": 0.15}, ("efficient", "pooled", "naive: W")),
    ("a quarter treated, c = 0.75", THREE | {"treated": 0.25, "confounding": 0.75}, ("efficient", "pooled")),
    ("clusters of 20, ICC 0.05", THREE | {"cluster_size": 20, "icc": 0.05}, ("efficient",)),
    ("three tests, a fifth checked", THREE | {"validated": 0.2}, ("validated", "pooled")),
    ("three tests, a tenth checked", THREE | {"validated": 0.1}, ("validated",)),
    ("one test, a tenth checked", THREE | {"accuracy": accuracy(W=(0.85, 0.9)), "validated": 0.1}, ("validated",)),
    ("the third test in 30%", THREE | {"tested": {"V": 0.3}}, ("efficient", "pooled")),
    ("one test, accuracy from 300", THREE | {"accuracy": accuracy(W=((85, 100), (180, 200)))}, ("pooled",)),
    ("three measurements", MEASURED, ("efficient", "pooled")),
    ("one measurement, a fifth checked", MEASURED | {"reliability": {"W": 0.6}, "validated": 0.2}, ("validated",)),
]


def _rejects(study: Study, estimator: str, data: pd.DataFrame, caught: Caught) -> Replicate:
    try:
        results = study.fit(data, estimator, np.random.default_rng(pd.util.hash_pandas_object(data[:50]).tolist()))
    except ProxyCIError:
        return Replicate({}, {"power": False, "refused": True})
    pvalue = results.pvalues["ATE"]
    return Replicate(evidence(results, {}) | {"test": statistic(pvalue)}, {"power": pvalue < 0.05, "refused": False})


def power() -> Cells:
    """The share of samples that reject no effect."""
    for label, given, estimators in SETTINGS:
        plan, study = plan_study(**given), Study(**given)
        for name in estimators:
            labels = {"setting": label, "estimator": name}
            yield counting(labels, study.sample, partial(_rejects, study, name), int(plan.loc[name, "n"]))
