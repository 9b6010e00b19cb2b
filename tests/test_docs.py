"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import EXAMPLES, ROOT, write

import pfail as pf

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)
NUMBER = re.compile(r"[-+]?[0-9][0-9,]*(?:\.[0-9]+)?(?:e[-+][0-9]+)?")
VARYING = re.compile(r"[0-9.e-]+ s$|\b[0-9a-f]{16}$")  # a time, or an id that hangs on Python's version


def is_alike(shown, printed):
    """The same words, and numbers within what another processor's rounding can do to a run."""
    shown, printed = (VARYING.sub("", line) for line in (shown, printed))
    if NUMBER.sub("", shown).split() != NUMBER.sub("", printed).split():
        return False
    ours, theirs = ([float(x.replace(",", "")) for x in NUMBER.findall(line)] for line in (shown, printed))
    is_of_the_effort = "calls" in shown or "CoV" in shown
    return theirs == pytest.approx(ours, rel=0.3 if is_of_the_effort else 0.06)


def test_a_figure_that_has_rotted_is_noticed():
    assert is_alike("  Pf  4.283e-04", "Pf 4.291e-04") and not is_alike("Pf 4.283e-04", "Pf 4.783e-04")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search(r"^```(sh|python)$", page.read_text(), re.M)],
    ids=lambda page: page.name,
)
def test_the_examples_run(page):
    shutil.copytree(EXAMPLES, "examples")
    blocks = BLOCK.findall(page.read_text())
    for kind, text in blocks:
        if kind == "toml" and (named := re.match(r"# (\S+\.toml)", text)):
            write(named[1], text)
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = ""
    for kind, command in (("sh", ["bash", "-ec"]), ("python", [sys.executable, "-c"])):
        script = "".join(text for language, text in blocks if language == kind)
        done = subprocess.run([*command, script], capture_output=True, text=True, env=os.environ | path)
        assert done.returncode == 0, done.stdout + done.stderr
        printed += done.stdout
    for shown in (line for kind, text in blocks if kind == "output" for line in text.splitlines() if line.strip()):
        assert any(is_alike(shown, line) for line in printed.splitlines()), f"{shown}\nis not in\n{printed}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], anchor


def test_the_api_page_lists_exactly_the_public_names():
    table = "".join(line for line in (ROOT / "docs/api.md").read_text().splitlines() if line.startswith("|"))
    assert set(re.findall(r"`(\w+)`", table)) - {"ValueError", "RuntimeError"} == set(pf.__all__) - {"__version__"}
