"""The commands. Each imports what it needs as it runs, so that --help is quick."""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import pfail as pf
from pfail.cli import design, fragility, paid_calls
from pfail.cli import options as o
from pfail.cli.display import show, working
from pfail.common.errors import InputError, as_path

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@app.callback(invoke_without_command=True)
def pfail(
    context: typer.Context, version: Annotated[bool, Option("--version", help="Print the version.")] = False
) -> None:
    """How likely a structure is to fail, in few solver calls and with a true error bar.

    Exit status: 0 done, 1 the solver failed, 2 bad input, 3 the budget ran out, the method stalled or no design fits.
    """
    if context.invoked_subcommand is None:
        print(f"pfail {pf.__version__}" if version else context.get_help())


@app.command()
def run(
    problem: o.ProblemName,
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
    retry_failed: Annotated[bool, Option("--retry-failed", help="Try stored failed calls again.")] = False,
    learn_from: o.LearnFrom = None,
    keep_all: Annotated[bool, Option("--keep-all", help="Store every point of a vectorised model.")] = False,
    eager: o.Eager = False,
    target_beta: o.TargetBeta = None,
    as_json: o.Json = False,
) -> int:
    """Estimate a problem's failure probability."""
    with working():
        result = pf.run(
            pf.load(problem),
            o.method(method, settings),
            cov=o.value(cov),
            budget=o.value(budget),
            until=until,
            seed=seed,
            fresh=fresh,
            on_failure=on_failure,
            retry_failed=retry_failed,
            learn_from=learn_from,
            keep_all=keep_all,
            eager=eager,
            target_beta=target_beta,
            **o.placement(workers, scheduler, store, tracking),
        )
    return show(result, as_json, result.stop in o.UNFINISHED_STOPS)


@app.command()
def ask(
    problem: o.ProblemName,
    count: Annotated[int | None, Option(help="The most points to give; at first 8, and then as before.")] = None,
    output: Annotated[str, Option(metavar="DIR", help="Where points.csv and the filled decks go.")] = "pfail-points",
    method: Annotated[str | None, Option(help="As for run; at first adaptive, and then as before.")] = None,
    settings: o.Settings = None,
    cov: o.Cov = None,
    budget: o.Budget = None,
    until: o.Until = None,
    seed: o.Seed = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
    tracking: o.Tracking = None,
    fresh: o.Fresh = False,
    on_failure: o.OnFailure = None,
    optimise: Annotated[
        bool | None, Option(help="Ask for the calls of the file's [optimise]; at first not, and then as before.")
    ] = None,
    as_json: o.Json = False,
) -> int:
    """Give the next points, for a solver that pfail cannot start."""
    with working(logs=False):
        asked = pf.ask(
            pf.load(problem),
            o.method(method or "adaptive", settings) if method or settings else None,
            count=count,
            output=output,
            cov=o.value(cov),
            budget=o.value(budget),
            until=until,
            seed=seed,
            store=store,
            tracking=tracking,
            fresh=fresh,
            on_failure=on_failure,
            optimise=optimise,
        )
    return show(asked, as_json, asked.result.stop in o.UNFINISHED_STOPS)


@app.command()
def tell(
    problem: o.ProblemName,
    answers: Annotated[str, Argument(metavar="FILE_OR_DIR", help="A table of id and response, or solved folders.")],
    correct: Annotated[bool, Option("--correct", help="Replace different answers that were told before.")] = False,
    store: o.StoreFolder = o.DEFAULT_STORE,
    tracking: o.Tracking = None,
    as_json: o.Json = False,
) -> int:
    """Take answers to those points, and give the result so far."""
    with working(logs=False):
        result = pf.tell(pf.load(problem), answers, store=store, tracking=tracking, correct=correct)
    return show(result, as_json, result.stop in o.UNFINISHED_STOPS)


@app.command()
def status(store: o.StoreFolder = o.DEFAULT_STORE, as_json: o.Json = False) -> None:
    """List the store's runs, sweeps and studies, finished or not."""
    runs = pf.status(store)
    print(runs.to_json() if as_json else runs)


@app.command()
def cancel(store: o.StoreFolder = o.DEFAULT_STORE) -> None:
    """End the store's Slurm jobs that have not finished."""
    count = pf.cancel(store)
    print(f"Cancelled {count:,} job{'' if count == 1 else 's'}. The answers of finished jobs are kept.")


@app.command("list")
def list_problems(as_json: o.Json = False) -> None:
    """List the built-in problems."""
    from pfail.experiments.catalogue import CATALOGUE
    from pfail.questions.tables import SCIENTIFIC, Table

    rows = [
        {"name": name, "variables": pf.load(name).space.dim, "reference": entry.reference, "about": entry.about}
        for name, entry in CATALOGUE.items()
    ]
    columns = [
        ("name", "Name", ""),
        ("variables", "Variables", "d"),
        ("reference", "Reference Pf", SCIENTIFIC),
        ("about", "About", ""),
    ]
    print(json.dumps(rows) if as_json else Table(columns, rows))


