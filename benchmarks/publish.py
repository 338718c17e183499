"""Writing measured tables into the manual, so that each figure stands in one place."""

import re

from benchmarks.common import ROOT


def publish(page: str, name: str, text: str) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- /name -->` in `page`, a path from the project's root."""
    path = ROOT / page
    updated, count = _block(name).subn(
        lambda _: f"<!-- {name} -->\n{text.strip()}\n<!-- /{name} -->", path.read_text("utf-8")
    )
    if count != 1:
        raise ValueError(f"{page} must hold the markers of {name!r} once; found {count}.")
    path.write_text(updated, "utf-8")


def published(page: str, name: str) -> str:
    """What stands there now."""
    return "".join(_block(name).findall((ROOT / page).read_text("utf-8")))


def _block(name: str) -> re.Pattern[str]:
    return re.compile(f"<!-- {re.escape(name)} -->(.*?)<!-- /{re.escape(name)} -->", re.DOTALL)
