"""Every Python block in the manual and every example in a docstring runs, and every link leads somewhere."""

import contextlib
import doctest
import importlib
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxglob

ROOT = Path(__file__).parents[1]
PAGES = {
    str(page.relative_to(ROOT)): page
    for page in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
}
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("jaxglob/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.fixture
def as_a_reader(tmp_path, monkeypatch):
    """JAX's defaults, and float32 unless the code turns x64 on."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)

    @contextlib.contextmanager
    def settings(code):
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.enable_x64("jax_enable_x64" in code),
        ):
            yield

    return settings


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.crossing(but="README")
@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if blocks(page)])
def test_the_code_runs(name, as_a_reader):
    namespace, code = {"__name__": "__main__"}, blocks(PAGES[name])
    with as_a_reader("".join(code)):
        for block in code:
            exec(compile(block, name, "exec"), namespace)


@pytest.mark.crossing(but="api.search")
@pytest.mark.parametrize("name", MODULES)
def test_the_docstring_examples_run(name, as_a_reader):
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for docstring in doctest.DocTestFinder().find(importlib.import_module(name)):
        with as_a_reader("".join(example.source for example in docstring.examples)):
            runner.run(docstring)
    assert runner.tries > 0 and runner.failures == 0


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere_and_tables_are_filled(name):
    page = PAGES[name]

    def exists(path, anchor):
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    text = page.read_text("utf-8")
    assert [
        link for link in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text) if not exists(*link)
    ] == []
    assert re.findall(r"<!-- (\S+) -->\s*<!-- /", text) == []


def test_the_reference_has_every_public_name():
    reference = PAGES["docs/api.md"].read_text("utf-8")
    assert [name for name in jaxglob.__all__ if f"`{name}" not in reference] == []
