"""What release 0.2.0 stored opens whole, and an unchanged model finds its calls there."""

import shutil
from pathlib import Path

import pytest
from helpers import ROOT, assert_near, cli_json, stored_run
from scipy.special import ndtr

import pfail as pf

CALLS = 109
# The stress is 1.2 P. P is lognormal with mean 100 and CoV 0.2, and fy with mean 220 and CoV 0.1.
EXACT = ndtr(-2.7995)
OLD = {"store": "old", "tracking": False}


@pytest.fixture(autouse=True)
def old(in_own_folder):
    shutil.copytree(ROOT / "tests/fixtures/format-2", "old")
    return lambda name, **options: stored_run(pf.load(f"old/{name}.toml"), store="old", **options)


def test_reading_it_shows_every_run_and_changes_nothing():
    before = Path("old/store.db").read_bytes()
    runs = cli_json("status", "--store", "old")["runs"]
    assert sorted(run["state"] for run in runs) == ["finished"] * 4 + ["unfinished"] * 4 + ["waiting"]
    assert pf.export("old", "calls.csv") == CALLS and Path("old/store.db").read_bytes() == before
    for run in (run for run in runs if run["state"] != "waiting"):
        assert run["name"] in pf.report(run["run_id"], **OLD).read_text()


def test_a_finished_run_is_read_again_after_one_repeated_call(old):
    saved, again = pf.Result.read("old/result.json"), old("finished")
    assert (again.run_id, again.pf, again.verdict) == (saved.run_id, pytest.approx(saved.pf), "met")
    assert (again.solver_runs, old("finished").solver_runs) == (1, 0)


@pytest.mark.parametrize(("name", "reused"), [("unfinished", 12), ("surface", 10)])
def test_an_unfinished_run_goes_on_from_its_calls(name, reused, old):
    """A seeded run takes those of its 12 calls that it asks for again."""
    assert_near(result := old(name), EXACT)
    assert result.solver_runs <= result.calls - reused + 1


def test_with_no_seed_it_learns_from_all_of_them():
    result = pf.run(pf.load("old/surface.toml"), **OLD)
    assert result.details["earlier_calls"] >= 12 and result.pf == pytest.approx(EXACT, rel=0.2)


def test_an_optimum_goes_on_from_its_first_design():
    """That has 8 calls. It plans the later ones anew."""
    found = pf.optimise(pf.load("old/optimum.toml"), seed=1, **OLD)
    assert found.solver_runs <= found.calls - 8 and found.design["A"] == pytest.approx(1.25247, abs=1e-4)


def test_calls_that_are_owed_can_still_be_told():
    rig = pf.load("old/owed.toml")
    assert len(pf.ask(rig, **OLD).points) == 5
    while points := pf.ask(rig, **OLD).points:
        result = pf.tell(rig, {point["id"]: 1.2 * point["P"] for point in points}, **OLD)
    assert_near(result, EXACT)


@pytest.mark.parametrize("name", ["inside", "overrun"])
def test_calls_that_it_may_have_spoilt_are_kept_and_not_reused(name, old):
    assert_near(result := old(name), EXACT)
    assert result.solver_runs == result.calls and pf.export("old", "calls.csv") == CALLS + result.calls


def test_the_upgrade_takes_out_a_password(old):
    assert b"made-up-password" in Path("old/store.db").read_bytes()
    old("finished")
    assert not any(b"made-up-password" in path.read_bytes() for path in Path("old").glob("store.*"))


def test_a_kept_surrogate_predicts():
    assert pf.load_surrogate("old/kept.npz").predict(P=[80, 150])["response"] == pytest.approx([96, 180], rel=1e-4)


def test_once_it_has_been_run_again_an_old_model_teaches_its_relatives(old):
    found = pf.optimise(pf.load("old/optimum.toml"), seed=1, **OLD)
    at_the_optimum = pf.run(pf.load("old/optimum.toml").varied(found.design), **OLD)
    assert at_the_optimum.details["earlier_calls"] >= found.calls and at_the_optimum.solver_runs <= 10
