"""Numbers in a cell's format are never taken for categories."""

import numpy as np
import pytest

from proxyci.tests.inputs import assert_same, build, clean, expected, fit, refused, warned, words

FORMATS = {
    "brackets": lambda v: f"({-v})" if v < 0 else f"{v}",
    "accounts": lambda v: f"$ ({-v:,.2f})" if v < 0 else f"$ {v:,.2f}",
    "thousands": lambda v: f"{v:,.2f}",
    "spaces": lambda v: f"{v:,.2f}".replace(",", " "),
    "narrow spaces": lambda v: f"{v:,.2f}".replace(",", "\N{NARROW NO-BREAK SPACE}").replace(".", ","),
    "apostrophes": lambda v: f"{v:,.2f}".replace(",", "'"),
    "euros": lambda v: f"{v:_.2f}\N{NO-BREAK SPACE}€".replace(".", ",").replace("_", "."),
    "sign before currency": lambda v: f"-£{-v}" if v < 0 else f"£{v}",
    "currency code": lambda v: f"CHF {v}",
    "rupees": lambda v: f"₹{v}",
    "percent": lambda v: f"{v} %",
    "trailing minus": lambda v: f"{-v}-" if v < 0 else f"{v}",
    "dash": lambda v: f"{v}".replace("-", "\N{EN DASH}"),
    "power with a comma": lambda v: f"{v:.4E}".replace(".", ","),
    "power of ten": lambda v: f"{v:.4e}".replace("e+0", " \N{MULTIPLICATION SIGN} 10^"),
    "kept as text": lambda v: f"'{v}",
    "formula": lambda v: f'="{v}"',
    "full width": lambda v: f"{v}".translate({48 + i: 0xFF10 + i for i in range(10)}),
    "limit": lambda v: "<5" if v < -2000 else f"{v}%",
}


def formatted(form, few):
    df = clean()
    numbers = (df.site % 4).map({0: -3250.5, 1: -1500.5, 2: -1100.5, 3: 2000.5}) if few else 1000 * df.x - 1500.5
    return df.assign(v=numbers.map(FORMATS[form]))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("few", [False, True])
def test_formatted_numbers_are_no_factor(form, few):
    refused("'v' looks numeric but has text", formatted(form, few), "v")


@pytest.mark.parametrize("few", [False, True])
def test_formatted_numbers_are_refused_in_every_role(few):
    df = formatted("accounts", few)
    for keywords in (
        {"right": "np.log(v)"},
        {"left": "v"},
        {"proxies": ["W", "Z", "v"]},
        {"kind": "observed", "outcome": "v"},
        {"kind": "cate", "modifiers": "~ v"},
        {"measurement": "~ v"},
        {"weights": "v"},
        {"validation": "v"},
        {"subset": "v > 0"},
    ):
        refused("'v' looks numeric but has text", df, **keywords)


@pytest.mark.parametrize("form", ["{} kg/m2", "{}°C", "{}/80", "{} 1/2", "${}k", "{}**"])
def test_many_numbers_with_a_unit_or_a_mark_are_refused(form):
    refused("looks numeric", clean().assign(v=lambda d: d.age.map(form.format)), "v")


@pytest.mark.parametrize("levels", [("5%", "10%", "pending"), ("<1%", "5%", "10%"), ("$ -", "$10", "$20")])
def test_few_formatted_numbers_beside_other_text_are_refused(levels):
    refused("looks numeric", clean().assign(v=lambda d: words(d.g, *levels)), "v")


@pytest.mark.parametrize(
    "slip",
    [
        "me\N{COMBINING ACUTE ACCENT}tis",
        "Métis.",
        "\N{FULLWIDTH LATIN SMALL LETTER M}étis",
        "<b>métis</b>",
        "**métis**",
        "\x1b[31mmétis\x1b[0m",
        "mé\N{SOFT HYPHEN}tis",
    ],
)
def test_what_copying_leaves_on_a_word_makes_no_level(slip):
    df = clean()
    race = words(df.g, "black", "métis", "white").mask((df.g == 1) & (df.index < 9), slip)
    assert_same(fit(df.assign(g=race), "g"), expected("C(g)"))


def test_true_minus_and_padding_are_read():
    df = clean()
    text = df.x.map("\N{NO-BREAK SPACE}{:+} ".format).str.replace("-", "\N{MINUS SIGN}")
    assert_same(fit(df.assign(x=text)), expected())


@pytest.mark.parametrize(
    "levels",
    [
        ("<30", "30-64", "65+"),
        ("1+", "2+", "3+"),
        ("0/0", "0/1", "1/1"),
        ("$0-$9", "$10-$19", "$20+"),
        ("1st", "2nd", "3rd"),
    ],
)
def test_bands_and_codes_stay_categories(levels):
    df = clean()
    assert_same(fit(df.assign(g=words(df.g, *levels)), "g"), expected("C(g)"))


def test_formatted_numbers_that_are_declared_to_be_levels():
    df = clean().assign(dose=lambda d: words(d.g, "0%", "0.5%", "1%"))
    assert_same(fit(df, "C(dose)"), expected("C(g)"))
    assert_same(fit(df.astype({"dose": "category"}), "dose"), expected("C(g)"))
    assert_same(fit(df, left="dose", reference="0%"), fit(df, left="g"))
    many = df.assign(v=df.age.map("${}".format).astype("category"))
    warned("'v' is a category of 60 numbers, written as '.20'", many, "v")
    warned("'v' is a category of 60 numbers", many, proxies=["W", "Z", "v"])
    assert np.isfinite(build(many, "v.str[1:].astype(float)").fit().params).all()
