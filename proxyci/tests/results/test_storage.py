"""Pickling, copying, saving and loading, and the removal of the data."""

import copy
import io
import json
import os
import pickle
import pickletools
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import proxyci
from proxyci import EffectResults, LatentClassModel, LatentClassResults, ProxyCIError, ProxyOutcomeATE
from proxyci.results import files, storage
from proxyci.tests.inputs import KINDS, PROXIES, N, build, clean, expected, holed, words
from proxyci.tests.reference.write_format import simulate
from proxyci.tests.reference.write_objects import shown

REFERENCE = Path(__file__).parents[1] / "reference"
RIGHT = "center(x) + bs(age, df=3) + C(g, Sum) + I(sex == 'male')"


def frame():
    df = holed()
    df = df.assign(sex=words(df.female, "male", "female"), site=df.site.map("clinic-{}".format))
    return df.set_axis([f"patient-{i}" for i in range(N)])


@cache
def fitted(kind):
    keywords = {"proxies": ["W", "Z", "marker"], "weights": "wt", "groups": "site", "strata": "region"}
    keywords |= {"cate": {"modifiers": "~ standardize(age)"}, "att": {"measurement": {"Z": "~ A"}}}.get(kind, {})
    return build(frame(), RIGHT, kind, **keywords).fit()


def saved_and_loaded(stored):
    stored.save(file := io.BytesIO())
    return type(stored).load(io.BytesIO(file.getvalue()))


ROUTES = {"pickle": lambda s: pickle.loads(pickle.dumps(s)), "deepcopy": copy.deepcopy, "save": saved_and_loaded}


def predictions(result):
    source = result if hasattr(result, "predict") else getattr(result, "latent", None)
    return pd.DataFrame() if source is None else source.predict(frame()[:20])


def assert_identical(result, other):
    assert type(result) is type(other)
    pd.testing.assert_series_equal(result.params, other.params, check_exact=True)
    pd.testing.assert_frame_equal(result.cov_params(), other.cov_params(), check_exact=True)
    pd.testing.assert_frame_equal(predictions(result), predictions(other), check_exact=True)
    assert str(result.summary()) == str(other.summary())


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", KINDS)
def test_results_and_models_survive(kind, route):
    result = fitted(kind)
    twin = ROUTES[route](result)
    assert_identical(twin, result)
    if kind != "latent":
        pd.testing.assert_frame_equal(twin.influence, result.influence, check_exact=True)
    refit = ROUTES[route](result.model).fit()
    pd.testing.assert_series_equal(refit.params, result.params, check_exact=True)


@pytest.mark.parametrize("options", [{}, {"n_folds": 2}])
def test_a_table_of_counts_survives(options):
    table = clean().groupby([*PROXIES, "A", "g", "region"]).size().reset_index(name="n")
    result = build(table, "C(g)", freq_weights="n", strata="region").fit(**options)
    twin = saved_and_loaded(result)
    assert twin.nobs == len(twin.influence) == table.n.sum() > len(table)
    pd.testing.assert_frame_equal(twin.influence, result.influence, check_exact=True)
    assert str(twin.summary()) == str(result.summary())
    pd.testing.assert_series_equal(twin.model.fit().bse, result.model.fit().bse, check_exact=True)


def test_checks_run_on_loaded_results():
    result = expected()
    twin = saved_and_loaded(result)
    pd.testing.assert_frame_equal(twin.compare(), result.compare())
    assert str(twin.diagnostics()) == str(result.diagnostics())


FRESH = """
import pathlib, pickle, sys
import proxyci
folder = pathlib.Path(sys.argv[1])
new, found = pickle.loads((folder / "new").read_bytes()), {}
for path in folder.glob("*.pickle"):
    result = (proxyci.LatentClassResults if path.stem == "latent" else proxyci.EffectResults).load(path)
    source = result if hasattr(result, "predict") else getattr(result, "latent", None)
    found[path.stem] = result.params, result.model.fit().params, source and source.predict(new)
(folder / "found").write_bytes(pickle.dumps(found))
"""


def test_fresh_process(tmp_path):
    (tmp_path / "new").write_bytes(pickle.dumps(frame()[:20]))
    for kind in KINDS:
        fitted(kind).save(tmp_path / f"{kind}.pickle")
    root = Path(proxyci.__file__).parents[1]
    subprocess.run([sys.executable, "-c", FRESH, str(tmp_path)], check=True, cwd=root)
    found = pickle.loads((tmp_path / "found").read_bytes())
    for kind in KINDS:
        params, refitted, predicted = found[kind]
        pd.testing.assert_series_equal(params, fitted(kind).params, check_exact=True)
        pd.testing.assert_series_equal(refitted, params)
        if kind != "observed":
            pd.testing.assert_frame_equal(predicted, predictions(fitted(kind)))


