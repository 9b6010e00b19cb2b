"""MLflow's own pages on a store."""

import os
import socket
import sys
import threading
import time
import webbrowser

from pfail.core.errors import InputError, require, whole
from pfail.pipeline.store.tables import Store
from pfail.pipeline.tracking.tracker import DATABASE, database_uri, quiet_environment
from pfail.solvers.processes import Child

_HOST = "127.0.0.1"


def ui(store: str | os.PathLike[str] = "pfail-runs", *, port: int = 5000, browser: bool = True) -> None:
    """Serve the store's runs on this machine's loopback address, until interrupted."""
    port = whole("port", port, 1, 65535)
    with Store(store, create=False) as opened:
        folder = opened.folder
    if not (folder / DATABASE).is_file():
        raise InputError(
            f"{folder} has no {DATABASE}: its runs were tracked elsewhere or not at all. Run one without --tracking."
        )
    require("flask", "ui", "pfail ui needs the full MLflow")
    if _is_listening(port):
        raise InputError(f"Port {port} is in use. Choose another with --port.")
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", database_uri(folder), "--workers", "1"]
    environment = {
        name: value for name, value in (os.environ | quiet_environment()).items() if name != "MLFLOW_TRACKING_URI"
    }
    server = Child([*command, "--host", _HOST, "--port", str(port)], cwd=folder, env=environment)
    if browser:
        threading.Thread(target=_open_when_ready, args=(server, port), daemon=True).start()
    try:
        if server.process.wait():
            raise InputError(f"MLflow's server {server.ending()}. Its own messages above say why.")
    finally:
        server.end()


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((_HOST, port)) == 0


def _open_when_ready(server: Child, port: int) -> None:
    while server.process.poll() is None:
        if _is_listening(port):
            webbrowser.open(f"http://{_HOST}:{port}")
            return
        time.sleep(0.5)
