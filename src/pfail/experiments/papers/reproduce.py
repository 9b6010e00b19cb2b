"""Runs the papers' tables and figures."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from pfail.common.errors import InputError, suggest, whole
from pfail.experiments.charts import save
from pfail.experiments.papers import capasso, chaudhuri, papaioannou, zio
from pfail.experiments.papers.comparison import Bench, Reproduction
from pfail.identity.objects import fingerprint
from pfail.pipeline.request import PathLike
from pfail.pipeline.tracking.tracker import Tracker
from pfail.store.tables import Store

RECIPES = capasso.RECIPES | chaudhuri.RECIPES | papaioannou.RECIPES | zio.RECIPES


def reproduce(
    tables: Sequence[str] | str | None = None,
    *,
    full: bool = False,
    output: PathLike | None = None,
    seed: int = 1,
    workers: int = 1,
    store: PathLike | None = None,
    tracking: str | bool | None = None,
) -> list[Reproduction]:
    """The papers' figures beside ours. `tables` are names such as "capasso-3", or a paper's, such as "zio".

    With an `output` folder, each table is written there as CSV and each figure as PNG.
    """
    return list(
        reproductions([tables] if isinstance(tables, str) else tables, full, output, seed, workers, store, tracking)
    )


def reproductions(
    tables: Sequence[str] | None,
    full: bool,
    output: PathLike | None,
    seed: int,
    workers: int,
    store: PathLike | None,
    tracking: str | bool | None,
) -> Iterator[Reproduction]:
    names, seed, workers = _chosen(tables or ["all"]), whole("seed", seed, 0), whole("workers", workers, 1, 1024)
    with contextlib.ExitStack() as stack:
        tracker = Tracker.choose(tracking, None if store is None else stack.enter_context(Store(store)), "pfail papers")
        if tracker:
            stack.callback(tracker.close)
        for name in names:
            title, fill = RECIPES[name]
            bench = Bench(full, seed, workers)
            fill(bench)
            made = Reproduction(name=name, run_id=fingerprint(name, full, seed)[:16], title=title, rows=bench.rows)
            if output is not None:
                files = [Path(output) / f"{name}.{suffix}" for suffix in (("csv", "png") if bench.charts else ("csv",))]
                made.to_csv(files[0])
                for picture in files[1:]:
                    save(bench.charts, picture)
                made = replace(made, files=list(map(str, files)))
            if tracker:
                tracker.log(
                    made.run_id,
                    name=name,
                    params={"full": full, "seed": seed},
                    artifacts={f"{name}.csv": made.table().csv()},
                )
                for i, cell in enumerate(bench.runs):
                    tracker.log(
                        str(i),
                        parent=made.run_id,
                        name=f"{cell['params']['method']} on {cell['params']['problem']}",
                        **cell,
                    )
            yield made


def _chosen(tables: Sequence[str]) -> list[str]:
    names: list[str] = []
    for table in tables:
        wanted = table.lower().replace("table-", "").replace("table", "")
        matches = [name for name in RECIPES if wanted in ("all", name, name.partition("-")[0])]
        if not matches:
            raise InputError(f"There is no table '{table}'. {suggest(table, RECIPES)}")
        names += matches
    return list(dict.fromkeys(names))
