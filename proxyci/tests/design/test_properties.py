"""Random small frames end in a finite result or a refusal, and a fit leaves no trace."""

import os
import pickle
import random
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info

from proxyci import ProxyCIError, ProxyCIWarning
from proxyci.tests.inputs import KINDS, assert_same, build, clean, holed, ordered, put, words

EXAMPLES = int(os.environ.get("PROXYCI_EXAMPLES", "60"))

FAITHFUL = [
    lambda c: c,
    lambda c: c.astype(object),
    lambda c: c.astype("Float64"),
    lambda c: c.astype("string"),
    lambda c: c.astype(object).map(lambda value: "" if pd.isna(value) else f" {value}"),
]
BINARY = [
    lambda c: c.astype("boolean"),
    lambda c: c.astype("Int8"),
    lambda c: c.astype("category"),
    lambda c: words(c, "no", "Yes"),
    lambda c: words(c, "negative", "positive").astype("category"),
    lambda c: ordered(words(c, "b", "a"), "b", "a"),
]
HARMFUL = [
    lambda c: c * 1e300,
    lambda c: c * 1e-300,
    lambda c: c + 1e15,
    lambda c: -c,
    lambda c: c * 0,
    lambda c: c * np.nan,
    lambda c: c.where(c.index < 3),
    lambda c: c.where(c.index < 2, 0),
    lambda c: put(c, np.inf),
    lambda c: put(c, 1e12, slice(0, 1)),
    lambda c: put(c, 9),
    lambda c: put(c, "n/a"),
    lambda c: c.map("level {}".format),
    lambda c: c.astype("category").cat.as_ordered(),
    lambda c: pd.to_datetime(c, unit="D"),
    lambda c: c.astype("float16"),
]
RIGHTS = ["x", "1", "x + C(g)", "center(x) * female", "bs(age, df=3)", "np.log(age) + I(x**2)", "g + I(x > x.median())"]
PROXY_SETS = [["W", "Z", "V"], ["V", "grade", "marker"], ["marker", "Z", "V", "grade"], ["W", ("Z", "marker"), "V"]]
OPTIONS = [
    {},
    {"weights": "wt"},
    {"groups": "site"},
    {"weights": "wt", "groups": "site", "strata": "region", "lonely_psu": "adjust"},
]
HIDDEN_OPTIONS = [{}, {"measurement": "~ female"}, {"measurement": {"V": "~ x"}}, {"functional": "median"}]


def sample(draw, sizes, share_missing):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    df = clean().sample(draw(st.sampled_from(sizes)), random_state=rng, ignore_index=True).astype(float)
    for name in ("A", "x", "g", "W", "Z", "marker"):
        df[name] = df[name].mask(rng.random(len(df)) < draw(st.sampled_from(share_missing)))
    return df


def retyped(draw, df):
    for name in df:
        forms = FAITHFUL + BINARY if name in ("A", "W", "Z", "V") else FAITHFUL
        yield name, draw(st.sampled_from(forms))(df[name])


@st.composite
def untidy_calls(draw):
    df = sample(draw, [120, 80, 60, 40, 30, 25, 20, 15, 8, 1], [0, 0, 0.1, 0.5])
    if treated := draw(st.sampled_from([0, 0, 0, 0, 3, 5])):
        df["A"] = (df.index < treated).astype(float)
    columns = dict(retyped(draw, df))
    for name in draw(st.lists(st.sampled_from(list(df)), max_size=2)):
        columns[name] = draw(st.sampled_from(HARMFUL))(df[name])
    kind = draw(st.sampled_from(KINDS))
    keywords = {"proxies": draw(st.sampled_from(PROXY_SETS)), **draw(st.sampled_from(OPTIONS))}
    fitting = {} if kind == "latent" else draw(st.sampled_from([{}, {"cov_type": "stacked"}, {"n_folds": 2}]))
    if kind != "observed":
        keywords |= draw(st.sampled_from(HIDDEN_OPTIONS))
    if kind not in ("observed", "latent"):
        fitting = {**fitting, "method": draw(st.sampled_from(["efficient", "majority", "pooled", "likelihood"]))}
    return pd.DataFrame(columns), draw(st.sampled_from(RIGHTS)), kind, keywords, fitting


