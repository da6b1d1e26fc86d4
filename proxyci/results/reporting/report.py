"""The object that ``report()`` returns, and its files."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.report import document, text, word
from proxyci.report.document import Element, Picture, Prose
from proxyci.report.table import Content, Table
from proxyci.results.files import Name, write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 88


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """A fit written up for a paper, as any results' ``report()`` returns it. It prints, and shows in a notebook.

    The frames hold the numbers unrounded. Changing one does not change the files, but changing a figure does.

    Attributes
    ----------
    title : str
    flow : pandas.Series
        The observations in the data, those left out for each reason, and those analysed. A cohort's are people.
    table1 : pandas.DataFrame
        By variable and level. Each arm, as ``"A = 1"``, and ``"Overall"`` have the columns ``n``, ``missing``,
        ``percent``, ``mean`` and ``sd``, and for a skewed variable ``q1``, ``median`` and ``q3``. All but the counts
        use any sampling weights. ``table1["SMD"]`` has the standardised differences. A regression's groups are the two
        values of an observed response. It is empty for results that were saved without their variables.
    results : pandas.DataFrame
        ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, by estimator and parameter: this fit's, and then
        each proxy's naive ones. If they are a regression's ratios, ``columns.name`` says so.
    accuracy : pandas.DataFrame
        Binary tests' sensitivity and specificity, other proxies' laws, or for a continuous variable their
        reliability. It is empty where there are no proxies, or the sample does not identify these.
    methods : str
    references : tuple of str
        Those that ``methods`` cites.
    """

    title: str
    flow: pd.Series
    table1: pd.DataFrame
    results: pd.DataFrame
    accuracy: pd.DataFrame
    methods: str
    references: tuple[str, ...]
    _elements: Sequence[Element]

    @property
    def figures(self) -> list[Figure]:
        """The matplotlib figures. There are none without matplotlib."""
        return [element.figure for element in self._elements if isinstance(element, Picture)]

    def __repr__(self) -> str:
        def shown(element: Element) -> str:
            if isinstance(element, Table):
                return text.render(Content(tables=[element])).strip("\n")
            return "\n".join(text.wrap(element.text if isinstance(element, Prose) else element.caption, _WIDTH))

        return "\n\n".join(map(shown, self._elements))

    def _repr_html_(self) -> str:
        return document.html_fragment(self._elements)

    def save(self, path: Name) -> None:
        """Write the report. A file that exists is replaced only once the new one is whole.

        Parameters
        ----------
        path : str or path
            ``.html`` gives one page that holds its figure, and ``.docx`` a Word file, which needs python-docx.
            ``.tex`` gives a whole article, with its figure as a PNG file beside it.
        """
        file = Path(os.fsdecode(path)) if isinstance(path, str | bytes | os.PathLike) else Path()
        suffix = file.suffix.lower()
        if suffix in (".html", ".htm"):
            write_whole(path, document.html_page(self.title, self._elements).encode())
        elif suffix == ".docx":
            write_whole(path, word.render(self._elements))
        elif suffix == ".tex":
            self._save_latex(file)
        else:
            raise ProxyCIError(f"A report is saved to a path that ends in .html, .docx or .tex, not to {path!r}.")

    def _save_latex(self, file: Path) -> None:
        pictures: dict[Path, bytes] = {}

        def file_of(picture: Picture) -> str:
            # A name that follows the content leaves an earlier article its own figure.
            data, stem = picture.png(), re.sub("[^A-Za-z0-9]+", "-", file.stem)[:40].strip("-") or "figure"
            name = f"{stem}-{hashlib.sha256(data).hexdigest()[:8]}.png"
            pictures[file.with_name(name)] = data
            return name

        article = document.latex_article(self._elements, file_of).encode()
        new = [own for own in pictures if not own.exists()]
        try:
            for own, data in pictures.items():
                write_whole(own, data)
            write_whole(file, article)
        except BaseException:
            for own in new:
                own.unlink(missing_ok=True)
            raise