@app.command()
def init(
    file: Annotated[
        str, Argument(help="The problem file to write, or a marked deck to write problem.toml for.")
    ] = "problem.toml",
    deck: Annotated[
        str | None, Option(metavar="FILE", help="A deck whose {{markers}} or parameters become the variables.")
    ] = None,
    example: Annotated[str | None, Option(metavar="NAME", help="Copy this example into a folder of its name.")] = None,
) -> None:
    """Write a commented starter problem, or copy an example."""
    from pfail.files.examples import commands_of

    if example is not None:
        path = pf.init(Path(file) / "problem.toml" if Path(file).suffix != ".toml" else file, deck, example=example)
        print(f"Wrote {path.parent}. In that folder, try:", *commands_of(path), sep="\n  ")
        return
    if as_path("The problem file", file).is_dir():
        file = str(Path(file) / "problem.toml")
    elif deck is None and Path(file).suffix.lower() not in (".toml", ""):
        file, deck = "problem.toml", file
    path = pf.init(file, deck)
    print(f"Wrote {path}. Edit {'the lines marked EDIT' if deck else 'it'}, then try: pfail check {path}")


@app.command()
def check(
    problem: o.ProblemName,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
    as_json: o.Json = False,
) -> int:
    """Show the variables as understood, and try the solver."""
    with working():
        checked = pf.check(
            pf.load(problem), workers=o.placement(workers, scheduler, store, None)["workers"], store=store
        )
    return show(checked, as_json)


@app.command()
def certify(
    solver: Annotated[str, Argument(help="calculix, nastran, opensees, abaqus or ansys.")],
    executable: Annotated[str | None, Option(metavar="PROGRAM", help="If it is not the usual one.")] = None,
) -> int:
    """Test an adapter against your own solver, on a bar with a closed form."""
    from pfail.solvers.contract import certified

    clauses = certified(solver, executable)
    print(*clauses, sep="\n")
    return 0 if all(clause.holds for clause in clauses) else 1


@app.command()
def plan(
    problem: o.ProblemName,
    cov: o.Cov = None,
    cost_ratio: o.CostRatio = None,
    budget: Annotated[
        str | None, Option(metavar="N", help="Also give the best CoV that this many calls can buy.")
    ] = None,
    pilot: Annotated[int, Option(help="The pilot's calls after the design point.")] = 30,
    alternative: Annotated[str | None, Option(metavar="PROBLEM", help="The same structure, split another way.")] = None,
    seed: o.Seed = None,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
    tracking: o.Tracking = None,
    fresh: o.Fresh = False,
    as_json: o.Json = False,
) -> int:
    """Find the cheapest ImpSMC run from a small pilot."""
    with working():
        planned = pf.plan(
            pf.load(problem),
            cov=o.value(cov),
            cost_ratio=cost_ratio,
            budget=o.value(budget),
            pilot=pilot,
            alternative=pf.load(alternative) if alternative else None,
            seed=seed,
            fresh=fresh,
            **o.placement(workers, scheduler, store, tracking),
        )
    return show(planned, as_json)


