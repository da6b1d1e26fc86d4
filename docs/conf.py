"""Sphinx's settings. Neither the build nor the built pages use the network."""

import doctest
import os
import sys
from pathlib import Path

import proxyci

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE / "_ext"))
os.environ.setdefault("MPLBACKEND", "Agg")

project = "proxyci"
author = "The proxyci developers"
copyright = author
version = release = proxyci.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "numpydoc", "example_cells", "mathml"]
exclude_patterns = ["_build"]
default_role = "py:obj"
smartquotes = False  # readers copy quoted options out of the docstrings

outside_data = str(Path(os.environ.get("PROXYCI_DATA", HERE.parents[1] / "shared" / "data")).resolve())

autodoc_class_signature = "separated"
autodoc_default_options = {"exclude-members": "__init__, __new__"}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = f"README = {str(HERE.parent / 'README.rst')!r}"  # index.rst runs its example

html_theme = "furo"
html_title = f"proxyci {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
