"""The entry point of the tracker's process, which makes MLflow quick to load."""

import gc
import importlib
import sys
from typing import Any

# MLflow loads these if they are installed, and works without them. Sending needs none, and they slow its start-up.
_OPTIONAL = ("pandas", "scipy", "pyarrow")


def _sender() -> Any:
    gc.set_threshold(200_000)
    sys.modules.update(dict.fromkeys(_OPTIONAL))  # type: ignore[arg-type]
    try:
        return importlib.import_module("pfail.pipeline.tracking.sender")
    except ImportError:  # a version that insists on one of them
        for name in [name for name in sys.modules if name.partition(".")[0] in (*_OPTIONAL, "mlflow")]:
            del sys.modules[name]
        return importlib.import_module("pfail.pipeline.tracking.sender")


send = _sender().send
