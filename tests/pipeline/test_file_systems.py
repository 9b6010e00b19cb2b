"""The store on file systems with no shared memory or no locks, shared, read-only, or deleted under a run."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from helpers import PFAIL, ROOT, cli_json, logged, logged_problem, normals, stored_run, wait_for, write

import pfail as pf
from pfail.store import database

# Stands in for a network file system, under SQLite itself.
CRIPPLE = r"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
static int lacks(const char *what) { return !strcmp(getenv("LACKS"), what); }
#define FCNTL(name) int name(int file, int command, ...) { \
    va_list rest; va_start(rest, command); void *argument = va_arg(rest, void *); va_end(rest); \
    int is_lock = command == F_SETLK || command == F_SETLKW || command == F_GETLK; \
    if (lacks("locks") && is_lock) { errno = ENOLCK; return -1; } \
    return ((int (*)(int, int, void *))dlsym(RTLD_NEXT, #name))(file, command, argument); }
FCNTL(fcntl) FCNTL(fcntl64)
#define MMAP(name) void *name(void *at, size_t size, int access, int flags, int file, off_t offset) { \
    int is_shared = file >= 0 && (flags & MAP_SHARED) && (access & PROT_WRITE); \
    if (lacks("memory") && is_shared) { errno = ENODEV; return MAP_FAILED; } \
    void *(*real)(void *, size_t, int, int, int, off_t) = dlsym(RTLD_NEXT, #name); \
    return real(at, size, access, flags, file, offset); }
MMAP(mmap) MMAP(mmap64)
"""
OFF = ("--tracking", "off")


@pytest.fixture(params=["locks", "memory"])
def crippled(request):
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "cripple.so", write("cripple.c", CRIPPLE), "-ldl"], check=True)
    return os.environ | {"LD_PRELOAD": os.path.abspath("cripple.so"), "LACKS": request.param}


def journal_mode(store):
    with closing(sqlite3.connect(f"{store}/store.db")) as db:
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        return db.execute("PRAGMA journal_mode").fetchone()[0]


@pytest.mark.slow
def test_runs_share_such_a_store_and_a_kill_loses_nothing(crippled):
    command = ["run", logged_problem(0.02), "--method", "mc", "--set", "n=40", *OFF, "--seed"]
    killed, *others = (subprocess.Popen([*PFAIL, *command, seed], env=crippled) for seed in "123")
    wait_for(lambda: len(logged("end")) > 20)
    killed.send_signal(signal.SIGKILL)
    assert [other.wait() for other in others] == [0, 0]
    assert cli_json(*command, 1, env=crippled)["calls"] == 40 and len(logged("start")) <= 121
    assert journal_mode("pfail-runs") != "wal" and pf.export("pfail-runs", "calls.csv") == 120


def test_opening_such_a_store_leaves_its_file_alone_for_the_runs_that_have_it_open(crippled):
    cli_json("run", logged_problem(), "--method", "mc", "--set", "n=3", *OFF, env=crippled)
    before = Path("pfail-runs/store.db").read_bytes()
    subprocess.run([*PFAIL, "status"], env=crippled, check=True)
    opening = "import pathlib, pfail.store.database as d; d.Database(pathlib.Path('pfail-runs').absolute(), True)"
    subprocess.run([sys.executable, "-c", opening], env=crippled, check=True)
    assert Path("pfail-runs/store.db").read_bytes() == before


@pytest.mark.slow
def test_a_store_with_a_write_ahead_log_opens_there_whole(crippled):
    command = ["run", logged_problem(0.02), "--method", "mc", "--set", "n=30", *OFF]
    process = subprocess.Popen([*PFAIL, *command])
    wait_for(lambda: len(logged("end")) > 10)
    process.kill(), process.wait()
    assert Path("pfail-runs/store.db-wal").stat().st_size > 0
    assert cli_json(*command, env=crippled)["solver_runs"] <= 20 + 1  # one is repeated under LD_PRELOAD
    shutil.copytree(ROOT / "tests/fixtures/format-1", "old")
    assert cli_json("run", "old/problem.toml", "--store", "old", *OFF, env=crippled)["solver_runs"] == 0


@pytest.mark.parametrize("kind", ["nfs4", "gfs2", "ocfs2", "pvfs2", "dvs", "vboxsf", "one-not-yet-invented"])
def test_a_network_file_system_gets_no_write_ahead_log(kind, monkeypatch):
    stored_run(normals("3 - U"), "form")
    assert journal_mode("runs") == "wal"
    monkeypatch.setattr(database, "_mount_of", lambda folder: (kind, ["rw"]))
    assert stored_run(normals("3 - U"), "form", budget=99).solver_runs == 0 and journal_mode("runs") != "wal"


@pytest.mark.parametrize(("option", "has_locks"), [("flock", True), ("localflock", False), ("nolock", False)])
def test_locks_that_hold_on_one_node_are_not_relied_on(option, has_locks, monkeypatch):
    monkeypatch.setattr(database, "_mount_of", lambda folder: ("lustre", ["rw", option]))
    stored_run(normals("3 - U"), "form")
    with closing(database.Database(Path("runs").absolute(), True)) as opened:
        assert opened._has_locks == has_locks


def test_a_reader_who_cannot_write_sees_every_call(monkeypatch):
    process = subprocess.Popen([*PFAIL, "run", logged_problem(0.02), "--method", "mc", *OFF])
    wait_for(lambda: len(logged("end")) > 20)
    process.kill(), process.wait()
    before = {path: path.read_bytes() for path in Path("pfail-runs").glob("store.*")}
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)  # no permission keeps root out
    assert pf.export("pfail-runs", "calls.csv") >= len(logged("end")) - 1
    assert before == {path: path.read_bytes() for path in Path("pfail-runs").glob("store.*")}


@pytest.mark.parametrize("harm", ["rm -r runs", "mv runs moved"])
def test_a_store_that_goes_during_a_run_is_written_again(harm):
    extra = f'[ $(grep -c start "{os.getcwd()}/calls.log") = 5 ] && (cd "{os.getcwd()}"; {harm})'
    result = stored_run(pf.load(logged_problem(extra=extra)), pf.MonteCarlo(n=9))
    assert "moved or deleted" in result.warnings[-1] and pf.export("runs", "calls.csv") == 9


def test_a_killed_run_is_not_taken_for_one_that_goes_on():
    process = subprocess.Popen([*PFAIL, "run", logged_problem(0.05), "--method", "mc", "--set", "n=15", *OFF])
    wait_for(lambda: logged("end"))
    process.kill(), process.wait()
    result = pf.run(pf.load("problem.toml"), pf.MonteCarlo(n=15), store="pfail-runs", tracking=False)
    assert result.resumed and "another process" not in str(result)


def test_two_identical_runs_at_once_pay_once():
    command = [*PFAIL, "run", logged_problem(0.2), "--method", "mc", "--set", "n=15", *OFF]
    first = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    wait_for(lambda: logged("start"))
    second = pf.run(pf.load("problem.toml"), pf.MonteCarlo(n=15), store="pfail-runs", tracking=False)
    assert first.wait() == 0 and len(logged("start")) == 15
    assert second.solver_runs == 0 and "another process" in second.warnings[-1]
