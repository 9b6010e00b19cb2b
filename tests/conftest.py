import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MPLBACKEND="agg", OPENBLAS_NUM_THREADS="1", NO_PROXY="127.0.0.1")
SOLVERS = sorted(map(str, Path(__file__).parent.parent.glob(".venv-solvers/*/bin")))  # from .ci/install_tools.py
os.environ["PATH"] = os.pathsep.join([os.environ["PATH"], *SOLVERS])
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    before = set(sys.modules)
    yield
    for name in set(sys.modules) - before:  # many tests have a helper.py
        if str(getattr(sys.modules[name], "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


def pytest_collection_modifyitems(items):
    """The manual's examples are long, and at the end one worker would run them while the others idle."""
    items.sort(key=lambda item: item.originalname != "test_the_examples_run")
