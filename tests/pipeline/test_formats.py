"""What release 0.1.0 stored opens whole, and an unchanged model finds its calls there."""

import io
import os
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, assert_near, cli_json, stored_run, write
from scipy.special import ndtr

import pfail as pf

FIXTURES = ROOT / "tests/fixtures"
# Both are lognormal: P has mean 100 and CoV 0.2, and fy mean 220 and CoV 0.1.
LOG_SPREAD = np.log(1.04 * 1.01) ** 0.5
BEAM = ndtr(-(np.log(220 / 120) + np.log(1.04 / 1.01) / 2) / LOG_SPREAD)


@pytest.fixture
def old():
    shutil.copytree(FIXTURES / "format-1-solvers", "old")
    return lambda name, **options: stored_run(pf.load(f"old/{name}.toml"), store="old", **options)


def test_a_store_and_a_result_of_format_1_still_open():
    shutil.copytree(FIXTURES / "format-1", "old")
    saved = pf.Result.read("old/result.json")
    assert f"{saved.pf:.3e}" in pf.report(store="old", tracking=False).read_text()
    again = pf.run(pf.load("old/problem.toml"), budget=500, store="old", tracking=False)
    assert (again.seed, again.calls, again.solver_runs) == (saved.seed, saved.calls, 0)
    assert again.pf == pytest.approx(saved.pf, rel=1e-6) and pf.export("old", "calls.csv") == saved.calls


def test_another_processor_finds_the_calls_too():
    from numpy._core._multiarray_umath import __cpu_dispatch__ as features

    shutil.copytree(FIXTURES / "format-1", "old")
    plain = os.environ | {"NPY_DISABLE_CPU_FEATURES": " ".join(features)}
    assert cli_json("run", "old/problem.toml", "--store", "old", "--tracking", "off", env=plain)["solver_runs"] == 0


def test_a_journal_written_under_numpy_2_0():
    shutil.copytree(FIXTURES / "format-1", "old")
    with closing(sqlite3.connect("old/store.db")) as db, db:
        for number, packed in db.execute("SELECT rowid, arrays FROM journal").fetchall():
            with np.load(io.BytesIO(packed)) as archive:
                np.savez(buffer := io.BytesIO(), **archive)
            with zipfile.ZipFile(buffer, "a") as extended, extended.open("allow_pickle.npy", "w") as file:
                np.save(file, False)
            db.execute("UPDATE journal SET arrays = ? WHERE rowid = ?", (buffer.getvalue(), number))
    assert pf.run(pf.load("old/problem.toml"), store="old", tracking=False).solver_runs == 0


def test_reading_it_leaves_it_as_it_is(old):
    before = Path("old/store.db").read_bytes()
    assert pf.export("old", "calls.csv") == 72 and Path("old/store.db").read_bytes() == before


@pytest.mark.parametrize("name", ["calculix", "python", "command"])
def test_each_kind_of_model_goes_on_from_its_calls(name, old):
    result = old(name)
    assert result.solver_runs == result.calls - 12 + 1 and result.stop == "target"
    assert pf.export("old", "calls.csv") == 72 + result.calls - 12


def test_stresses_that_it_read_inside_a_beam_are_not_reused(old):
    assert (result := old("calculix-modes")).solver_runs == result.calls


def test_once_found_they_outlast_a_harmless_edit_and_not_a_real_one(old):
    old("python", budget=12)
    write("old/helper.py", "# The section's factor\nFACTOR = 1.2\n")
    assert old("python", budget=12).solver_runs == 0
    write("old/helper.py", "FACTOR = 1.3\n")
    assert old("python", budget=12).solver_runs == 12


def test_calls_that_the_release_misread_are_kept_and_not_reused(old):
    flat, overflowed = old("calculix-2d"), old("overflow", cov=0.1)
    assert flat.solver_runs == flat.calls and flat.pf == pytest.approx(BEAM, rel=0.2)
    assert overflowed.solver_runs - overflowed.details["repeated_calls"] == overflowed.calls
    assert "another answer" in overflowed.warnings[-1]
    assert_near(
        overflowed,
        pf.run(
            pf.load("old/command.toml").replace(response="where(P < 150, 1.2 * P, 999)"), "mc", cov=0.005, seed=1
        ).pf,
    )
    assert pf.export("old", "calls.csv") == 72 + flat.calls + overflowed.calls
