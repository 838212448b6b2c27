"""Sphinx's settings. Formulas become MathML at build time, so that reading needs no network."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import sparsemor

project, author = "sparsemor", "The sparsemor developers"
copyright, release = author, sparsemor.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline, myst_heading_anchors = False, 3
default_role, smartquotes = "code", False
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True}
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_attr_annotations = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", "sparsemor"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_math_renderer, html_copy_source = "mathml", False


def inline_formula(writer: Any, node: nodes.math) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def displayed_formula(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (inline_formula, None), (displayed_formula, None))
