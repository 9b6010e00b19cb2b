"""CI runs no benchmark, so this keeps them from rotting."""

import importlib
import subprocess
import sys
from pathlib import Path

import mutations
import pytest

NEED_PEERS = {"peers", "peer_tools"}  # only `make bench` installs those
NAMES = sorted({path.stem for path in Path(mutations.__file__).parent.glob("*.py")} - NEED_PEERS)


@pytest.mark.parametrize("name", NAMES)
def test_each_loads_and_says_what_it_measures(name):
    assert importlib.import_module(name).__doc__


@pytest.mark.parametrize("name", mutations.MUTATIONS)
def test_each_mutation_still_finds_its_line(name):
    file, old, _ = mutations.MUTATIONS[name]
    assert old in (mutations.ROOT / f"src/pfail/estimators/adaptive/{file}.py").read_text()


def test_each_nonlinear_model_stands_at_its_medians():
    """In a process of its own, since OpenSeesPy cannot be unloaded."""
    script = """
import numpy as np
from nonlinear.catalogue import MODELS
for model in MODELS.values():
    print(model.peaks(np.zeros((1, model.with_field().space.dim)))[0])
"""
    folder = Path(mutations.__file__).parent
    usages = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, check=True).stdout.split()
    assert len(usages) == 16
    assert all(0.01 < float(usage) < 0.8 for usage in usages), usages
