"""The command for a fragility curve."""

from typing import Annotated

from typer import Option

import pfail as pf
from pfail.cli import options as o
from pfail.cli.display import show, working


def fragility(
    problem: o.ProblemName,
    over: Annotated[str, Option(metavar="NAME", help="The constant that is the intensity.")],
    between: Annotated[str, Option(metavar="LOW,HIGH", help="Its range, as 0.2,3.")],
    hazard: Annotated[
        str | None, Option(metavar="FILE", help="Its values and their annual rates of exceedance.")
    ] = None,
    period: Annotated[float, Option(metavar="YEARS", help="For the probability, and for the target beta.")] = 50,
    target_beta: o.TargetBeta = None,
    method: o.Method = "adaptive",
    settings: o.Settings = None,
    cov: Annotated[str | None, Option(metavar="C", help="The annual rate's CoV at which to stop; 10%.")] = None,
    budget: o.Budget = None,
    seed: o.Seed = None,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
    tracking: o.Tracking = None,
    fresh: o.Fresh = False,
    on_failure: o.OnFailure = None,
    eager: o.Eager = False,
    csv: o.Csv = None,
    as_json: o.Json = False,
) -> int:
    """Each check's Pf over an intensity, and its annual rate under a hazard."""
    with working():
        found = pf.fragility(
            pf.load(problem),
            over,
            [o.value(end) for end in between.split(",")],
            hazard=hazard,
            period=period,
            target_beta=target_beta,
            method=o.method(method, settings),
            cov=o.value(cov),
            budget=o.value(budget),
            seed=seed,
            fresh=fresh,
            on_failure=on_failure,
            eager=eager,
            **o.placement(workers, scheduler, store, tracking),
        )
    return show(found, as_json, found.stop in o.UNFINISHED_STOPS, csv)
