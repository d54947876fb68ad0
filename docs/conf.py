"""Sphinx settings. The tests run the examples and the notebooks, so Sphinx does not."""

from pl_espovm import __version__ as release  # noqa: F401

project = "pl_espovm"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
nb_execution_mode = "off"
myst_heading_anchors = 2
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_class_signature = "separated"
