"""Summaries, read back from each format."""

import copy
import csv
import io
import pickle
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

from proxyci.exceptions import ProxyCIError
from proxyci.report.latex import escape
from proxyci.report.summary import Summary, Table
from proxyci.report.table import count, number, pvalue

NAMES = [
    "<script>alert('x')</script>",
    "[1] a & b, 50% of $x_1$ #2",
    r"*\input{nowhere} ~^|",
    'say "no"\n\nagain -- ?`',
    "Größe, niño, Łódź, Việt, «Dąb»",
    "β ≥ 0.5 µg/m² 血糖",
    "=SUM(A1:A9)",
    "a_very_long_name" * 7,
]
NOTE = "The interval assumes that the proxies are independent given the hidden outcome. " * 3
HEADER = ("", "estimate", "std err", "P>|z|", "[0.025", "0.975]")
CELLS = ("-0.1200", "0.0310", "<0.001", "-0.1808", "-")


def ordinary():
    facts = [("Treatment", "obese"), ("Method", "efficient"), ("Observations", "13,464")]
    facts.append(("Treatment model", "obese ~ " + " + ".join(f"covariate{i}" for i in range(12))))
    effects = Table("Effects", HEADER, [("ATE", *CELLS), ("POM0", "10.5000", *CELLS[1:])])
    checks = Table("Checks", ("check", "p", "finding"), [("overlap", "0.200", NOTE), ("starts", "-", "Fine")])
    return Summary("Effect on a hidden outcome", facts, [effects, checks], [NOTE, "Short."])


def awkward():
    tables = [Table(NAMES[1], HEADER, [(name, *CELLS) for name in NAMES]), Table("", tuple(NAMES[:3]), [])]
    return Summary(NAMES[0], [(name, name) for name in NAMES], tables, NAMES)


def large():
    header = ("proxy", *(f"P(level {j})" for j in range(14)))
    rows = [(f"item {i}", *(f"-{i}.{j:04}" for j in range(14))) for i in range(60)]
    return Summary("Large", [], [Table("Laws", header, rows)], [])


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.open, self.tags, self.texts = [], set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.open.append(tag)
        self.tags.add(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        if data.strip():
            self.texts.append(data)


def read_csv(text):
    return list(csv.reader(io.StringIO(text, newline="")))


def test_formats():
    values = (0.12345678, -0.0, -4e-5, -1234567.891, np.inf, np.nan)
    assert [number(x) for x in values] == ["0.1235", "0.0000", "-4.00e-05", "-1.23e+06", "inf", "-"]
    assert number(-1234567.891, 1) == "-1234567.9"
    assert [pvalue(p) for p in (0, 0.00099, 0.001, 1, np.nan)] == ["<0.001", "<0.001", "0.001", "1.000", "-"]
    assert [count(n) for n in (np.int64(13464), 999.6, np.nan)] == ["13,464", "1,000", "-"]


@given(st.floats(-1e300, 1e300), st.integers(0, 6))
def test_only_zero_prints_as_zero(x, digits):
    assert np.sign(float(number(x, digits))) == np.sign(x)


def test_text_layout():
    summary = ordinary()
    text = str(summary)
    assert text == repr(summary) == summary.as_text()
    assert max(map(len, text.splitlines())) <= 88
    assert re.search(r"^Treatment: +obese +Observations: +13,464$", text, re.M)
    assert re.search(r"^Treatment model: +obese ~ covariate0", text, re.M)
    header, _, first, second = text[text.index("Effects") :].splitlines()[2:6]
    assert header.index("estimate") + 8 == first.index("-0.1200") + 7 == second.index("10.5000") + 7
    assert " ".join(text[text.index("[1]") :].split()) == f"[1] {NOTE}[2] Short."
    assert re.search(r"^starts +-  +Fine$", text, re.M)


def test_text_lines_up_wide_characters_and_shows_control_characters():
    rows = [("血糖", "1"), ("abcd", "2"), ("\x1b[2J", "3")]
    lines = Summary("", [], [Table("", ("", "n"), rows)], []).as_text().splitlines()
    assert len(lines[3]) + 2 == len(lines[4])
    assert lines[5].startswith(r"\x1b[2J")


def test_large_tables_are_split_and_lose_no_number():
    summary = large()
    cells = sorted(cell for row in summary.tables[1].data[1:] for cell in row[1:])
    assert sorted(re.findall(r"-\d+\.\d+", summary.as_text())) == cells
    assert sorted(re.findall(r"-\d+\.\d+", summary.as_latex().replace("$", ""))) == cells
    assert max(map(len, summary.as_text().splitlines())) <= 88


def test_a_continued_latex_table_repeats_the_label_of_its_first_row():
    rows = [("race" * (level == 0), str(level), "7") for level in range(50)]
    pages = Summary("", [], [Table("Sample", ("", "", "n"), rows, 2)], []).as_latex().split("(continued)")
    assert [page.count("race") for page in pages] == [1, 1]


def test_html_keeps_text_as_text():
    summary = awkward()
    page = Page(summary._repr_html_())
    assert not page.open
    assert page.tags == {"div", "table", "caption", "thead", "tbody", "tr", "th", "td", "ol", "li", "span"}
    for name in NAMES:
        assert page.texts.count(" ".join(name.split())) >= 4
    assert "<0.001" in page.texts


def test_csv_reads_back():
    rows = read_csv(awkward().as_csv())
    assert {len(row) for row in rows} == {len(HEADER)}
    for name in NAMES:
        assert ["'" * name.startswith("=") + name, *CELLS[:-1], ""] in rows
    effects = pd.read_csv(io.StringIO(ordinary().tables[1].as_csv()), skiprows=1, index_col=0)
    assert effects.loc["ATE", "estimate"] == -0.12


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-W", "-1+1", "@x", "\tx", "\rx", " =1", "-inf"])
def test_csv_neutralises_formulas_everywhere(text):
    summary = Summary(text, [(text, text)], [Table(text, (text, text), [(text, text)])], [text])
    cells = [cell for row in read_csv(summary.as_csv()) for cell in row]
    assert cells.count("'" + text) == 9


@pytest.mark.parametrize("text", ["-0.12", "-4.00e-05", "-1,234", "+3", "-5%"])
def test_csv_leaves_numbers(text):
    assert read_csv(Summary("", [("x", text)], [], []).as_csv()) == [["x", text]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"\a{b}", r"\textbackslash{}a\{b\}"),
        ("&%$#_", r"\&\%\$\#\_"),
        ("A ~ x^2", r"A $\sim$ x\textasciicircum{}2"),
        ("<|>", r"\textless{}\textbar{}\textgreater{}"),
        ("[1]*", "{[}1{]}{*}"),
        ("é e\u0301 í ç", r"\'{e} \'{e} \'{\i} \c{c}"),
        ("a\n\nb---c", "a b-{}-{}-c"),
        ("ệ", r"\d{\^{e}}"),
        ("β₁", r"$\beta$$_{1}$"),
    ],
)
def test_latex_escapes(text, expected):
    assert escape(text) == expected


