"""The summary that results and diagnostics print."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from proxyci.report import latex, text, web
from proxyci.report.table import Content, Table

__all__ = ["Summary", "Table"]


class Brief(NamedTuple):
    """What a summary prints in place of all its content. ``findings`` are the checks' verdict, and a list."""

    lead: str
    facts: list[tuple[str, str]]
    tables: list[Table]
    findings: list[str]
    notes: list[str]


class _EscapedTable(SimpleTable):
    """A ``SimpleTable`` that is as safe to export by itself as the whole summary is.

    Without a header it holds the facts. statsmodels' formatting keywords are accepted and ignored.
    """

    def __init__(
        self, title: str, header: tuple[str, ...] | None, rows: Iterable[tuple[str, ...]], stubs: int = 1
    ) -> None:
        super().__init__([list(row) for row in rows], title=title)
        if header is not None:
            self.insert(0, list(header), datatype="header")
        self.has_header, self.n_stubs = header is not None, stubs

    def content(self) -> Content:
        """Read the cells afresh, so that a user's edits to them show."""
        if self.has_header:
            return Content(tables=[_read(self, self.n_stubs)])
        return Content(self.title, [(str(name), str(value)) for name, value in self.data])

    def as_text(self, **fmt_dict: object) -> str:
        return text.render(self.content())

    def as_html(self, **fmt_dict: object) -> str:
        return web.render(self.content())

    def as_latex_tabular(self, center: bool = True, **fmt_dict: object) -> str:
        return latex.render(self.content())

    def as_csv(self, **fmt_dict: object) -> str:
        return text.render_csv(self.content())


def _read(table: SimpleTable, stubs: int) -> Table:
    header, *rows = (tuple(map(str, row)) for row in table.data)
    return Table(table.title or "", header, rows, stubs)


class Summary(StatsmodelsSummary):
    """Facts, tables and notes, as text, HTML, LaTeX or CSV.

    Every string is taken as plain text, and is escaped in each format. The default summary of a fit prints a short
    form. Its attributes and its CSV are those of the full one, and once you edit them it prints them all.

    Parameters
    ----------
    title : str
    facts : list of (str, str)
        Names and values, such as ``("Observations", "13,464")``.
    tables : list of Table
    notes : list of str
        They are numbered.
    checks : Table, optional
        It is shown under the first of ``tables``.
    alerts : sequence of str
        They head the summary.

    Attributes
    ----------
    tables : list of statsmodels.iolib.table.SimpleTable
        The facts, then each table.
    checks : statsmodels.iolib.table.SimpleTable or None
    notes, alerts : list of str
    extra_txt : str or None
        What `add_extra_txt` added.

    Examples
    --------
    >>> table = Table("", ("", "estimate"), [("ATE", "-0.1200")])
    >>> print(Summary("Effects", [("Outcome", "=1+1")], [table], []).as_csv())
    Effects,
    Outcome,'=1+1
    ,
    ,estimate
    ATE,-0.1200
    <BLANKLINE>
    """

    _brief: tuple[Brief, Content] | None = None

    def __init__(
        self,
        title: str,
        facts: list[tuple[str, str]],
        tables: list[Table],
        notes: list[str],
        checks: Table | None = None,
        alerts: Iterable[str] = (),
    ) -> None:
        super().__init__()
        self.tables: list[SimpleTable] = [_EscapedTable(title, None, facts)]
        self.tables += [_EscapedTable(t.title, t.header, t.rows, t.stubs) for t in tables]
        self.checks = None if checks is None else _EscapedTable(checks.title, checks.header, checks.rows, checks.stubs)
        self.notes, self.alerts = list(notes), list(alerts)
        self.extra_txt: str | None = None

    def __repr__(self) -> str:
        return self.as_text()

    def renamed(self, title: str | None, outcome: str | None, parameters: Iterable[str] | None) -> Summary:
        """Set whichever of these names are given, and return the summary. The last label the first table's rows."""
        title, facts = self.tables[0].title if title is None else str(title), list(self._content().facts)
        self.tables[0] = _EscapedTable(title, None, [("Dep. variable", str(outcome))] * (outcome is not None) + facts)
        for row, name in zip(self.tables[1][1:], parameters, strict=True) if parameters is not None else ():
            row[0].data = str(name)
        return self

    def _shortened(self, brief: Brief) -> Summary:
        """Print a short form for as long as the content stays as it is now, and return the summary."""
        self._brief = brief, self._content()
        return self

    def add_extra_txt(self, etext: str | Iterable[str]) -> None:
        """Add notes after the summary's own, keeping those added before.

        Parameters
        ----------
        etext : str or list of str
            Each line becomes a note.
        """
        earlier = [self.extra_txt] if self.extra_txt else []
        self.extra_txt = "\n".join([*earlier, *([etext] if isinstance(etext, str) else etext)])

    def as_text(self) -> str:
        """Return the summary as text, 78 to 88 characters wide."""
        return text.render(self._shown())

    def as_html(self) -> str:
        """Return the summary as an HTML fragment."""
        return web.render(self._shown())

    def as_latex(self) -> str:
        """Return the summary as a LaTeX fragment, which needs the booktabs package."""
        return latex.render(self._shown())

    def as_csv(self) -> str:
        """Return the summary as CSV, with an apostrophe before text that looks like a formula."""
        return text.render_csv(self._content())

    def _shown(self) -> Content:
        now = self._content()
        if self._brief is None:
            return now
        brief, then = self._brief
        if (now.facts, now.tables, self.notes) != (then.facts, then.tables, then.notes):
            return now
        return now._replace(**brief._asdict())._replace(notes=[*brief.notes, *now.notes[len(then.notes) :]])

    def _content(self) -> Content:
        """Gather from ``tables``, which users of statsmodels prune and extend."""
        title, tables = "", []
        facts: Sequence[tuple[str, str]] = []
        for table in self.tables:
            if isinstance(table, _EscapedTable) and not table.has_header:
                title, facts = table.content()[:2]
            else:
                tables.append(_read(table, getattr(table, "n_stubs", 1)))
        if self.checks is not None:
            tables.insert(1, _read(self.checks, self.checks.n_stubs))
        extra = [line for line in (self.extra_txt or "").split("\n") if line.strip()]
        return Content(title, facts, tables, self.notes + extra, self.alerts)