@app.command()
def study(
    problem: Annotated[str, Argument(metavar="PROBLEM", help="A built-in problem, a problem file or a study file.")],
    method: Annotated[str | None, Option(metavar="A,B", help="The methods to compare.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="NAME=A,B", help="Values of a setting to try, as ratio=1,10,100.")
    ] = None,
    seeds: Annotated[int | None, Option(help="How many seeds; 20 by default.")] = None,
    seed: Annotated[int | None, Option(help="The first seed; 1 by default.")] = None,
    cov: o.Cov = None,
    budget: o.Budget = None,
    reference: Annotated[float | None, Option(metavar="PF", help="The true Pf, for bias and coverage.")] = None,
    cost_ratio: o.CostRatio = None,
    workers: Annotated[int, Option(help="How many repeats run at once.")] = 1,
    scheduler: o.Scheduler = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
    tracking: o.Tracking = None,
    csv: o.Csv = None,
    plot: Annotated[
        str | None, Option(metavar="FILE", help="Also draw error against cost, as PNG, SVG or PDF.")
    ] = None,
    as_json: o.Json = False,
) -> int:
    """Compare methods and settings over many seeds."""
    from pfail.experiments.charts import image_format, save
    from pfail.experiments.study_file import study_arguments
    from pfail.reports.figures import charts_of

    given = {
        "methods": method and [name.strip() for name in method.split(",")],
        "settings": {
            name.replace("-", "_"): values for name, values in o.lists(settings, "--set", "ratio=1,10").items()
        }
        or None,
        "seeds": seeds if seed is None else range(seed, seed + min(20 if seeds is None else seeds, 10**7)),
        "cov": o.value(cov),
        "budget": o.value(budget),
        "reference": reference,
        "cost_ratio": cost_ratio,
    }
    image_format(plot or "any.png")
    with working():
        arguments = study_arguments(problem) | {key: value for key, value in given.items() if value is not None}
        studied = pf.study(**arguments, **o.placement(workers, scheduler, store, tracking))
    status = show(studied, as_json, csv=csv)
    if plot:
        save(charts_of(studied), plot)
    return status


@app.command()
def sweep(
    problem: o.ProblemName,
    vary: Annotated[
        list[str],
        Option(metavar="NAME=A,B", help="Values to try, as limit.mean=0.10,0.11. Several lists move together."),
    ],
    target_beta: o.TargetBeta = None,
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
    learn_from: o.LearnFrom = None,
    csv: o.Csv = None,
    as_json: o.Json = False,
) -> int:
    """Pf over a parameter's values, on shared solver calls."""
    from pfail.pipeline.run import checked_problem

    with working():
        swept = pf.sweep(
            checked_problem(pf.load(problem), on_failure),
            o.lists(vary, "--vary", "limit.mean=0.10,0.11"),
            target_beta=target_beta,
            method=o.method(method, settings),
            cov=o.value(cov),
            budget=o.value(budget),
            until=until,
            seed=seed,
            fresh=fresh,
            learn_from=learn_from,
            **o.placement(workers, scheduler, store, tracking),
        )
    unsolved = target_beta is not None and swept.solution is None
    return show(swept, as_json, unsolved or any(result.stop in o.UNFINISHED_STOPS for result in swept.results), csv)


app.command()(fragility.fragility)
app.command()(design.optimise)
app.command()(paid_calls.sensitivity)
app.command()(paid_calls.predict)
app.command()(paid_calls.solve)


@app.command()
def report(
    run: o.RunId = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
    output: Annotated[str, Option(metavar="FILE", help="The page to write.")] = "report.html",
    target_beta: o.TargetBeta = None,
    job: Annotated[str | None, Option(help="The job's number or name.")] = None,
    revision: Annotated[str | None, Option(help="The report's revision.")] = None,
    clause: Annotated[str | None, Option(help="The code's clause that it answers.")] = None,
    note: Annotated[list[str] | None, Option(metavar="TEXT", help="A paragraph of your own.")] = None,
    picture: Annotated[list[str] | None, Option(metavar="FILE[=CAPTION]", help="A picture of your own.")] = None,
    tracking: o.Tracking = None,
    as_json: o.Json = False,
) -> None:
    """Write one self-contained HTML page."""
    from pfail.reports.report import write_report

    pictures = dict(text.partition("=")[::2] for text in picture or ())
    cover = {"job": job, "revision": revision, "clause": clause, "notes": note or None, "pictures": pictures or None}
    written = write_report(run, output, store, target_beta, tracking, cover)
    print(written.to_json() if as_json else written)


@app.command()
def reproduce(
    tables: Annotated[list[str] | None, Argument(help="Which ones, as capasso-3 or zio; all if not given.")] = None,
    full: Annotated[
        bool, Option("--full/--quick", help="The papers' repetitions (up to an hour), or few (minutes).")
    ] = False,
    output: Annotated[str, Option(metavar="DIR", help="Where the figures and tables go.")] = "pfail-papers",
    seed: Annotated[int, Option(help="The first seed.")] = 1,
    workers: Annotated[int, Option(help="How many repetitions run at once.")] = 1,
    store: o.StoreFolder = o.DEFAULT_STORE,
    tracking: o.Tracking = None,
    as_json: o.Json = False,
) -> None:
    """Print the papers' tables beside ours, and draw their figures."""
    from pfail.experiments.papers.reproduce import reproductions

    done = []
    for each in reproductions(tables, full, output, seed, workers, store, tracking):
        done.append(each.to_dict())
        if not as_json:
            print(each, end="\n\n", flush=True)
    if as_json:
        print(json.dumps({"results": done}))


@app.command()
def export(
    store: o.StoreFolder = o.DEFAULT_STORE,
    output: Annotated[str | None, Option(metavar="FILE", help="Standard output if not given.")] = None,
    model: Annotated[str | None, Option(help="Only this problem's name, or this value of the column 'model'.")] = None,
) -> None:
    """Write the stored calls as CSV or .npz, or the latest run's maps as .vtu."""
    count = pf.export(store, output, model=model)
    if output:
        print(f"Wrote {count:,} {'fields' if output.lower().endswith('.vtu') else 'calls'} to {output}")


@app.command()
def sync(store: o.StoreFolder = o.DEFAULT_STORE, tracking: o.Tracking = None) -> None:
    """Send MLflow what it missed while it was away."""
    from pfail.pipeline.tracking.tracker import is_off

    if is_off(tracking):
        raise InputError("sync needs somewhere to send to. Give an MLflow URI, or leave out --tracking.")
    count = pf.sync(store, tracking)
    print(f"Sent {count} run{'' if count == 1 else 's'}.")


@app.command()
def ui(
    run: o.RunId = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
    port: Annotated[int, Option(help="The port on 127.0.0.1.")] = 5000,
    browser: Annotated[bool, Option(help="Open a browser once it is ready.")] = True,
) -> None:
    """Open MLflow on a run's Pf against calls."""
    pf.ui(store, port=port, browser=browser, run=run)
