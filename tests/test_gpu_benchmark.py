"""`python -m benchmarks.gpu`: its parts on the CPU, and its comparisons on outcomes that are made up."""

import functools
import subprocess
import sys
import time
from pathlib import Path

import pytest

from benchmarks import publish
from benchmarks.gpu import __main__ as command
from benchmarks.gpu import platforms
from benchmarks.gpu.platforms import CPU, GPU, Case, Outcome, compared

SLOW, QUICK = (Outcome(True, seconds, 1.0, {}, confirmed=1.0) for seconds in (10.0, 2.0))


@pytest.mark.crossing
def test_all_parts_run_at_a_small_size(tmp_path):
    arguments = [sys.executable, "-m", "benchmarks.gpu", "--quick", "--save", tmp_path]
    done = subprocess.run(arguments, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    for part in command.PARTS:
        assert "| right" in (tmp_path / f"{part}.md").read_text()


@pytest.mark.parametrize(
    ("on_gpu", "answers", "sooner"),
    [
        (QUICK, "right", "5"),
        (QUICK._replace(is_reached=False), "right", "< 5"),
        (QUICK._replace(is_right=False), "WRONG on the GPU", "5"),
        (QUICK._replace(confirmed=0.0), "UNCONFIRMED on the GPU", "5"),
        (None, "FAILED on the GPU", None),
    ],
)
def test_a_row_compares_the_platforms(on_gpu, answers, sooner):
    row = compared("case", {CPU: SLOW, GPU: on_gpu})
    assert (row["answers"], row.get("times sooner")) == (answers, sooner)


@pytest.mark.crossing
def test_a_case_that_never_ends_is_cut_off():
    endless = Case("endless", functools.partial(time.sleep, 600))
    assert platforms.run(endless, False, time.monotonic() + 2)["answers"] == "FAILED on the CPU"


def test_only_right_answers_from_a_card_are_published(tmp_path, monkeypatch):
    def run(card, on_gpu, *parts):
        monkeypatch.setattr(platforms, "card", lambda: card)
        monkeypatch.setattr(platforms, "run", lambda case, *_: compared(case.name, {CPU: SLOW, GPU: on_gpu}))
        monkeypatch.setattr(sys, "argv", ["gpu", *parts])
        command.main()
        return page.read_text()

    page = tmp_path / "gpu.md"
    page.write_text(blank := "<!-- gpu -->\nNo GPU run has been made.\n<!-- /gpu -->")
    monkeypatch.setattr(publish, "ROOT", tmp_path)
    monkeypatch.setattr(command, "PAGE", page.name)
    assert run(None, QUICK) == blank
    with pytest.raises(SystemExit, match="right in: fits"):
        run("Old card", QUICK._replace(is_right=False), "fits")
    assert page.read_text() == blank
    run("Old card", QUICK, "vmap", "fits")
    text = run("New card", QUICK, "fits")
    assert text.index("### fits") < text.index("New card") < text.index("### vmap") < text.index("Old card")
    assert text.count("###") == 2 and "No GPU run" not in text
