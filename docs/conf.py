"""The manual as a site: ``sphinx-build -W docs site``. Nothing here needs a network."""

import os
import sys
from pathlib import Path

import qutip_olc

sys.path.insert(0, str(Path(__file__).parent))

# The notebooks would inherit this, and then draw their plots where no page shows them.
os.environ.pop("MPLBACKEND", None)

project, author, release = "qutip-olc", "the qutip-olc developers", qutip_olc.__version__
copyright = f"2026, {author}"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "site_pages"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode, nb_execution_in_temp = "auto", True
nb_execution_timeout, nb_execution_raise_on_error, nb_merge_streams = 300, True, True

default_role, add_module_names = "py:obj", True
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
autodoc_preserve_defaults, toc_object_entries_show_parents = True, "hide"

html_theme, html_title, html_math_renderer = "furo", "qutip-olc", "mathml"
html_static_path, html_css_files = ["site.css"], ["site.css"]
# Curly quotes would make the values of options wrong to copy.
smartquotes = False
