"""Sphinx's settings. `scripts/docs` builds the site from what prepare.py writes."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

from smca_accel import __version__

project, release = "smca_accel", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints = "literal", "none"
napoleon_use_ivar, napoleon_use_rtype = True, False
html_theme, html_title, html_show_copyright = "furo", f"smca_accel {release}", False
html_math_renderer = "mathml"


def _mathml(translator: Any, node: nodes.Element) -> None:
    """Write a formula as MathML, which a browser draws without fetching a script."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
