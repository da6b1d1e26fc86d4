"""Random formulas on random frames span the columns that patsy gives."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from proxyci import ObservedOutcomeATE

N = 300
NAMES = {
    "np": np,
    "pd": pd,
    "urban": lambda code: code.isin(["02", "10"]).astype(int),
    "last": lambda values: values.astype(str).str[-1],
    "rank_of": lambda band: band.cat.codes,
    "above": lambda values, cut: values > cut,
    "scores": np.array([0, 3, 1, 7, 2]),
}
TERMS = [
    "x", "k", "h", "word", "flag", "band", "group", "code", "center(x)", "bs(x, df=4)", "np.log(h)", "I(k**2)",
    "I(h >= 5.7)", "I(h == 5.6)", "above(h, 5.8)", "pd.cut(h, [0, 5.6, 5.7, 9])", "np.floor(h * 10)",
    "h.between(5.6, 5.8)", "C(k)", "C(k, Sum)", "I(k & 1)", "I(k | 2)", "I(k % 2)", "I(k // 2)", "I(scores[k])",
    "last(k)", "k.isin([1, 4])", "I(k.astype(str) == '2')", "k.map({1: 'a', 2: 'b', 3: 'a', 4: 'c'})",
    "np.bitwise_and(k, 2)", "C(code)", "C(code, Treatment('02'))", "urban(code)", "C(code.str[0])", "I(code == '02')",
    "I(code >= '03')", "code.astype(int)", "C(code + word)", "I(x * (code.str[0] == '0'))",
    "code.map({'01': 1, '02': 5, '03': 2, '10': 2})", "C(icd)", "I(icd == '250.0')", "icd.str.len()",
    "icd.str.startswith('250')", "icd.isin(['250.00', '401'])", "I(chapter < 'F')", "chapter.between('E10', 'E14')",
    "C(chapter.str[0])", "word.str.upper()", "I(word != 'pear')", "I(band > 'low')", "rank_of(band)", "C(band, Poly)",
    "rank_of(group)", "I(group == 7)", "group.astype(int)", "I(~flag)", "I(flag & (x > 0))", "C(day.dt.quarter)",
    "day.dt.year", "I((day - day.min()).dt.days)",
]  # fmt: skip


def frame(seed):
    rng = np.random.default_rng(seed)
    text = rng.choice(["object", "string", "category"])
    return pd.DataFrame(
        {
            "A": np.arange(N) % 2,
            "Y": rng.normal(size=N),
            "x": rng.normal(size=N),
            "h": rng.normal(5.7, 0.15, N).round(1).astype(rng.choice(["float32", "float64"])),
            "k": rng.integers(1, 5, N).astype(rng.choice(["int64", "int8", "uint16"])),
            "flag": rng.random(N) < 0.4,
            "word": pd.Series(rng.choice(["apple", "pear", "plum"], N), dtype=text),
            "code": pd.Series(rng.choice(["01", "02", "03", "10"], N), dtype=text),
            "icd": pd.Series(rng.choice(["250.0", "250.00", "250.1", "401"], N), dtype=text),
            "chapter": pd.Series(rng.choice(["E10.9", "E11", "E66.0", "I21"], N), dtype=object),
            "band": pd.Categorical(rng.choice(["low", "mid", "top"], N), ["low", "mid", "spare", "top"], ordered=True),
            "group": pd.Categorical(rng.choice([7, 2, 5], N), [7, 2, 5]),
            "day": pd.Timestamp("2019-01-01") + pd.to_timedelta(rng.integers(1000, size=N), "D"),
        }
    )


def basis(columns):
    scaled = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    vectors, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    return vectors[:, sizes > 1e-7]


def theirs(right, df):
    try:
        return np.asarray(patsy.dmatrix(right, df, eval_env=patsy.EvalEnvironment([NAMES]), NA_action="raise"))
    except (patsy.PatsyError, TypeError):
        return None


def assert_same_span(right, df, design):
    model = ObservedOutcomeATE.from_formula(f"A ~ {right}", df, outcome="Y ~ A", eval_env=NAMES)
    ours, wanted = basis(model._study.treatment.design.matrix(rows=model._study.origin.input_order).T), basis(design)
    assert ours.shape == wanted.shape
    np.testing.assert_allclose(ours @ (ours.T @ wanted), wanted, atol=1e-4)


@pytest.mark.filterwarnings("error::proxyci.InputWarning")
@pytest.mark.parametrize("term", TERMS)
def test_each_term(term):
    designs = [(df, design) for df in map(frame, range(12)) if (design := theirs(term, df)) is not None]
    assert designs
    for df, design in designs[:4]:
        assert_same_span(term, df, design)


@settings(max_examples=80)
@given(st.integers(0, 10**6), st.lists(st.sampled_from(TERMS), min_size=2, max_size=3, unique=True), st.data())
def test_random_formulas(seed, terms, data):
    joins = [data.draw(st.sampled_from([" + ", " + ", ":", " * "])), " + "]
    right, df = "".join(join + term for join, term in zip(["", *joins], terms, strict=False)), frame(seed)
    assume((design := theirs(right, df)) is not None)
    assert_same_span(right, df, design)
