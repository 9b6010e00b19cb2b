"""MLflow's own pages on a store."""

import contextlib
import os
import socket
import sys
import tempfile
import threading
import time
import urllib.request
import webbrowser
from pathlib import Path

from pfail.common.errors import InputError, brief, require, whole
from pfail.pipeline.records import full_id
from pfail.pipeline.status import runs_in
from pfail.pipeline.tracking import local, pages
from pfail.pipeline.tracking.sync import catch_up
from pfail.pipeline.tracking.tracker import query, quiet_environment
from pfail.solvers.processes import Child
from pfail.store.tables import Store

_HOST = "127.0.0.1"


def ui(
    store: str | os.PathLike[str] = "pfail-runs", *, port: int = 5000, browser: bool = True, run: str | None = None
) -> None:
    """Serve the store's runs on this machine's loopback address, until interrupted.

    It opens on Pf against calls for the latest run, or for the one whose id starts with `run`.
    """
    port = whole("port", port, 1, 65535)
    require("flask", "ui", "pfail ui needs the full MLflow")
    if _is_listening(port):
        raise InputError(f"Port {port} is in use. Choose another with --port.")
    with Store(store, create=False) as opened:
        folder, wanted = opened.folder, full_id(opened, run) if run else _latest(opened)
        if opened.database.is_writable:
            catch_up(opened)
    links = _links(folder, wanted, bool(run))
    uri = local.database_uri(folder)
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", uri, "--workers", "1"]
    environment = {
        name: value for name, value in (os.environ | quiet_environment()).items() if name != "MLFLOW_TRACKING_URI"
    }
    print("Starting MLflow's server, which can take half a minute.", flush=True)
    with tempfile.TemporaryFile() as log:
        server = Child(
            [*command, "--host", _HOST, "--port", str(port)], cwd=folder, env=environment, stdout=log, stderr=log
        )
        threading.Thread(target=_open_when_ready, args=(server, port, links, browser), daemon=True).start()
        try:
            if server.process.wait():
                log.seek(0)
                said = [line for line in log.read().decode(errors="replace").splitlines() if "Error" in line]
                raise InputError(f"MLflow's server {server.ending()}, saying {brief(said[0] if said else '', 300)}.")
        finally:
            server.end()


def _latest(store: Store) -> str | None:
    record = store.record()
    later = [run for run in runs_in(store) if (run["updated"] or 0) > (record[2].get("saved", 0) if record else 0) + 1]
    return next((run["run_id"] for run in later if not run["parent"]), record and record[0])


def _links(folder: Path, run_id: str | None, is_named: bool) -> dict[str, str]:
    """By title, with the one to open first."""
    database = folder / local.DATABASE
    if not database.is_file():
        raise InputError(
            f"{folder} has no {local.DATABASE}: its runs were tracked elsewhere or not at all. "
            "Run one without --tracking."
        )
    found = query(folder, "to_open", run_id, not is_named)
    if found is None:
        if is_named:
            raise InputError(f"The run {run_id} was tracked elsewhere or not at all. Run it again without --tracking.")
        return {"All experiments": pages.ALL_EXPERIMENTS}
    experiment, run, has_steps = found
    chart = {"Pf against calls": pages.pf_against_calls(experiment, run)} if has_steps else {}
    return chart | {
        "All runs of the problem": pages.table_of_runs(experiment),
        "This run": pages.of_run(experiment, run),
    }


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((_HOST, port)) == 0


def _open_when_ready(server: Child, port: int, links: dict[str, str], browser: bool) -> None:
    home, direct = f"http://{_HOST}:{port}", urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while server.process.poll() is None:
        with contextlib.suppress(OSError), direct.open(f"{home}/health", timeout=60):
            print(*(f"{title}: {home}{page}" for title, page in links.items()), "Ctrl-C ends it.", sep="\n", flush=True)
            if browser:
                webbrowser.open(home + next(iter(links.values())))
            return
        time.sleep(0.5)