def attempt(df, right, kind, keywords, fitting):
    """Return the results or the refusal. Any warning but the package's own is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ProxyCIWarning)
        try:
            result = build(df, right, kind, **keywords).fit(**fitting)
        except ProxyCIError as error:
            event("refused")
            return error
        assert "Rows used" in str(result.summary())
    event("fitted")
    return result


@pytest.mark.thorough
def test_finite_result_or_refusal():
    outcomes = []

    @settings(max_examples=EXAMPLES)
    @given(untidy_calls())
    def run(call):
        df, before = call[0], call[0].copy(deep=True)
        result = attempt(*call)
        pd.testing.assert_frame_equal(df, before, check_exact=True)
        outcomes.append(isinstance(result, ProxyCIError))
        if not isinstance(result, ProxyCIError):
            # A latent class model marks what the data do not determine by a NaN standard error.
            errors = result.bse.dropna() if call[2] == "latent" else result.bse
            assert np.isfinite(result.params).all() and np.isfinite(errors).all()

    run()
    # About half of the frames can be fitted. A run that fitted few has shown little.
    assert outcomes.count(False) >= EXAMPLES / 6


@pytest.mark.thorough
@settings(max_examples=EXAMPLES // 3)
@given(
    st.data(), st.sampled_from(KINDS), st.sampled_from(RIGHTS), st.sampled_from(PROXY_SETS), st.sampled_from(OPTIONS)
)
def test_sound_frames_are_fitted_whatever_their_dtypes(data, kind, right, proxies, options):
    df = sample(data.draw, [400, 300], [0, 0.05])
    call = right, kind, {"proxies": proxies, **options}, {}
    result, other = attempt(df, *call), attempt(pd.DataFrame(dict(retyped(data.draw, df))), *call)
    assert not isinstance(result, ProxyCIError) and not isinstance(other, ProxyCIError), (result, other)
    assert np.isfinite(result.bse).all()
    assert_same(other, result)


@pytest.mark.parametrize("kind", KINDS)
def test_same_seed_gives_the_same_result(kind):
    def run(seed):
        given = {} if kind == "latent" else {"n_folds": 2}
        return build(holed(), kind=kind, proxies=["W", "Z", "marker"]).fit(seed=seed, **given)

    first, again = run(5), run(5)
    assert first.params.equals(again.params) and first.cov_params().equals(again.cov_params())
    # Another seed gives other folds. A latent class model has none, and its starts lead to the same maximum.
    assert np.allclose(first.params, run(6).params, rtol=0, atol=1e-4) == (kind == "latent")


def test_same_seed_gives_the_same_bootstrap():
    first, again, other = (build(clean()).fit(cov_type="bootstrap", n_boot=4, seed=seed) for seed in (1, 1, 2))
    assert first.bootstrap_draws.equals(again.bootstrap_draws)
    assert not first.bootstrap_draws.equals(other.bootstrap_draws)


def global_state():
    return {
        "numpy": pickle.dumps(np.random.get_state()),  # noqa: NPY002
        "random": random.getstate(),
        "filters": list(warnings.filters),
        "errors": np.geterr(),
        "printing": np.get_printoptions(),
        "threads": {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
        "environment": dict(os.environ),
    }


def test_global_state_is_left_alone():
    def work():
        for kind in KINDS:
            build(holed(), "bs(age, df=3)", kind).fit(seed=None).summary()
        build(clean()).fit(cov_type="bootstrap", n_boot=2, n_folds=2).diagnostics()
        with pytest.raises(ProxyCIError, match="functional failed"):
            build(clean(), functional=lambda values, mass: 1 / 0).fit()

    work()  # other libraries add warning filters and thread pools when they are first imported
    before = global_state()
    work()
    assert global_state() == before