def leaves(value):
    if type(value) is dict:
        assert value.get("__proxyci__") != "foreign", value["name"]
        value = [*value, *value.values()]
    if type(value) in (list, tuple):
        for item in value:
            yield from leaves(item)
    else:
        yield value


@pytest.mark.parametrize("kind", KINDS)
def test_state_is_built_in_types_under_a_version(kind):
    for stored in (fitted(kind), fitted(kind).model):
        state = stored.__getstate__()
        assert state["format_version"] == storage.FORMAT_VERSION
        assert {type(leaf) for leaf in leaves(pickle.loads(state["state"]))} <= {
            str,
            bytes,
            int,
            float,
            bool,
            type(None),
        }
        opcodes = [op.name for op, _, _ in pickletools.genops(pickle.dumps(stored, protocol=4))]
        assert opcodes.count("STACK_GLOBAL") == 1  # the class itself


def test_shared_columns_are_written_once():
    res = fitted("ate")
    assert pickle.dumps(res).count(frame().marker.to_numpy()[res._study.origin.kept].tobytes()) == 1


def traces(payload, values):
    return sum(
        np.float64(value).tobytes() in payload or np.array(value, ">f8").tobytes() in payload for value in values
    )


@pytest.mark.parametrize("kind", KINDS)
def test_remove_data_leaves_no_row(kind):
    rng = np.random.default_rng(0)
    df = frame().assign(**{name: lambda d, name=name: d[name] + rng.random(N) / 100 for name in ("x", "marker", "wt")})
    known = dict(zip(df.age, rng.random(N), strict=True))  # a value for each of 60 ages
    given = {"folds": np.arange(N) % 2, "propensity": rng.uniform(0.4, 0.6, N)} if kind == "observed" else {}
    right = "x + np.abs(x) + np.clip(x, -1, 1) + age.map(known) + I(x * everyone.mean() * age)"
    everyone = np.r_[df.x.dropna(), 0]
    scope = {"known": {**known, 0: 0.0}, "everyone": everyone}
    keywords = {"proxies": ["W", "Z", "marker"], "weights": "wt", "groups": None if given else "site"}
    data = {**dict(df.items()), **scope}
    result = build(data, right, kind, **keywords).fit(**given)
    secrets = [*df.x.dropna(), *df.marker, *known.values(), *given.get("propensity", [])]
    before, summary = pickle.dumps(result), str(result.summary())
    assert traces(before, secrets) > N and b"patient-7" in before

    result.save(file := io.BytesIO(), remove_data=True)
    assert result.model.nobs == result.nobs
    result.remove_data()
    for payload in (file.getvalue(), pickle.dumps(result)):
        assert b"patient-" not in payload and b"clinic-" not in payload
        assert traces(payload, df.x.dropna()) == traces(payload, known.values()) == 0
        assert traces(payload, secrets) <= 10  # the edges of the bins
        assert str(pickle.loads(payload).summary()) == summary


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
def test_size_without_data_does_not_grow_with_the_rows(kind):
    sizes = []
    for copies in (20, 30):  # enough for the checks, whose findings are kept, to find the same
        result = build(pd.concat([holed()] * copies), kind=kind, weights="wt", strata="region").fit()
        result.remove_data()
        sizes.append(len(pickle.dumps(result)))
    assert sizes[1] - sizes[0] < N / 2


@pytest.mark.parametrize("kind", KINDS)
def test_what_remains_without_data(kind):
    result = copy.deepcopy(fitted(kind))
    model = result.model
    result.remove_data()
    result.remove_data()
    assert_identical(saved_and_loaded(result), fitted(kind))
    assert model.nobs == result.nobs
    assert str(saved_and_loaded(result).diagnostics()) == str(fitted(kind).diagnostics())
    with pytest.raises(ProxyCIError, match="remove_data"):
        result.model.fit()


def test_long_lookup_does_not_predict_without_data():
    df, scores = clean(), dict(enumerate(np.sqrt(np.arange(100))))  # noqa: F841
    result = LatentClassModel.from_formula("~ age.map(scores)", df, proxies=PROXIES).fit()
    result.remove_data()
    with pytest.raises(ProxyCIError, match=r"age\.map\(scores\).*remove_data"):
        result.predict(df)


