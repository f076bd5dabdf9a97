"""The site that `make docs` builds from these pages and the docstrings. It needs no network."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util.logging import getLogger

from cnm_dask import __version__

project = html_title = "cnm-dask"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The pages are written for GitHub, so its equations and its anchors must work here too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False


def write_mathml(translator, node):
    """Browsers draw MathML themselves, whereas Sphinx's default loads MathJax from the web."""
    is_block = isinstance(node, nodes.math_block)
    for formula in node.astext().strip().split("\n\n"):
        try:
            markup = tex2mathml(formula, as_block=is_block)
        except MathError as error:
            getLogger(__name__).warning("%s in %r", error, formula, location=node)
        else:
            # Docutils lets these grow to the height of the whole formula, which LaTeX does not.
            markup = re.sub("<mo(?=[^>]*>[⟨⟩‖{}])", '<mo stretchy="false"', markup)
            translator.body.append(f'<div class="equation">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
