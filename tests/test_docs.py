"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import pytest
import reference
import schema
import verification
from helpers import EXAMPLES, ROOT, write

import pfail as pf

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
LESSONS = [page for page in PAGES if page.parent.name == "tutorial"]
WITH_EXAMPLES = [page for page in PAGES if re.search(r"^```(sh|python)$", page.read_text(), re.M)]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)
NUMBER = re.compile(r"[-+]?[0-9][0-9,]*(?:\.[0-9]+)?(?:e[-+][0-9]+)?")
# A time; an id, which hangs on Python's version; and the interval of a year, not printed if it holds only that year.
VARYING = re.compile(r"[0-9.e-]+ s$|\b[0-9a-f]{16}$|(?<=t = \d\d) \(\d+ to \d+\)$")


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


@pytest.mark.slow
@pytest.mark.parametrize(
    "pages", [LESSONS, *([page] for page in WITH_EXAMPLES if page not in LESSONS)], ids=lambda pages: pages[0].name
)
def test_the_examples_run(pages):
    shutil.copytree(EXAMPLES, "examples")
    blocks = [block for page in pages for block in BLOCK.findall(page.read_text())]
    for kind, text in blocks:
        if named := re.match(rf"# (\S+\.{kind})\n", text):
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
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], anchor


def test_the_api_page_lists_exactly_the_public_names():
    table = "".join(line for line in (ROOT / "docs/api.md").read_text().splitlines() if line.startswith("|"))
    assert set(re.findall(r"`(\w+)`", table)) - {"ValueError", "RuntimeError"} == set(pf.__all__) - {"__version__"}


def test_the_reference_is_what_the_code_gives():
    assert {name: (reference.FOLDER / name).read_text() for name in reference.files()} == reference.files()


def test_the_contents_and_the_list_of_examples_leave_nothing_out():
    contents, listed = ((ROOT / "docs" / name).read_text() for name in ("index.md", "examples.md"))
    assert all(f"({page.relative_to(ROOT / 'docs')})" in contents for page in PAGES[3:] if page.name != "index.md")
    assert all(f"examples/{file.parent.name}/problem.toml" in listed for file in EXAMPLES.glob("*/problem.toml"))


def test_the_schema_takes_every_problem_file_that_is_shown():
    blocks = [
        text for page in PAGES for kind, text in BLOCK.findall(page.read_text()) if re.match(r"# \S+\.toml", text)
    ]
    for text in blocks + [file.read_text() for file in EXAMPLES.glob("*/*.toml")]:
        jsonschema.validate(tomllib.loads(text), schema.schema())


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("target_beta", "target_bta"), ("cov =", "cv ="), ("mises", "misses"), ("3.8", "'high'"), ("cores", "cpus")],
)
def test_the_schema_and_pfail_refuse_the_same_mistakes(right, wrong):
    shutil.copy(EXAMPLES / "truss/truss.inp", ".")
    text = "".join(text for kind, text in BLOCK.findall(LESSONS[1].read_text()) if kind == "toml")
    text = text.replace("truss/", "") + "[cluster]\ncores = 2"
    pf.load(write("right.toml", text))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(tomllib.loads(text.replace(right, wrong)), schema.schema())
    with pytest.raises(pf.InputError):
        pf.load(write("wrong.toml", text.replace(right, wrong)))


def test_the_verification_manual_has_every_case_and_its_figures_hold():
    page, cases = verification.PAGE.read_text(), dict(verification.cases())
    rows = {name: re.search(rf"py {name}`\.\n\n.*\n.*\n(.*)", page)[1].split(" | ") for name in cases}
    for name, (_, shown, result, *_) in rows.items():
        assert float(shown) == pytest.approx(cases[name].reference, rel=1e-3)
        assert float(result) == pytest.approx(float(shown), rel=0.02 if cases[name].asked else 0.15)
    for name in ("linear", "crack-0", "proof-load", "example-levee"):
        again = verification.section(name, cases[name]).splitlines()[-1].split(" | ")
        assert float(again[2]) == pytest.approx(float(rows[name][2]), rel=0.06)


@pytest.mark.parametrize("name", sorted(file.parent.name for file in EXAMPLES.glob("*/problem.toml")))
def test_a_copied_example_is_whole(name):
    file = pf.init(example=name)
    for script in Path(name).glob("make_*.py"):
        subprocess.run([sys.executable, script], check=True)
    assert pf.load(file).name
    with pytest.raises(pf.InputError, match="exists already"):
        pf.init(example=name)
