"""The manual's examples run, and its links lead somewhere.

A block with `title="name"` is a file. Untitled `python` and `bash` blocks run in order, in one
empty folder for each page; the Python blocks share their names. `console` blocks are not run.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from gradnet_core._objectives import objective_names
from gradnet_core._training.settings import Smoothing
from gradnet_platform._problem import model

ROOT = Path(__file__).parents[2]
PAGES = sorted(
    [
        ROOT / "README.md",
        *ROOT.glob("docs/*.md"),
        *ROOT.glob("deploy/**/*.md"),
        *ROOT.glob("tune_configs/*.md"),
    ]
)
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.M | re.S)


def name(page):
    return str(page.relative_to(ROOT))


def blocks(page):
    found = BLOCK.findall(page.read_text("utf-8"))
    return [block for block in found if block[1] or block[0] in ("python", "bash")]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {"__name__": "__main__"}
    for language, title, text in blocks(page):
        if title:
            Path(title).write_text(text, "utf-8")
        elif language == "python":
            exec(compile(text, page, "exec"), names)
        else:
            done = subprocess.run(["bash", "-euc", text], capture_output=True, text=True)
            assert done.returncode == 0, text + done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    targets = re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]+)', prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_key_and_objective_is_in_the_reference():
    reference = (ROOT / "docs/problems.md").read_text("utf-8")
    sections = (model.NetworkKeys, model.TrainKeys, Smoothing, model.Output, model.ProblemKeys)
    words = [*objective_names(), *(key for section in sections for key in section.model_fields)]
    assert [word for word in words if f"`{word}`" not in reference] == []
