"""A model behind a UM-Bridge server. The protocol is plain JSON; the official client has no time-out."""

import base64
import copy
import http.client
import json
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from pfail.common.errors import InputError, SolverError, brief, suggest, texts
from pfail.common.types import Array, Inputs
from pfail.identity.objects import fingerprint
from pfail.problem.analysis import Outline
from pfail.problem.outputs import UNNAMED
from pfail.problem.secrets import without_secrets
from pfail.problem.solver import Fault, Solution, count_points
from pfail.solvers.scoped import ScopedSolver
from pfail.solvers.server_queue import ServerBusy, ServerQueue

_PAUSES = (0.2, 1.0, 3.0)  # before each new try at a server that is away
_AWAY = (408, 429, 502, 503, 504)
_REFUSALS = (401, 403, 404, 405, 407, 413, 501)
_SET_UP_ERRORS = ("UnsupportedFeature", "InvalidInput", "ModelNotFound")  # the protocol's own error types
_GREETING_TIMEOUT = 60.0  # seconds at least, since a server that is solving may not answer


class _Refused(Exception):
    """The server answered, but not with a value."""

    def __init__(self, message: str, fatal: bool = False) -> None:
        super().__init__(message)
        self.fatal = fatal


class UMBridge(ScopedSolver):
    """Sends the variables named in `inputs`, in that order, split into vectors of the sizes that the server asks for.

    `outputs` names the responses if there are several; or for checks, each of the server's output vectors.
    A user and password in the address are sent as basic authentication.
    """

    is_served = True

    def __init__(
        self,
        url: str,
        *,
        inputs: Sequence[str],
        model: str = "forward",
        config: Mapping[str, Any] | None = None,
        outputs: Sequence[str] = (),
        timeout: float | None = 86_400,
    ) -> None:
        if not isinstance(url, str) or not url.startswith(("http://", "https://")):
            raise InputError(
                f"A UM-Bridge address starts with http:// or https://, unlike {brief(without_secrets(str(url)))}."
            )
        if isinstance(inputs, str) or not texts("inputs", inputs):
            raise InputError(
                'A UM-Bridge model needs inputs: its variables in the order that it takes them, as ["E", "P"].'
            )
        if not isinstance(config, Mapping | None):
            raise InputError(f"A UM-Bridge config is a table of settings, not {brief(config)}.")
        super().__init__(timeout)
        self._headers = {"Content-Type": "application/json"}
        if login := urllib.parse.urlsplit(url).netloc.rpartition("@")[0]:
            self._headers["Authorization"] = f"Basic {base64.b64encode(urllib.parse.unquote_to_bytes(login)).decode()}"
            url = url.replace(f"{login}@", "", 1)
        self.url, self.inputs, self.outputs = url.rstrip("/"), texts("inputs", inputs), texts("outputs", outputs)
        self._model = {"name": model, "config": copy.deepcopy(dict(config or {}))}
        self._sizes: list[int] | None = None

    def fingerprint(self) -> str:
        return fingerprint(
            "umbridge", self.url, self._model, self.inputs, self.outputs, *(["all"] if self.gives_all else [])
        )

    def outline(self) -> Outline:
        config = f", with the settings {self._model['config']}" if self._model["config"] else ""
        return Outline(
            f"The UM-Bridge model '{self._model['name']}' at {self.url}{config}. pfail has not seen its files"
        )

    def giving_all(self) -> Self:
        copied = copy.copy(self)
        copied.gives_all = True
        return copied

    def known_outputs(self) -> tuple[str, ...]:
        return self.outputs or (UNNAMED,)

    def solve(self, inputs: Inputs) -> Solution:
        points = np.column_stack([inputs[name] for name in self.inputs])
        solution = Solution(np.full((count_points(inputs), len(self.outputs) or 1), np.nan))
        self._sizes = self._sizes or self._ask_sizes(points.shape[1], solution.values.shape[1])
        solution.outputs = [None] * len(points) if self.gives_all else None
        for row, point in enumerate(points):
            try:
                vectors = self._evaluate(point, self._sizes)
                numbers = [value for vector in vectors for value in vector]
                if not numbers or not (self.gives_all or len(numbers) == solution.values.shape[1]):
                    raise _Refused(f"the server gave {len(numbers):,} numbers, which is not what its OutputSizes say")
                if self.gives_all:
                    names = self.known_outputs()
                    parts = vectors if len(vectors) == len(names) else np.array_split(numbers, len(names))
                    solution.outputs[row] = dict(zip(names, map(np.array, parts), strict=True))
                solution.values[row] = 0.0 if self.gives_all else numbers
            except _Refused as error:
                solution.faults[row] = Fault(str(error), fatal=error.fatal)
            except TimeoutError:
                solution.faults[row] = Fault(f"it passed the time-out of {self.timeout:g} s", timed_out=True)
            except ServerBusy:
                raise SolverError(
                    f"The UM-Bridge server at {self.url} is still busy with a call that passed the time-out. "
                    "Restart it, and run the same command again."
                ) from None
        return solution

    def _evaluate(self, point: Array, sizes: list[int]) -> list[list[float]]:
        vectors = [part.tolist() for part in np.split(point, np.cumsum(sizes)[:-1])]
        queue = self.scope.shared(self.url, ServerQueue)
        reply = queue.wait_for(lambda: self._request("Evaluate", self._model | {"input": vectors}, None), self.timeout)
        if isinstance(reply, dict) and "error" in reply:
            raise _Refused(f"the server answered {brief(reply, 160)}", _is_of_the_set_up(json.dumps(reply)))
        try:
            return [[float(value) for value in vector] for vector in reply["output"]]
        except (KeyError, TypeError, ValueError):
            raise _Refused(f"the server answered {brief(reply, 120)}") from None

    def _ask_sizes(self, given: int, wanted: int) -> list[int]:
        name, timeout = self._model["name"], self.timeout and max(self.timeout, _GREETING_TIMEOUT)
        try:
            models = self._request("Info", None, timeout)["models"]
            if name not in models:
                raise InputError(f"The UM-Bridge server has no model '{name}'. {suggest(name, models)}")
            sizes = self._request("InputSizes", self._model, timeout)["inputSizes"]
            vectors = self._request("OutputSizes", self._model, timeout)["outputSizes"]
            returned = sum(vectors)
        except (_Refused, TimeoutError, KeyError, TypeError) as error:
            raise SolverError(
                f"{self.url} does not answer as a UM-Bridge server ({error}). Check the address."
            ) from None
        if sum(sizes) != given:
            raise InputError(
                f"The UM-Bridge model takes {sum(sizes)} numbers, but inputs gives {given}. Correct inputs."
            )
        if returned != wanted and not (self.gives_all and wanted in (1, len(vectors))):
            raise InputError(f"The UM-Bridge model returns {returned} numbers, not {wanted}. Name each in outputs.")
        return sizes

    def _request(self, route: str, body: Any, timeout: float | None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"{self.url}/{route}", data, self._headers)
        for pause in (*_PAUSES, None):
            try:
                with urllib.request.urlopen(request, timeout=timeout) as response:
                    text = response.read()
                return json.loads(text)
            except urllib.error.HTTPError as error:
                if error.code not in _AWAY:
                    said = error.read(300).decode("utf-8", "replace")
                    is_fatal = error.code in _REFUSALS or _is_of_the_set_up(said)
                    raise _Refused(f"the server answered {error.code} {brief(said, 160)}", is_fatal) from None
                cause = f"status {error.code}"
            except TimeoutError:
                raise
            except json.JSONDecodeError:
                raise _Refused(
                    f"the server answered {brief(text.decode('utf-8', 'replace'))}, which is no number"
                ) from None
            except (OSError, ValueError, http.client.HTTPException) as error:
                cause = str(getattr(error, "reason", error))
            time.sleep(pause or 0)
        # A server that is away says nothing about the point, so this is never counted as a collapse.
        raise SolverError(f"The UM-Bridge server at {self.url} cannot be reached ({cause}). Start it and run again.")


def _is_of_the_set_up(reply: str) -> bool:
    return any(f'"{kind}"' in reply for kind in _SET_UP_ERRORS)