def test_own_function_in_a_formula():
    def cube(values):
        return values**3

    result = LatentClassModel.from_formula("~ cube(x)", clean(), proxies=PROXIES).fit()
    twin = saved_and_loaded(result)
    pd.testing.assert_frame_equal(twin.predict(clean()), result.predict())


def test_function_that_cannot_be_pickled():
    model = build(clean(), functional=lambda values, mass: values @ mass)
    result = model.fit()
    assert saved_and_loaded(result).diagnostics()["pooled"].status == "not testable"
    assert result.diagnostics()["pooled"].status == "ok"
    assert_identical(saved_and_loaded(result), result)
    assert_identical(copy.deepcopy(model).fit(), result)
    with pytest.raises(ProxyCIError, match="did not survive saving"):
        saved_and_loaded(model).fit()


def test_fitted_learner_goes_with_the_data():
    neighbours = pytest.importorskip("sklearn.neighbors")
    df = clean().assign(x=np.random.default_rng(0).normal(size=N))
    learner = neighbours.KNeighborsRegressor(30).fit(df[["x"]], df.W)
    result = build(df, kind="observed").fit(outcome_learner=learner, n_folds=2)
    assert_identical(saved_and_loaded(result), result)
    result.remove_data()
    assert traces(pickle.dumps(result), df.x) == 0
    assert "KNeighborsRegressor" in str(saved_and_loaded(result).summary())


def test_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(body):
        raise OSError("disk full")

    expected().save(path := tmp_path / "fit.pickle")
    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(files, "_header", fail)
        fitted("ate").save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert_identical(EffectResults.load(str(path)), expected())


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_private_file_stays_private(tmp_path):
    (path := tmp_path / "fit.pickle").touch(mode=0o600)
    expected().save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_wrong_files(monkeypatch):
    whole = pickle.dumps(expected())
    for payload in (b"", whole[:500], b"age,sex\n1,2\n", b"cohort\nA\n", b"ID,A\n"):
        with pytest.raises(ProxyCIError, match="damaged, or was not written by save"):
            EffectResults.load(io.BytesIO(payload))
    for other in (LatentClassResults, ProxyOutcomeATE):
        with pytest.raises(ProxyCIError, match=f"holds a ProxyOutcomeResults, not a {other.__name__}"):
            other.load(io.BytesIO(whole))
    monkeypatch.delitem(storage._RECORDS, "Census")
    with pytest.raises(ProxyCIError, match=r"later release.*Upgrade"):
        EffectResults.load(io.BytesIO(whole))


def flipped(payload):
    """Change each bit near the two ends in turn, and one bit in every 37th byte between them."""
    ends = [(place, bit) for place in (*range(250), *range(-20, 0)) for bit in range(8)]
    for place, bit in ends + [(place, place % 8) for place in range(250, len(payload), 37)]:
        damaged = bytearray(payload)
        damaged[place] ^= 1 << bit
        yield bytes(damaged)


@cache
def without_data():
    result = copy.copy(expected())
    result.remove_data()
    return result


@pytest.mark.parametrize("what", ["results", "model"])
def test_any_changed_bit_is_refused_before_anything_is_unpickled(what, monkeypatch):
    stored, read = without_data() if what == "results" else expected().model, []
    stored.save(file := io.BytesIO())
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, read.append)
    for damaged in flipped(file.getvalue()):
        with pytest.raises(ProxyCIError, match="does not match its checksum"):
            type(stored).load(io.BytesIO(damaged))
    assert not read


def test_changed_bit_in_the_state_of_a_plain_pickle_is_refused():
    whole, state = pickle.dumps(without_data()), without_data().__getstate__()["state"]
    before, after = whole.split(state)
    for damaged in flipped(state):
        with pytest.raises(ProxyCIError, match="does not match its checksum"):
            pickle.loads(before + damaged + after)


