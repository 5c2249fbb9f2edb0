"""Runs the code in the README, the manual and the docstrings."""

import doctest
import re

import keras
import numpy as np
import pytest

import keras_robust
from tests.helpers import BACKEND, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A block that needs certain backends names them after the language: ```python jax tensorflow
BLOCK = re.compile(r"^```python([a-z ]*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.long) for page in PAGES[1:])],
    ids=lambda page: page.name,
)
def test_a_pages_code_runs_and_its_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "page"}
    for backends, code in BLOCK.findall(text):
        if not backends or BACKEND in backends.split():
            exec(compile(code, page.name, "exec"), names)
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("name", keras_robust.__all__)
def test_docstring_examples(name):
    names = {"keras": keras, "keras_robust": keras_robust, "np": np}
    text = getattr(keras_robust, name).__doc__
    result = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, names, name, "", 0)
    )
    assert result.attempted and not result.failed


def test_every_formula_of_the_mathematics_is_typeset():
    text = (ROOT / "docs" / "explanation" / "mathematics.md").read_text(encoding="utf-8")
    prose = re.sub(r"\$\$.*?\$\$|\$.*?\$|`.*?`", "", text, flags=re.DOTALL)
    assert re.findall(r"[^ -~\näö–]|[=<>^]", prose) == []


def test_the_readmes_code_fits_the_sites_column():
    blocks = re.findall(r"^```\w+\n(.*?)^```", PAGES[0].read_text("utf-8"), re.M | re.DOTALL)
    assert max(len(line) for block in blocks for line in block.splitlines()) <= 80
