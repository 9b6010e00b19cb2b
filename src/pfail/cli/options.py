"""Options that several commands share, and the parsing of their values."""

from typing import Annotated, Any

from typer import Argument, Option

import pfail as pf
from pfail.common.errors import InputError, brief

DEFAULT_STORE = "pfail-runs"
UNFINISHED_STOPS = ("budget", "stalled", "infeasible")

ProblemName = Annotated[str, Argument(metavar="PROBLEM", help="A built-in problem's name, or a problem file.")]
Method = Annotated[str, Option(help="adaptive, mc, is, smc, impsmc, form, sorm, subset, line or sis.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="A setting of the method, as n=1000.")
]
Cov = Annotated[
    str | None, Option(metavar="C", help="The CoV at which to stop, as 0.05 or 5%. 5% unless the size is fixed.")
]
Budget = Annotated[
    str | None, Option(metavar="N|TIME", help="The most solver calls to make, or the most solver time, as 8h.")
]
Until = Annotated[
    str | None,
    Option(metavar="verdict|cov", help="With verdict, stop as soon as the target beta is met or not met."),
]
Seed = Annotated[int | None, Option(help="With none, the store's latest such run is taken up again.")]
Workers = Annotated[int, Option(help="How many solver calls run at once.")]
Scheduler = Annotated[
    str | None, Option(metavar="slurm|ADDRESS", help="Make each call a Slurm job, or use this Dask scheduler.")
]
StoreFolder = Annotated[
    str, Option("--store", metavar="DIR", help="The folder that keeps calls, results and MLflow's database.")
]
Tracking = Annotated[str | None, Option(metavar="URI", help="An MLflow URI, or 'off'.")]
Fresh = Annotated[
    bool, Option("--fresh", help="Draw a new seed, and neither take up the latest run nor learn from it.")
]
Eager = Annotated[bool, Option("--eager", help="Start a call as soon as a worker is free.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON, and nothing else.")]
OnFailure = Annotated[str | None, Option(help="What a failed call does: stop, fail (it means collapse) or bound.")]
LearnFrom = Annotated[
    str | None, Option(metavar="store|FILE", help="Start the surrogate from the store's calls, or a CSV of old runs.")
]
CostRatio = Annotated[
    float | None, Option(metavar="K", help="How many capacity samples cost as much as one solver call.")
]
TargetBeta = Annotated[
    float | None, Option(metavar="BETA", help="The reliability index that the structure must reach.")
]
RunId = Annotated[str | None, Argument(help="The start of a run's id; the latest run if not given.")]
Csv = Annotated[str | None, Option(metavar="FILE", help="Also write the table as CSV.")]


def value(text: str | None) -> Any:
    """A number if it reads as one, with 5% as 0.05; or else the text, for whoever takes it to judge."""
    if text is None or text.strip().lower() == "none":
        return None
    text = text.strip().replace("−", "-")
    try:
        return int(text)
    except ValueError:
        try:
            return float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            return text


def assignments(items: list[str] | None, option: str, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items or []:
        name, equals, text = item.partition("=")
        if not (equals and name.strip() and text.strip()):
            raise InputError(f"{option} takes NAME=VALUE, as {example}, not {brief(item)}.")
        if pairs.setdefault(name.strip(), text) != text:
            raise InputError(f"{option} gives '{name}' twice. Keep one.")
    return pairs


def settings(items: list[str] | None) -> dict[str, Any]:
    return {name.replace("-", "_"): value(text) for name, text in assignments(items, "--set", "n=1000").items()}


def method(name: str, items: list[str] | None) -> "pf.Estimator":
    from pfail.pipeline.methods import as_method

    return as_method(name, settings(items))


def lists(items: list[str] | None, option: str, example: str) -> dict[str, list[Any]]:
    return {
        name: [value(part) for part in text.split(",") if part.strip()]
        for name, text in assignments(items, option, example).items()
    }


def placement(workers: int, scheduler: str | None, store: str, uri: str | None) -> dict[str, Any]:
    """Where calls run and where results go, as keyword arguments."""
    if scheduler and scheduler.lower() == "slurm":
        return {"workers": pf.Slurm(workers), "store": store, "tracking": uri}
    if scheduler and scheduler.isalpha():
        raise InputError(f"--scheduler is slurm, or a Dask scheduler's address as tcp://HOST:PORT, not '{scheduler}'.")
    if scheduler and workers != 1:
        raise InputError("With a Dask scheduler, the cluster sets the number of workers. Leave out --workers.")
    return {"workers": scheduler or workers, "store": store, "tracking": uri}
