"""The commands that answer further questions from a run's calls."""

import os
from typing import Annotated

from typer import Argument, Option

import pfail as pf
from pfail.cli import options as o
from pfail.cli.display import show, working
from pfail.common.errors import InputError


def sensitivity(
    problem: o.ProblemName,
    method: o.Method = "adaptive",
    settings: o.Settings = None,
    cov: o.Cov = None,
    budget: o.Budget = None,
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
    """Find what each variable does to beta, on one run's calls."""
    with working():
        found = pf.sensitivity(
            pf.load(problem),
            method=o.method(method, settings),
            cov=o.value(cov),
            budget=o.value(budget),
            seed=seed,
            fresh=fresh,
            on_failure=on_failure,
            **o.placement(workers, scheduler, store, tracking),
        )
    return show(found, as_json, found.result.stop in o.UNFINISHED_STOPS, csv)


def predict(
    problem: Annotated[str, Argument(metavar="PROBLEM", help="A built-in problem, a problem file or a saved .npz.")],
    points: Annotated[str | None, Argument(help="A table with a column for each of the solver's variables.")] = None,
    data: Annotated[str | None, Option(metavar="FILE", help="A table of old runs to learn from too.")] = None,
    outputs: Annotated[str | None, Option(metavar="A,B", help="The outputs to learn; all if not given.")] = None,
    quantile: Annotated[str | None, Option(metavar="P,Q", help="Give these quantiles, as 0.05,0.95.")] = None,
    sobol: Annotated[bool, Option("--sobol", help="Give the outputs' Sobol' indices.")] = False,
    surrogate: Annotated[str | None, Option(metavar="NAME", help="gp, nn, or one from another package.")] = None,
    save: Annotated[str | None, Option(metavar="FILE.npz", help="Keep the surrogate in this file.")] = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
    tracking: o.Tracking = None,
    csv: Annotated[str | None, Option(metavar="FILE", help="Also write the predictions as CSV.")] = None,
    as_json: o.Json = False,
) -> int:
    """Predict the solver's outputs from calls that are paid for."""
    from pfail.questions.learn import learn_and_answer
    from pfail.questions.queries import Questions

    if csv and not points:
        raise InputError("--csv writes predictions, so it needs a table of points. Give one after the problem.")
    if csv and os.path.exists(csv) and any(os.path.exists(x) and os.path.samefile(x, csv) for x in (data, points) if x):
        raise InputError(f"{csv} is an input of this command. Name another file for --csv.")
    questions = Questions(points, [o.value(text) for text in quantile.split(",")] if quantile else [], sobol)
    with working(logs=False):
        if not problem.lower().endswith(".npz"):
            chosen = [name.strip() for name in outputs.split(",")] if outputs else []
            kept, answers = learn_and_answer(
                pf.load(problem), store, data, chosen, tracking, questions, surrogate or "gp"
            )
        elif data or outputs:
            raise InputError("A saved surrogate has its own calls and outputs. Leave out --data and --outputs.")
        else:
            kept = pf.load_surrogate(problem, surrogate)
            answers = questions.put_to(kept)
        if save:
            kept.save(save if save.lower().endswith(".npz") else f"{save}.npz")
    if csv and answers.prediction:
        answers.prediction.to_csv(csv)
    return show(answers, as_json)


def solve(
    problem: o.ProblemName,
    at: Annotated[str, Option(metavar="design-point|means", help="Where the variables stand.")] = "design-point",
    output: Annotated[str, Option(metavar="DIR", help="A new folder, for the call's files.")] = "pfail-solved",
    check: Annotated[str | None, Option(metavar="NAME", help="Whose design point; the governing check's.")] = None,
    scheduler: Annotated[str | None, Option(metavar="slurm", help="Make the call a Slurm job.")] = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
    as_json: o.Json = False,
) -> int:
    """Make one ordinary analysis, and keep its folder."""
    with working():
        workers = o.placement(1, scheduler, store, None)["workers"]
        solved = pf.solve(pf.load(problem), at, output, check=check, workers=workers, store=store)
    return show(solved, as_json)
