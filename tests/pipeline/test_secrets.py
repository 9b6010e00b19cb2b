"""No password, token or ignored file reaches the store, a result, a page, a message or MLflow."""

import base64
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from helpers import U, normals, solved, write

import pfail as pf

SECRET = "opensesame" + "42"


def holding_the_secret(folder="."):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != "licence.key")
    return [path for path in files if SECRET.encode() in path.read_bytes()]


@pytest.fixture
def server():
    """A UM-Bridge model behind a password. It refuses all else, as an MLflow server might."""
    replies = {
        "/Info": {"protocolVersion": 1.0, "models": ["forward"]},
        "/InputSizes": {"inputSizes": [1]},
        "/OutputSizes": {"outputSizes": [1]},
        "/Evaluate": {"output": [[4.5]]},
    }

    class Guarded(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            given = base64.b64decode(self.headers.get("Authorization", " ").split(" ")[1]).decode()
            self.send_response(200 if given == f"ann:{SECRET}" and self.path in replies else 403)
            self.end_headers()
            self.wfile.write(json.dumps(replies.get(self.path, {})).encode())

        do_GET = do_POST

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Guarded) as own:
        threading.Thread(target=own.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{own.server_port}"
        own.shutdown()


def test_a_password_in_the_tracking_address(server):
    result = pf.run(normals("3 - U"), "form", store="runs", tracking=f"http://ann:{SECRET}@{server}")
    result.save("result.json")
    pf.report(result, tracking=False)
    assert "MLflow" in result.warnings[-1] and not holding_the_secret()


def test_a_password_in_a_solvers_address_is_used_and_not_shown(server):
    solver = pf.UMBridge(f"http://ann:{SECRET}@{server}", inputs=["x"])
    assert solved(solver, x=1) == (4.5, None)
    pf.report(pf.run(pf.Problem({"x": U}, solver, 9), pf.MonteCarlo(n=3), store="runs"), store="runs")
    assert not holding_the_secret()
    with pytest.raises(pf.PfailError) as refusal:
        pf.run(pf.Problem({"x": U}, pf.UMBridge(f"http://bob:{SECRET}@{server}", inputs=["x"]), 9))
    assert SECRET not in str(refusal.value)


@pytest.mark.slow
def test_an_ignored_file_is_not_kept_or_sent_and_renewing_it_costs_nothing():
    write("solve.sh", 'cat "$2"; awk "BEGIN { exit $1 > 1 }" && echo "S = $1"')

    def run(key):
        write("licence.key", f"{key}\n")
        solver = pf.Command("sh solve.sh {{x}} licence.key", output={"pattern": r"S = (\S+)"})
        problem = pf.Problem({"x": U}, solver, 3, ignore=["licence.key"], on_failure="fail")
        return pf.run(problem, pf.MonteCarlo(n=20), seed=1, store="runs")

    assert run(SECRET).failed_calls and not holding_the_secret()
    assert run("renewed-key").solver_runs == 0


def test_tracking_off_is_no_folder():
    pf.run(normals("3 - U"), "form", store="runs", tracking="off")
    assert [path.name for path in Path().iterdir()] == ["runs"] and not Path("runs/mlflow.db").exists()
