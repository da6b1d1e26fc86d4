"""The ``example`` directive, which runs a script of ``examples/`` and shows what it gives.

    .. example:: nhanes.py
       :cell: checks
       :expect: "dependence" in checks.problems

       overlap: The caption of the figure whose file's name ends in "overlap.png".

A cell runs from its ``# %% name`` line to the next. Without ``cell``, the part before the first is
shown. ``expect`` holds what the page says of the output: the build warns if it is false in the
script's variables. The directive's content is one caption a line.
"""

import contextlib
import io
import os
import re
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar
from unittest.mock import patch

from docutils import nodes
from docutils.parsers.rst import directives
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

logger = logging.getLogger(__name__)

DATA = {
    "nhanes.py": "nhanes_2015",
    "smoking.py": "truth",
    "star.py": "",
    "phq.py": "",
    "dogs.py": "",
    "wilms.py": "truth",
    "transplants.py": "visits",
}
"""The folder of the outside data that a script takes."""
DRAWS = {"nhanes.py", "star.py", "transplants.py"}
"""The scripts that take a folder for their figures."""


@dataclass
class Cell:
    code: str
    output: str = ""
    figures: tuple[Path, ...] = ()


def split(script):
    """Return a script's cells by name."""
    first, *rest = re.split(r"^# %% (.+)\n", script.read_text(encoding="utf-8"), flags=re.MULTILINE)
    return {"": Cell(first)} | {name: Cell(code) for name, code in zip(rest[::2], rest[1::2], strict=True)}


def run(script, cells, arguments, figures):
    """Run the cells in turn, note in each what it printed and drew, and return the variables."""
    shutil.rmtree(figures, ignore_errors=True)
    variables, line = {"__name__": "__main__"}, 0
    with patch.object(sys, "argv", [str(script), *arguments]):
        for cell in cells.values():
            before = set(figures.glob("*.png"))
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile("\n" * line + cell.code, script, "exec"), variables)
            cell.output, cell.figures = output.getvalue(), tuple(sorted(set(figures.glob("*.png")) - before))
            line += cell.code.count("\n") + 1
    return variables


class Example(SphinxDirective):
    required_arguments = 1
    has_content = True
    option_spec: ClassVar = {"cell": directives.unchanged_required, "expect": directives.unchanged_required}
    finished: ClassVar = {}
    testing = False

    def execute(self, name):
        """Return a script's cells and its variables, which are None if its data are absent."""
        script, figures = Path(self.env.srcdir, "examples", name), Path(self.env.doctreedir, "figures", name)
        cells, arguments = split(script), []
        if name in DATA:
            folder = Path(self.config.outside_data, DATA[name])
            if not folder.is_dir():
                report = logger.warning if os.environ.get("CI") else logger.info
                report("%s was not run: there is no folder %s. Set PROXYCI_DATA.", name, folder)
                return cells, None
            arguments = [str(folder), *(["--figures", str(figures)] if name in DRAWS else [])]
        return cells, run(script, cells, arguments, figures)

    def run(self):
        self.env.note_reread()  # the output depends on the package and the data, which Sphinx does not watch
        if self.testing:  # a doctest build shows nothing, so it need not run the scripts again
            return []
        name, shown = self.arguments[0], []
        first = name not in self.finished
        if first:
            self.finished[name] = self.execute(name)
        cells, variables = self.finished[name]
        cell = cells[self.options.get("cell", "")]
        if variables is None and first:
            text = "This copy of the manual was built without the data, so it shows the code but no output or figures."
            shown.append(nodes.note("", nodes.paragraph(text=text)))
        shown.append(nodes.literal_block(cell.code.strip(), cell.code.strip(), language="python"))
        if variables is None:
            return shown
        if output := cell.output.strip("\n"):
            shown.append(nodes.literal_block(output, output, language="text", classes=["output"]))
        if "expect" in self.options and not eval(f"({self.options['expect']})", variables):
            logger.warning("the text no longer holds: %s", self.options["expect"], location=self.get_location())
        return shown + self.figures(cell)

    def figures(self, cell):
        captions = dict(line.split(": ", 1) for line in self.content if line)
        paths = {path.stem.rpartition("_")[2]: path for path in cell.figures}
        if set(paths) != set(captions):
            raise self.error(f"The cell drew {sorted(paths)}, and there are captions for {sorted(captions)}.")
        return [
            nodes.figure(
                "",
                nodes.image(uri="/" + Path(os.path.relpath(paths[key], self.env.srcdir)).as_posix(), alt=caption),
                nodes.caption(text=caption),
            )
            for key, caption in captions.items()
        ]


def setup(app):
    app.add_config_value("outside_data", "", "env")
    app.connect("builder-inited", lambda app: setattr(Example, "testing", app.builder.name == "doctest"))
    app.add_directive("example", Example)
    return {"parallel_read_safe": True}
