"""A small table, whose estimators can be changed and whose fits are counted."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from benchmarks import cache, validation
from benchmarks.cache import Table
from benchmarks.cells import Cell, Replicate, counting, estimating, statistic
from benchmarks.fingerprints import largest_move, take
from benchmarks.store import Store
from proxyci import ProxyCIError, WeakProxyWarning
from proxyci.exceptions import Note, announce
from proxyci.simulation import monte_carlo

N, REPLICATES = 100, 20


def normal(n, rng):
    return pd.DataFrame({"x": rng.normal(size=n)})


class Toy:
    """The mean and the median of a normal sample. ``change`` alters the median's row."""

    def __init__(self, folder):
        self.store = Store(folder / "records", lambda name: folder / f"{name}.csv")
        self.fits, self.change, self.truth, self.replicates = Counter(), lambda row: row, 0.0, REPLICATES
        self.names = ["mean", "median"]

    def estimator(self, name):
        def estimate(data):
            self.fits[name] += 1
            centre, se = data["x"].agg(name), 0.1
            row = pd.Series({"estimate": centre, "se": se, "lower": centre - 2 * se, "upper": centre + 2 * se})
            return self.change(row) if name == "median" else row

        return estimate

    @property
    def tables(self):
        estimators = {name: self.estimator(name) for name in self.names}
        return {"toy": Table(lambda: estimating({"law": "normal"}, normal, estimators, self.truth, N), self.replicates)}

    def check(self):
        return validation.check(self.tables, self.store, 1)

    def update(self, **keywords):
        self.fits.clear()
        return validation.update(self.tables, self.store, 1, **keywords)

    def stale(self):
        return [one.cell.name.split(" | ")[-1] for one in cache.survey(self.tables, self.store, 1) if one.reason]

    @property
    def published(self):
        return pd.read_csv(self.store.csv_path("toy"), dtype=str).set_index("estimator")


@pytest.fixture
def toy(tmp_path):
    toy = Toy(tmp_path)
    assert not toy.check()
    assert toy.update()
    assert toy.check()
    return toy


def refuse(row):
    raise ProxyCIError("No.")


def warn(row):
    announce([Note.warning(WeakProxyWarning, "Weak.")])
    return row


def test_the_rows_are_those_of_monte_carlo(toy):
    whole = monte_carlo(normal, {name: toy.estimator(name) for name in toy.names}, 0.0, n=N, replicates=REPLICATES)
    for name, row in whole.iterrows():
        assert toy.published.loc[name, "bias"] == f"{row.bias:.4f} ({row.bias_mcse:.4f})"
        assert toy.published.loc[name, "coverage"] == f"{row.coverage:.3f}"


@pytest.mark.parametrize("figure", ["estimate", "se", "lower", "upper"])
@pytest.mark.parametrize(("errors", "moved"), [(0.009, []), (0.011, ["median"]), (np.inf, ["median"])])
def test_a_figure_may_move_by_a_hundredth_of_a_standard_error(toy, figure, errors, moved):
    toy.change = lambda row: row.mask(row.index == figure, row + 0.1 * errors)
    assert toy.stale() == moved


@pytest.mark.parametrize(("change", "column", "shown"), [(refuse, "failed", "20/20"), (warn, "warned", "20")])
def test_a_new_refusal_or_warning_is_a_move(toy, change, column, shown):
    toy.change = change
    assert toy.stale() == ["median"]
    toy.update()
    assert toy.published.loc["median", column] == shown


@pytest.mark.parametrize(("setting", "value"), [("truth", 0.01), ("replicates", 21)])
def test_a_new_truth_or_number_of_replicates_is_a_move(toy, setting, value):
    setattr(toy, setting, value)
    assert toy.stale() == ["mean", "median"]


def test_only_the_cell_that_moved_is_named_and_run_again(toy, capsys):
    before, toy.change = toy.published, lambda row: row + np.array([0.002, 0, 0.002, 0.002])
    capsys.readouterr()
    assert not toy.check()
    printed = capsys.readouterr().out
    assert "'median' moved by 0.02 SE" in printed and "mean" not in printed
    assert toy.update()
    assert toy.fits == {"mean": 2, "median": 2 + REPLICATES}
    assert (toy.published != before).any(axis=1).to_dict() == {"mean": False, "median": True}
    assert toy.check()
    toy.update(everything=True)
    assert toy.fits == dict.fromkeys(toy.names, 2 + REPLICATES)


def test_small_moves_add_up(toy):
    toy.change = lambda row: row + 0.0006
    toy.update()
    toy.change = lambda row: row + 0.0012
    assert toy.stale() == ["median"]


def test_an_interrupted_update_keeps_the_cells_that_ended(toy, monkeypatch):
    toy.truth, ended, run = 0.5, [], cache.run

    def run_one(*arguments):
        if ended:
            raise KeyboardInterrupt
        ended.append(True)
        return run(*arguments)

    monkeypatch.setattr(cache, "run", run_one)
    with pytest.raises(KeyboardInterrupt):
        toy.update()
    assert len(toy.stale()) == 1
    assert list(toy.published.index) == toy.names


def test_a_cell_that_raises_stays_stale_and_stops_no_other(toy):
    toy.truth, toy.change = 0.5, lambda row: {}["late"] if toy.fits["median"] > 5 else row
    assert not toy.update()
    toy.fits.clear()
    assert toy.stale() == ["median"]


def test_an_edited_table_or_a_record_without_a_cell_fails_and_is_mended_without_a_run(toy):
    path = toy.store.csv_path("toy")
    path.write_text(path.read_text(encoding="utf-8").replace("0/20", "1/20"), encoding="utf-8")
    assert not toy.check()
    toy.update()
    assert toy.fits == dict.fromkeys(toy.names, 2) and toy.check()
    toy.names = ["mean"]
    assert not toy.check()
    toy.update()
    assert toy.check() and list(toy.published.index) == ["mean"]


def test_a_count_moves_with_its_statistic_before_its_verdict():
    def cell(pvalue):
        return counting({}, normal, lambda data, caught: Replicate({"test": statistic(pvalue)}, {"found": False}), N)

    assert largest_move(take(cell(0.5))[0], take(cell(0.51))[0]).size == pytest.approx(0.02507, abs=1e-5)


@pytest.mark.parametrize(("steady", "quick", "seen"), [(True, False, True), (True, True, False), (False, False, False)])
def test_a_stand_in_is_always_compared_and_a_steady_cell_in_a_whole_check(steady, quick, seen):
    def cell(own, stand_in):
        return Cell("", lambda *_: Replicate({"x": [own, 1]}), list, lambda *_: Replicate({"x": [stand_in, 1]}), steady)

    old = take(cell(0, 0))[0]
    assert largest_move(old, take(cell(0, 1), quick)[0]).size == 1
    assert largest_move(old, take(cell(1, 0), quick)[0]).size == seen


def test_a_change_to_the_package_fails_a_published_table(monkeypatch, capsys):
    from proxyci.results import EffectResults

    arguments, bse = ["check", "tiebreakers", "--jobs", "1"], EffectResults.bse
    monkeypatch.setattr(EffectResults, "bse", property(lambda results: 1.02 * bse.__get__(results)))
    assert validation.main(arguments) == 1
    assert "3 of 3 cells to run" in capsys.readouterr().out