@given(st.text(max_size=60))
def test_any_text_keeps_the_structure(text):
    summary = Summary(text, [(text, text)], [Table(text, ("a", "b"), [(text, text)])], [text])
    assert max(map(len, summary.as_text().encode("ascii", "ignore").splitlines())) <= 88
    assert not Page(summary.as_html()).open
    assert {len(row) for row in read_csv(summary.as_csv())} == {2}
    code = re.sub(r"\\[^a-zA-Z]", "", summary._repr_latex_().split("\n", 1)[1])
    assert (code.count("&"), code.count("%"), code.count("{")) == (3, 0, code.count("}"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_within_the_page(tmp_path):
    body = "".join(summary().as_latex() for summary in (ordinary, awkward, large))
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "summary.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "summary.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace", timeout=120)
    assert run.returncode == 0, run.stdout
    assert "Overfull" not in run.stdout


def test_tables_are_statsmodels_own_and_escape_by_themselves():
    summary = awkward()
    assert isinstance(summary, statsmodels_summary.Summary)
    assert all(isinstance(table, SimpleTable) for table in summary.tables)
    assert summary.tables[0].data == [[name, name] for name in NAMES]
    assert summary.tables[1].data[:2] == [list(HEADER), [NAMES[0], *CELLS]]
    for table in summary.tables:
        assert "script" not in Page(table._repr_html_()).tags
        assert r"\input" not in table.as_latex_tabular()


def test_edits_and_extra_text_reach_every_format():
    summary = ordinary()
    summary.add_extra_txt(["first <b>"])
    summary.add_extra_txt("second")
    summary.tables[1][1][0].data = "Obesity"
    summary.tables[2] = SimpleTable([["7.5"]], headers=["mine"], stubs=["row"])
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert all(word in text for word in ("first", "second", "Short.", "Obesity", "mine", "7.5"))
        assert "overlap" not in text
    assert "b" not in Page(summary.as_html()).tags


def test_summaries_can_be_copied():
    summary = ordinary()
    assert str(pickle.loads(pickle.dumps(summary))) == str(copy.deepcopy(summary)) == str(summary)


def test_ragged_rows_are_refused():
    with pytest.raises(ProxyCIError, match="2 columns"):
        Table("t", ("a", "b"), [("a",)])
