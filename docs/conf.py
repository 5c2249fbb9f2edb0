"""Builds the manual: `sphinx-build -W docs out/manual`. The result needs no network."""

import importlib.util
import inspect
import os
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

_BACKENDS = [name for name in ("jax", "torch", "tensorflow") if importlib.util.find_spec(name)]
os.environ.setdefault("KERAS_BACKEND", _BACKENDS[0])

project = html_title = "keras_robust"
html_theme = "furo"
html_show_copyright = False
html_static_path, html_css_files, templates_path = ["_static"], ["manual.css"], ["_templates"]
exclude_patterns = ["_templates"]
extensions = ["myst_parser", "sphinx_copybutton", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_math_renderer = "mathml"
default_role = "code"
autodoc_typehints, autodoc_inherit_docstrings = "none", False
napoleon_use_ivar = True


def _mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, with no script or font to fetch."""
    if isinstance(node, nodes.math):
        translator.body.append(convert(node.astext()))
    else:
        lines = [convert(line, display="block") for line in node.astext().split("\\\\\n")]
        translator.body.append(f'<div class="formula">{"".join(lines)}</div>')
    raise nodes.SkipNode


def _keep_formulas_as_typed(*event: Any) -> None:
    """In a docstring, an indented paragraph of equations keeps its lines and spaces."""
    lines = event[-1]
    for k in reversed(range(2, len(lines))):
        is_indented = lines[k].startswith("    ") and not lines[k - 2].startswith(" ")
        if is_indented and not lines[k - 1] and "=" in lines[k]:
            lines[k:k] = [".. code-block:: text", ""]


def _skip_what_keras_documents(*event: Any) -> bool | None:
    member = event[3].fget if isinstance(event[3], property) else event[3]
    return None if str(getattr(member, "__module__", "")).startswith("keras_robust") else True


def _signature_of_init(app: Any, what: str, name: str, member: Any, *rest: Any) -> tuple | None:
    """Keras's `__new__` would hide a layer's arguments."""
    if what != "class":
        return None
    _, *parameters = inspect.signature(member.__init__).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters])), None


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("autodoc-process-docstring", _keep_formulas_as_typed, priority=400)
    app.connect("autodoc-process-signature", _signature_of_init)
    app.connect("autodoc-skip-member", _skip_what_keras_documents)
