"""The manual as a site: ``sphinx-build -W docs site``. Nothing here needs a network."""

import sys
from pathlib import Path

import qutip_olc

sys.path.insert(0, str(Path(__file__).parent))

project = "qutip-olc"
author = "the qutip-olc developers"
release = qutip_olc.__version__
copyright = f"2026, {author}"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "site_pages"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tutorials are stored with their outputs.
nb_merge_streams = True

default_role = "py:obj"
add_module_names = True
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
autodoc_preserve_defaults = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "qutip-olc"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
# Curly quotes would make the values of options wrong to copy.
smartquotes = False
