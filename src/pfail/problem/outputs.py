"""A call's whole outputs: numbers and arrays by name, whose lengths may differ from call to call."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from pfail.common.errors import InputError, brief
from pfail.common.expression import canonical
from pfail.common.types import Array, Arrays

UNNAMED = "response"
MAX_NUMBERS = 20_000_000
"""In one call. The store keeps a call as one value, which SQLite limits to 1 GB."""
SHAPE = "shape"
LABELS = ("element", "point", "node", "frd_node", "column", "mode", "time")
"""An array "stress.node" beside "stress" says where each of its values lies. It is NaN where that does not apply."""
STEP, INSTANT = INSTANT_PARTS = "step", "instant"
"""With these, an output holds all its places at one instant after another, and a check must hold at each instant."""
COORDINATES = ("at_x", "at_y", "at_z")
PLACE_PARTS = (*LABELS, *COORDINATES, SHAPE, *INSTANT_PARTS)
"""All that describe an output. "stress.shape" says that it was a table."""


class Stacked(Sequence[Arrays | None]):
    """The outputs of calls that were made together, as arrays of shape (n, length)."""

    def __init__(self, arrays: Arrays, count: int) -> None:
        self.arrays, self._count = arrays, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: Any) -> Any:
        if row >= self._count:
            raise IndexError(row)
        return {name: values[row] for name, values in self.arrays.items()}


Outputs: TypeAlias = Sequence[Arrays | None]
"""For each call, flat arrays by name, or None if it gave none."""


def as_arrays(returned: Any, n: int | None, unnamed: str = UNNAMED) -> Arrays:
    """What a model returned, as arrays of shape (n, length). `n` is None for a single point.

    Text is passed over. An empty array is NaN, which fails a call only if a check reads it.
    """
    arrays = {}
    for name, given in returned.items() if isinstance(returned, Mapping) else [(unnamed, returned)]:
        if isinstance(given, str) and isinstance(returned, Mapping):
            continue
        try:
            values = np.array(given)
        except ValueError:
            values = np.array(None)
        if not values.size and isinstance(returned, Mapping):
            values = np.array(np.nan)
        if values.dtype.kind not in "fiub" or not values.size:
            raise TypeError(f"its output {brief(name)} must be a real number or an array of them, not {brief(given)}")
        if n is not None and values.ndim and len(values) != n:
            raise TypeError(
                f"its output {brief(name)} must have a row for each of {n} points, not shape {values.shape}"
            )
        shape = values.shape if n is None else values.shape[1:]
        if sum(length > 1 for length in shape) > 1:
            arrays[f"{canonical(str(name))}.{SHAPE}"] = np.tile(np.array(shape, dtype=float), (n or 1, 1))
        values = values.reshape(n if n and values.ndim else 1, -1).astype(float, copy=False)
        arrays[canonical(str(name))] = np.broadcast_to(values, (n or 1, values.shape[1]))
    if not arrays:
        raise TypeError(f"it must return numbers or arrays by name, not {brief(returned)}")
    return arrays


def size_of(outputs: Arrays | None) -> int:
    return sum(values.size for values in outputs.values()) if outputs else 0


def require_storable(outputs: Arrays | None) -> None:
    size = size_of(outputs)
    if size > MAX_NUMBERS:
        raise InputError(
            f"A call gave {size:,} numbers; the limit is {MAX_NUMBERS:,}. Read a smaller set, or fewer instants."
        )


def groups(outputs: Outputs, names: Collection[str]) -> Iterator[tuple[Array, Arrays]]:
    """The rows whose arrays have the same lengths, and those of `names` stacked. Rows with none are left out."""
    if isinstance(outputs, Stacked):
        if len(outputs):
            yield np.arange(len(outputs)), {name: x for name, x in outputs.arrays.items() if name in names}
        return
    alike: dict[tuple[tuple[str, int], ...], list[tuple[int, Arrays]]] = {}
    for row, own in enumerate(outputs):
        if own is not None:
            alike.setdefault(tuple((name, len(own[name])) for name in names if name in own), []).append((row, own))
    for layout, members in alike.items():
        stacked = {name: np.array([own[name] for _, own in members]) for name, _ in layout}
        yield np.array([row for row, _ in members]), stacked


def output_of(field: str) -> str:
    """The output to which a stored array, such as "stress.xx", belongs."""
    return field.partition(".")[0]


def part_of(field: str) -> str:
    """Such as the "xx" of "stress.xx"."""
    return field.partition(".")[2]


def peak_name(output: str) -> str:
    """In a table, the heading of the one number that a capacity sees of it."""
    return f"peak({output})"


def response_heading(name: str, inputs: Collection[str]) -> str:
    """In a table that has the inputs too, of which one may have the same name."""
    return f"response({name})" if name in inputs else name


def instants_of(outputs: Arrays, field: str) -> int:
    return len(outputs.get(f"{output_of(field)}.{INSTANT}", [0]))


def by_instant(outputs: Arrays, field: str) -> Array:
    """With a row for each."""
    return outputs[field].reshape(instants_of(outputs, field), -1)


def place_of(outputs: Arrays, field: str, index: int) -> str:
    """Such as "element 12, point 3", or else "stress[17]"."""
    name = output_of(field)
    known = {part: outputs[f"{name}.{part}"] for part in (*LABELS, SHAPE) if f"{name}.{part}" in outputs}
    shape = known.pop(SHAPE, None)
    if shape is not None and index < shape.prod():
        return f"{name}[{', '.join(map(str, np.unravel_index(index, shape.astype(int))))}]"
    numbers = {part: labels[index] for part, labels in known.items() if index < len(labels)}
    parts = [f"{part.replace('_', ' ')} {number:.10g}" for part, number in numbers.items() if not np.isnan(number)]
    return ", ".join(parts) or f"{name}[{index}]"


def points_of(outputs: Arrays, field: str) -> Array | None:
    """The coordinates of its places, if it has any."""
    names = [f"{output_of(field)}.{part}" for part in COORDINATES]
    return np.column_stack([outputs[name] for name in names]) if names[0] in outputs else None


def as_coordinates(point: Iterable[float]) -> str:
    """Round-off beside a real coordinate reads as 0."""
    point = list(point)
    size = max(map(abs, point))
    return f"({', '.join(f'{x if abs(x) > 1e-9 * size else 0:.4g}' for x in point)})"


def pack(outputs: Arrays) -> bytes:
    """A line of JSON with each array's length, then the arrays as little-endian doubles."""
    head = json.dumps({name: len(values) for name, values in outputs.items()}).encode()
    return b"".join([head, b"\n", *(values.astype("<f8", copy=False).tobytes() for values in outputs.values())])


def unpack(data: bytes) -> Arrays:
    end = data.index(b"\n")
    lengths: dict[str, int] = json.loads(data[:end])
    numbers = np.frombuffer(data[end + 1 :], "<f8")
    return dict(zip(lengths, np.split(numbers, np.cumsum(list(lengths.values()))[:-1]), strict=True))
