"""CI runs no benchmark, so this keeps them from rotting."""

import importlib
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
