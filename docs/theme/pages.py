"""MkDocs hooks that make a site of Markdown which is written to be read in the repository."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The README is the front page, the examples can be opened, and every page is in the menu."""
    readme = (ROOT / "README.md").read_text("utf-8")
    files.append(
        File.generated(
            config,
            "index.md",
            content=readme.replace("](docs/", "](").replace("(CHANGELOG.md", "(changelog.md"),
        )
    )
    changes = (ROOT / "CHANGELOG.md").read_text("utf-8")
    files.append(File.generated(config, "changelog.md", content=changes.replace("](docs/", "](")))
    for script in sorted(ROOT.glob("examples/*.py")):
        files.append(File.generated(config, f"examples/{script.name}", abs_src_path=str(script)))

    pages = [file.src_uri for file in files.documentation_pages()]
    sections = {name: listed for section in config.nav or () for name, listed in section.items()}
    sections["More"] = [page for page in pages if not any(page in listed for listed in sections.values())]
    config.nav = [{name: listed} for name, listed in sections.items() if listed]
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    # Python-Markdown would not see a table that touches one of the benchmarks' markers.
    markdown = re.sub(r"^<!-- .* -->$", "", markdown, flags=re.MULTILINE)
    markdown = markdown.replace("../CHANGELOG.md", "changelog.md")
    return markdown.replace("../examples/", "examples/").replace("../README.md", "index.md")


def on_page_content(content: str, **_: Any) -> str:
    """Formulas become MathML, which browsers draw without a script."""

    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return MATHS.sub(mathml, content)