@pytest.mark.parametrize("version", [0, 1, 2, 7])
def test_changed_version_does_not_escape_the_checksum(version):
    saved = without_data().__getstate__() | {"format_version": version}
    with pytest.raises(ProxyCIError, match="does not match its checksum"):
        object.__new__(type(without_data())).__setstate__(saved)


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_files_are_pickles_and_can_follow_one_another(protocol):
    without_data().save(file := io.BytesIO())
    pickle.dump(without_data(), file, protocol)
    without_data().save(file)
    for load in (EffectResults.load, pickle.load):
        file.seek(0)
        assert all(load(file).params.equals(expected().params) for _ in range(3))
        assert not file.read()


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on names")
@pytest.mark.parametrize("name", ["a" * 255, "é" * 127, "研" * 85, b"\xff" * 255], ids=range(4))
def test_longest_names(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        without_data().save(name)
    assert os.listdir() == [os.fsdecode(name)]
    assert EffectResults.load(name).params.equals(expected().params)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on names")
def test_longest_path_and_links(tmp_path):
    folder = tmp_path
    while (room := 4092 - len(str(folder))) > 1:
        folder /= "d" * min(room - 1, 200)
    folder.mkdir(parents=True)
    (link := tmp_path / "link").symlink_to(tmp_path / "target")
    for path in (folder / "f", link):
        without_data().save(path)
        assert EffectResults.load(path).params.equals(expected().params)
    assert link.is_symlink()


def test_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        payload = pickle.dumps(expected())
    with pytest.raises(ProxyCIError, match=r"saved in format version.*Upgrade"):
        EffectResults.load(io.BytesIO(payload))


@pytest.mark.parametrize("version", range(3, storage.FORMAT_VERSION + 1))
def test_every_header_still_loads(version):
    numbers = json.loads((REFERENCE / f"format_{version}.json").read_text())["results"]["clustered"]
    result = LatentClassResults.load(REFERENCE / f"format_{version}.saved")
    np.testing.assert_allclose(result.conf_int(), numbers["limits"], rtol=1e-6)


def frozen_kinds():
    for version in range(1, storage.FORMAT_VERSION + 1):
        recorded = json.loads((REFERENCE / f"format_{version}.json").read_text())
        yield from ((kind, version) for kind in recorded["results"])


@pytest.mark.parametrize(("kind", "version"), list(frozen_kinds()))
def test_every_format_version_still_loads(kind, version):
    result = pickle.loads((REFERENCE / f"format_{version}.pickle").read_bytes())[kind]
    recorded = json.loads((REFERENCE / f"format_{version}.json").read_text())
    numbers = recorded["results"][kind]
    assert result.params.to_dict() == pytest.approx(numbers["params"], rel=1e-9)
    assert result.bse.to_dict() == pytest.approx(numbers["bse"], rel=1e-6)
    assert "Rows used" in str(result.summary())
    if "predict" in numbers:
        np.testing.assert_allclose(result.predict(recorded["new"]), numbers["predict"], rtol=1e-6)
    if "limits" in numbers:
        np.testing.assert_allclose(result.conf_int(), numbers["limits"], rtol=1e-6)
    if "tail" in numbers:
        np.testing.assert_allclose(result.effects(above=0.5)["estimate"], numbers["tail"], rtol=1e-5)
    if kind == "ate":
        assert result.influence.index[-1] == "p199"
        assert result.model.fit().params["ATE"] == pytest.approx(numbers["params"]["ATE"], abs=0.05)


def test_an_older_model_is_fitted_as_a_new_one_is():
    """Its rows were saved in the input's order, which is not to decide the folds."""
    old = pickle.loads((REFERENCE / "format_2.pickle").read_bytes())["observed"].model
    new = proxyci.ObservedOutcomeATE.from_formula("A ~ center(age) + school", simulate()[::-1], outcome="W")
    np.testing.assert_allclose(old.fit(n_folds=2).params, new.fit(n_folds=2).params, rtol=1e-8)


@pytest.mark.skipif(
    (np.__version__[0], pd.__version__[0]) != ("2", "3"),
    reason="NumPy's and pandas' own pickles last one major version",
)
@pytest.mark.parametrize(("name", "then"), json.loads((REFERENCE / "objects.json").read_text()).items())
def test_plain_pickles_of_what_methods_returned_still_load(name, then):
    value = pickle.loads((REFERENCE / "objects.pickle").read_bytes())[name]
    for own in (value, pickle.loads(pickle.dumps(value))):
        assert str(own)
        assert shown(name, own) == (pytest.approx(np.array(then)) if name.startswith("t_test") else then)


@pytest.mark.parametrize("kind", ["ate", "latent"])
def test_a_pickled_t_test_names_no_private_record(kind):
    result = build(clean(), "x", kind, groups="site").fit()
    test = result.t_test(result.params.index[0])
    saved = pickle.dumps(test, protocol=0)
    named = {name.split()[0] for op, name, _ in pickletools.genops(saved) if op.name == "GLOBAL"}
    assert {name for name in named if name.startswith("proxyci")} == {"proxyci.results.contrasts"}
    pd.testing.assert_frame_equal(pickle.loads(saved).summary_frame(), test.summary_frame())
