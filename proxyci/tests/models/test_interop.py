"""The package among its neighbours: statsmodels' tools, Dask, and a fresh interpreter."""

import inspect
import subprocess
import sys
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2, norm
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.imputation.mice import MICE, MICEData
from statsmodels.iolib.summary2 import summary_col

from proxyci import ObservedOutcomeATE, ProxyOutcomeATE
from proxyci.simulation import DESIGNS, monte_carlo

DESIGN = DESIGNS["tests"]


@pytest.fixture(scope="module")
def data():
    return DESIGN.sample(800, seed=0)


def test_summary_col(data):
    fits = [DESIGN.model(data).fit(), ObservedOutcomeATE.from_formula("A ~ C", data, outcome="W").fit()]
    table = summary_col(fits, info_dict={"N": lambda res: str(res.nobs)}).tables[0]
    assert list(table.loc["ATE"]) == [f"{res.params['ATE']:.4f}" for res in fits]
    assert list(table.loc["N"]) == ["800", "800"]


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_mice_pools_by_rubins_rules(data):
    frame = data.drop(columns="Y").assign(C=data.C.mask(data.index % 5 == 0))
    mice = MICE("A ~ C", ProxyOutcomeATE, MICEData(frame), n_skip=0, init_kwds={"proxies": ["W", "Z", "V"]})
    pooled = mice.fit(n_burnin=1, n_imputations=3)
    estimates, errors = np.array([(res.params["ATE"], res.bse["ATE"]) for res in mice.results_list]).T
    assert estimates.std() > 0
    assert_allclose(pooled.params[0], estimates.mean())
    assert_allclose(pooled.bse[0] ** 2, np.mean(errors**2) + 4 / 3 * estimates.var(ddof=1))
    assert "POM1" in str(pooled.summary())


def test_hypothesis_tests(data):
    res = DESIGN.model(data).fit()
    # As the release saved them, results have no correction for small samples.
    res._estimate = replace(res._estimate, correction=None)
    z = (res.params["ATE"] - 0.2) / res.bse["ATE"]
    assert_allclose(res.t_test("POM1 - POM0 = 0.2").pvalue, 2 * norm.sf(abs(z)))
    gaps, names = res.params[["POM0", "POM1"]] - [0.2, 0.4], ["POM0", "POM1"]
    statistic = gaps @ np.linalg.solve(res.cov_params().loc[names, names], gaps)
    assert_allclose(res.wald_test("POM0 = 0.2, POM1 = 0.4, ATE = 0.2").pvalue, chi2.sf(statistic, 2))
    assert_allclose(res.conf_int(0.1).loc["ATE"], res.params["ATE"] + res.bse["ATE"] * norm.ppf([0.05, 0.95]))


def test_hypothesis_tests_take_statsmodels_arguments(data):
    res = ObservedOutcomeATE.from_formula("A ~ C", data, outcome="W").fit()
    for name in ("t_test", "f_test", "wald_test"):
        theirs = list(inspect.signature(getattr(LikelihoodModelResults, name)).parameters)[1:]
        assert list(inspect.signature(getattr(res, name)).parameters) == theirs
    wide, statistic = 4 * res.cov_params(), (res.params["ATE"] / res.bse["ATE"]) ** 2 / 4
    backward = wide.iloc[::-1, ::-1]
    for cov_p in (wide.to_numpy(), wide, backward, wide[::-1], pl.from_pandas(backward)):
        assert_allclose(res.wald_test("ATE = 0", cov_p).statistic, statistic)
    assert_allclose(res.wald_test("ATE = 0", None, 1 / wide.iloc[:1, :1], False, 1, False).statistic, [[statistic]])
    contrast = pd.Series({"POM1": 1, "POM0": -1, "ATE": 0})
    for r_matrix in (contrast, contrast.to_frame().T, (pl.from_pandas(contrast.to_frame().T), [0])):
        assert_allclose(res.t_test(r_matrix).effect, res.params["ATE"])
    assert np.shape(res.wald_test("ATE = 0", False).statistic) == (1, 1)
    assert res.wald_test("ATE = 0", True).statistic == res.wald_test("ATE = 0").statistic


@pytest.mark.thorough
def test_folds_draws_and_replicates_run_on_a_dask_cluster(data):
    from distributed import Client, LocalCluster, get_task_stream

    def work():
        crossed = DESIGN.model(data).fit(n_folds=3, n_jobs=-1).params
        drawn = DESIGN.model(data).fit(cov_type="bootstrap", n_boot=20, n_jobs=-1).bse
        estimators = {"default": lambda frame: DESIGN.model(frame).fit()}
        study = monte_carlo(DESIGN.sample, estimators, DESIGN.ate, n=400, replicates=4, n_jobs=-1)
        return np.r_[crossed, drawn, study.iloc[0]]

    with joblib.parallel_config("sequential"):
        expected = work()
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        LocalCluster(**options) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
        get_task_stream() as tasks,
    ):
        found = work()
    assert len(tasks.data) >= 3
    assert_array_equal(found, expected)


def test_importing_loads_no_heavy_or_optional_package():
    heavy = ["statsmodels.api", "scipy.stats", "matplotlib", "sklearn", "joblib"]
    code = f"import sys, proxyci; print([name for name in {heavy} if name in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == "[]"
    )
