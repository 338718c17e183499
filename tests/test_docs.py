"""Every Python block in the manual runs, and every link in it leads somewhere."""

import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxglob

ROOT = Path(__file__).parents[1]
PAGES = {
    str(page.relative_to(ROOT)): page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if blocks(page)])
def test_the_code_runs(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    code = blocks(PAGES[name])
    # As for a reader: JAX's defaults, and float32 unless the page turns x64 on.
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.enable_x64("jax_enable_x64" in "".join(code)),
    ):
        for block in code:
            exec(compile(block, name, "exec"), namespace)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere_and_tables_are_filled(name):
    text = PAGES[name].read_text("utf-8")
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []
    assert re.findall(r"<!-- (\S+) -->\s*<!-- /", text) == []


def test_the_reference_has_every_public_name():
    reference = PAGES["docs/api.md"].read_text("utf-8")
    assert [name for name in jaxglob.__all__ if f"`{name}" not in reference] == []
