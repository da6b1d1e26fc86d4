"""Any text as LaTeX that prints that text, with no package."""

from __future__ import annotations

import re
import unicodedata

from proxyci.report.table import one_line

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi mathit{o} pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_RELATIONS = "sim leq geq neq approx pm times div cdot infty to leftarrow in perp surd mu phi"
_T1 = r"{{\fontencoding{{T1}}\selectfont{}}}"  # for letters that the default encoding lacks


def _commands(characters: str, names: str, pattern: str) -> dict[str, str]:
    return {c: pattern.format(name) for c, name in zip(characters, names.split(), strict=True)}


_SYMBOLS = {
    **{c: "\\" + c for c in "&%$#_{}"},
    # After a row's end, LaTeX reads a bracket or a star as an argument of the line break.
    **{c: "{" + c + "}" for c in "[]*"},
    **_commands("\\^<>|`", "backslash asciicircum less greater bar asciigrave", r"\text{}{{}}"),
    **_commands("ßæÆœŒøØłŁı£§…†", "ss ae AE oe OE o O l L i pounds S dots dag", r"\{}{{}}"),
    **_commands("–—‘’“”", "endash emdash quoteleft quoteright quotedblleft quotedblright", r"\text{}{{}}"),
    **_commands("°€¡¿‰", "degree euro exclamdown questiondown perthousand", r"\text{}{{}}"),
    **_commands("αβγδεζηθικλμνξοπρςστυφχψω", _GREEK, r"$\{}$"),
    **_commands("ΓΔΘΛΞΠΣΥΦΨΩ", _CAPITALS, r"$\{}$"),
    **_commands("~≤≥≠≈±×÷·∞→←∈⊥√µϕ", _RELATIONS, r"$\{}$"),
    **_commands("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0 1 2 3 4 5 6 7 8 9 + -", "$^{{{}}}$"),
    **_commands("₀₁₂₃₄₅₆₇₈₉", "0 1 2 3 4 5 6 7 8 9", "$_{{{}}}$"),
    **_commands("þÞðÐđĐ«»", r"\th \TH \dh \DH \dj \DJ \guillemotleft \guillemotright", _T1),
    "−": "$-$",
    '"': r"\texttt{\char34}",  # the default text font has no straight double quote
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0328",
        "`'^~=u.\"rHvdck",
        strict=True,
    )
)
_BELOW = "\u0323\u0327\u0328"
_BREAK = r"\allowbreak{}"
_PIECE = 12  # a long word may break this often


def escape(text: str, width: int = 40) -> str:
    """Escape text, and let words break that are longer than ``width`` digits.

    A character that LaTeX's own fonts lack is kept for XeLaTeX and LuaLaTeX. pdfLaTeX, which would
    stop at it, prints its code point.
    """
    words = unicodedata.normalize("NFC", one_line(text)).split()
    escaped = " ".join((_BREAK if length(w) > width else "").join(_pieces(w)) for w in words)
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # else a pair would be set as one ligature


def length(text: str) -> int:
    """Estimate the printed width of text, in widths of a digit."""
    return round(sum(_advance(c) for c in unicodedata.normalize("NFC", one_line(text))) + 0.49)


def _advance(character: str) -> float:
    if _known(character) is None:
        return 10
    if character in "MW":
        return 2.1
    if character.isupper() or character in "mw%&@#+=<>~±×≤≥−":
        return 1.6
    return 0.7 if character in " .,:;ijlt()[]" else 1.05 if character.isalpha() else 1


def _pieces(word: str) -> list[str]:
    """Escape a word, in pieces short enough for the narrowest column."""
    pieces, used = [""], 0.0
    for character in word:
        if used + _advance(character) > _PIECE:
            pieces, used = [*pieces, ""], 0.0
        unknown = rf"{{\ifdefined\Umathchar {character}\else[U+{ord(character):04X}]\fi}}"
        pieces[-1] += _known(character) or unknown
        used += _PIECE if character in "_/" else _advance(character)
    return pieces


def _known(character: str) -> str | None:
    if character in _SYMBOLS or character.isascii():
        return _SYMBOLS.get(character, character)
    base, *marks = list(unicodedata.normalize("NFD", character))
    if not (base.isascii() and base.isalpha() and all(mark in _ACCENTS for mark in marks)):
        return None
    if base in "ij" and any(mark not in _BELOW for mark in marks):
        base = "\\" + base  # an accent above replaces the dot
    for mark in sorted(marks, key=_BELOW.__contains__):  # TeX sets an accent only above a bare letter
        base = f"\\{_ACCENTS[mark]}{{{base}}}"
    return _T1.format(base) if "\u0328" in marks else base
