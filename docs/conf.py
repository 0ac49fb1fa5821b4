"""The manual as a site: `sphinx-build -W docs site`."""

from qtmjax import __version__

project, release = "qtmjax", __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
    "sphinxcontrib.mermaid",
]
html_theme, html_title, html_show_copyright = "furo", "qtmjax", False
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["mermaid"]
myst_heading_anchors = 3
default_role = "literal"  # a docstring's backticks mean what they do in Markdown
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar = True
