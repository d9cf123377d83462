"""The site. From the top folder: sphinx-build -W -c docs . site"""

import re
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import kaczmarz_xp

project, release = "kaczmarz-xp", kaczmarz_xp.__version__
root_doc = "index"
include_patterns = ["index.rst", "*.md", "docs/*.md", "docs/*.rst"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_math_renderer = "mathml"
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False


def keep_formulas(_app: Any, _kind: str, _name: str, _obj: Any, _how: Any, text: list[str]) -> None:
    """Docstrings are written for help(), where bars and stars are mathematics and not markup."""
    for number, line in enumerate(text):
        if not line.lstrip().startswith(">>>"):
            text[number] = re.sub(r"\||(?<=x)\*", r"\\\g<0>", line)


def as_mathml(writer: Any, node: Any) -> None:
    """Browsers render it themselves, so the site needs no script from the network."""
    writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("autodoc-process-docstring", keep_formulas)
