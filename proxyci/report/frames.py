"""The summary in the form of statsmodels' ``summary2``. Import it where it is used, as statsmodels is."""

from __future__ import annotations

import pandas as pd
from statsmodels.iolib import summary2

from proxyci.report.summary import Summary
from proxyci.report.table import Table


class FrameSummary(summary2.Summary):
    """A summary whose ``tables`` are data frames: the facts, the estimates as numbers, and the others as text.

    It is exported as `Summary` is, with every string escaped.
    """

    def __init__(self, summary: Summary, estimates: pd.DataFrame, float_format: str) -> None:
        super().__init__()
        self.title, facts, tables, notes, self.alerts, *_ = summary._content()
        self.extra_txt = list(notes)
        self.add_df(pd.DataFrame(facts), index=False, header=False)
        self.add_df(estimates, float_format=float_format)
        for table in tables[int(len(estimates) > 0) :]:
            self.add_df(pd.DataFrame(table.rows, columns=table.header).rename_axis(columns=table.title), index=False)

    def _summary(self) -> Summary:
        facts, tables = [], []
        for frame, settings in zip(self.tables, self.settings, strict=False):
            cells = frame.map(lambda v, form=settings["float_format"]: form % v if isinstance(v, float) else str(v))
            rows = list(cells.itertuples(index=settings["index"], name=None))
            if not settings["header"] and not settings["index"] and frame.shape[1] == 2:
                facts += rows
            elif rows:
                header = ("",) * settings["index"] + tuple(map(str, frame.columns))
                tables.append(Table(str(frame.columns.name or ""), header, [tuple(map(str, row)) for row in rows]))
        return Summary(self.title or "", facts, tables, self.extra_txt, alerts=self.alerts)

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as text."""
        return self._summary().as_text()

    def as_html(self) -> str:
        """Return the summary as an HTML fragment."""
        return self._summary().as_html()

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a LaTeX fragment, which needs the booktabs package. ``label`` is not used."""
        return self._summary().as_latex()
