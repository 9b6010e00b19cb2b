"""The command that finds a design."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import pfail as pf
from pfail.cli import options as o
from pfail.cli.display import show, working
from pfail.common.errors import InputError


def optimise(
    problem: o.ProblemName,
    minimise: Annotated[str | None, Option(metavar="EXPRESSION", help="What to make least, as 'b * h'.")] = None,
    bounds: Annotated[list[str] | None, Option(metavar="NAME=LOW,HIGH", help="A design variable's range.")] = None,
    choices: Annotated[
        list[str] | None, Option(metavar="NAME=A,B,C", help="A design variable's values, or NAME=FILE for a catalogue.")
    ] = None,
    beta: Annotated[
        list[str] | None, Option(metavar="BETA", help="The system's target, or CHECK=BETA for each check.")
    ] = None,
    subject_to: Annotated[list[str] | None, Option(metavar="INEQUALITY", help="A cheap one, as 'h <= b'.")] = None,
    method: o.Method = "adaptive",
    settings: o.Settings = None,
    cov: o.Cov = None,
    budget: o.Budget = None,
    until: o.Until = None,
    seed: o.Seed = None,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
    tracking: o.Tracking = None,
    fresh: o.Fresh = False,
    on_failure: o.OnFailure = None,
    csv: o.Csv = None,
    as_json: o.Json = False,
) -> int:
    """Find the cheapest design that meets a target beta, and check it.

    A flag that is left out comes from the problem file's [optimise].
    """
    with working():
        loaded = pf.load(problem)
        found = pf.optimise(
            loaded,
            minimise,
            o.lists(bounds, "--bounds", "b=5,15") or None,
            beta=_targets(beta),
            subject_to=subject_to or None,
            choices=_choices(choices, loaded),
            method=o.method(method, settings),
            cov=o.value(cov),
            budget=o.value(budget),
            until=until,
            seed=seed,
            fresh=fresh,
            on_failure=on_failure,
            **o.placement(workers, scheduler, store, tracking),
        )
    return show(found, as_json, found.stop != "target", csv)


def _targets(items: list[str] | None) -> Any:
    if not items or (len(items) == 1 and "=" not in items[0]):
        return o.value(items[0]) if items else None
    if not all("=" in item for item in items):
        raise InputError("--beta takes one number for the system, or CHECK=BETA for each. Name the system as system.")
    return {name: o.value(text) for name, text in o.assignments(items, "--beta", "yield=3.8").items()}


def _choices(items: list[str] | None, problem: "pf.Problem") -> Any:
    from pfail.files.design import constants_of, read_catalogue

    given: dict[str, Any] = o.lists(items, "--choices", "t=6,8,10")
    for name, values in given.items():
        if len(values) == 1 and isinstance(values[0], str):
            notes = list[str]()
            given[name] = read_catalogue(Path(values[0]), constants_of(problem), notes)
            problem.notes += tuple(notes)
    return given or None
