"""The designs' truths, and the runner's bookkeeping."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from proxyci import ObservedOutcomeATE, ProxyCIError
from proxyci.simulation import DESIGNS, monte_carlo
from proxyci.simulation.__main__ import main


@pytest.mark.parametrize(
    ("name", "truth", "naive"), [("paper1", 0.5923, 0.474), ("paper2", 0.4473, 0.671), ("paper3", 0.5397, 2.32)]
)
def test_samples_have_the_papers_effects(name, truth, naive):
    assert DESIGNS[name].ate == pytest.approx(truth, abs=5e-5)
    data = DESIGNS[name].sample(100_000, seed=0)
    for column, expected in [("Y", truth), ("W", naive)]:
        res = ObservedOutcomeATE.from_formula("A ~ C", data, outcome=column).fit()
        assert abs(res.params["ATE"] - expected) < 4 * res.bse["ATE"]


def test_failures_are_counted_and_wild_fits_are_kept():
    estimates = [0.1, None, -0.1, 1000.0, 0.0]
    remaining = iter(estimates)

    def estimator(data):
        if (value := next(remaining)) is None:
            raise ProxyCIError("refused")
        return pd.Series({"estimate": value, "se": 0.5, "lower": value - 1, "upper": value + 1})

    row = monte_carlo(DESIGNS["tests"].sample, {"wild": estimator}, 0.0, n=10, replicates=5).loc["wild"]
    kept = np.array([0.1, -0.1, 1000.0, 0.0])
    assert (row["replicates"], row["failed"], row["coverage"]) == (5, 1, 0.75)
    assert_allclose(row[["bias", "bias_mcse", "n_var"]], [250, kept.std(ddof=1) / 2, 10 * kept.var(ddof=1)])


def test_one_command_prints_the_three_tables(capsys, tmp_path):
    main(["--replicates", "3", "--sizes", "200", "--jobs", "1", "--csv", str(tmp_path / "tables.csv")])
    assert capsys.readouterr().out.count("true ATE") == 3
    table = pd.read_csv(tmp_path / "tables.csv")
    assert list(table["estimator"]) == ["proposed", "naive", "oracle"] * 3
    assert table["mean"].notna().all()
