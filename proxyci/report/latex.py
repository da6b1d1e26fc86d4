"""A summary as LaTeX that needs only the booktabs package, and prints any text as it is."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from proxyci.report.table import MISSING, Content, SizedColumn, Table, fit, looks_numeric, one_line, span

_PAGE = 74  # digits of \small type across the article class's line
_LINES = 40  # a tabular cannot break across pages, so a longer table is cut into several


def render(content: Content, *, page: int = _PAGE) -> str:
    """Write a summary as paragraphs and tabulars as wide as the line, which holds ``page`` digits, without floats."""
    title, facts, tables, notes, alerts, lead, findings = content
    lines = [r"% Needs \usepackage{booktabs}.", r"\par\begingroup\small\setlength{\tabcolsep}{4pt}"]
    lines += [line for alert in alerts for line in _caption(f"Warning: {alert}")]
    if lead:
        lines += [*_caption(title), _paragraph(lead)]
        title = ""
    if facts:
        lines += _table(Table(title, ("", ""), list(facts), stubs=2), page)
    elif title:
        lines += _caption(title)
    for table in tables:
        lines += _table(table, page)
    lines += map(_paragraph, findings)
    if notes:
        items = [rf"\item {escape(note)}" for note in notes]
        lines += [r"\begin{enumerate}\footnotesize\raggedright\setlength{\itemsep}{0pt}", *items]
        lines.append(r"\end{enumerate}")
    return "\n".join([*lines, r"\endgroup"]) + "\n"


def _paragraph(text: str) -> str:
    return rf"{{\raggedright\noindent {escape(text)}\par}}\medskip"


def _caption(title: str) -> list[str]:
    return [rf"{{\raggedright\noindent\textbf{{{escape(title)}}}\par}}\nopagebreak\smallskip\nopagebreak"]


def _table(table: Table, page: int) -> list[str]:
    lines: list[str] = []
    for panel in fit(table, page, _measure):
        if panel and not panel[-1].numeric:
            # A last column of words takes the spare room, and so stays next to its labels.
            last = panel[-1]
            panel[-1] = SizedColumn(last.position, last.width + max(page - span(panel), 0), False)
        spec = "".join("r" if column.numeric else "l" for column in panel)
        header = [_row(table.header, panel, "b", page), r"\midrule"] if any(table.header) else []
        for rows in _pages(table.rows, panel):
            if table.title:
                lines += _caption(f"{table.title} (continued)" if lines else table.title)
            lines += [
                rf"\noindent\begin{{tabular*}}{{\linewidth}}[t]{{@{{\extracolsep{{\fill}}}}{spec}@{{}}}}",
                r"\toprule",
                *header,
                *(_row(row, panel, "t", page) for row in rows),
                r"\bottomrule",
                r"\end{tabular*}\par\bigskip",
            ]
    return lines


def _pages(rows: list[tuple[str, ...]], panel: list[SizedColumn]) -> list[list[tuple[str, ...]]]:
    pages: list[list[tuple[str, ...]]] = [[]]
    used, stub = 0, ""
    for row in rows:
        stub = row[0] or stub
        height = max((1 + max(length(row[c.position]) - 1, 0) // c.width for c in panel), default=1)
        if pages[-1] and used + height > _LINES:
            pages, used, row = [*pages, []], 0, (stub, *row[1:])  # a row under another's label takes it along
        pages[-1].append(row)
        used += height
    return pages


def _row(row: Sequence[str], panel: list[SizedColumn], anchor: str, page: int) -> str:
    return " & ".join(_cell(row[column.position], column, anchor, page) for column in panel) + r" \\"


def _cell(text: str, column: SizedColumn, anchor: str, page: int) -> str:
    if column.numeric and text == MISSING:
        return "--"
    content = escape(_signed(text), column.width)
    if _measure(text) <= column.width:
        return content
    # A paragraph box, because a ragged p column would need the array package.
    side = r"\raggedleft" if column.numeric else r"\raggedright"
    return rf"\parbox[{anchor}]{{{column.width / page:.3f}\linewidth}}{{{side}\strut {content}\strut}}"


def _signed(text: str) -> str:
    """Give numbers a true minus sign."""
    return text.replace("-", "−") if looks_numeric(text) else text


def _measure(text: str) -> int:
    return length(_signed(text))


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
