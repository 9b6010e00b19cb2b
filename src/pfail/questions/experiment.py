"""An outcome that has a page and an MLflow run: a plan, a study or a sweep."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

from pfail.common.errors import Remark
from pfail.core.summary import Summary
from pfail.core.verdict import Doubt, State, Verdict, barring
from pfail.estimators.adaptive.method import Adaptive
from pfail.pipeline.analysis import analysis_of, with_files_read
from pfail.pipeline.request import Request
from pfail.pipeline.session import Session
from pfail.pipeline.status import ExperimentStatus
from pfail.pipeline.tracking import content
from pfail.pipeline.tracking.listener import log_abort
from pfail.problem.analysis import Analysis
from pfail.problem.problem import Problem, checked_target
from pfail.questions.outcome import Outcome
from pfail.questions.tables import Table
from pfail.store.model import StoredModel
from pfail.store.tables import Store

_COMPARED = 50  # the latest of a kind, whose records are read


@dataclass(frozen=True, kw_only=True)
class Experiment(Outcome):
    analysis: Analysis | None = field(default=None, repr=False, compare=False)

    def verdict(self, target_beta: float | None) -> Verdict:
        raise NotImplementedError

    def answer(self, verdict: Verdict) -> str:
        """The page's first sentence, if that is not the verdict."""
        return ""

    def metrics(self) -> dict[str, float | None]:
        raise NotImplementedError

    def history(self) -> list[dict[str, Any]]:
        """Metrics on the way, each with its `calls`."""
        return []

    def judged_table(self, target_beta: float | None) -> Table:
        return self.table()

    def further_tables(self) -> list[tuple[str, Table, list[str]]]:
        """For the page: a title, a table and its notes."""
        return []

    def question(self) -> object:
        """What it asks of the problem. Two that ask the same of the same inputs can stand in for each other."""
        return self.run_id

    def better_in(self, store: Store) -> list[str]:
        """A notice, if this one is in doubt and the store has one that is not."""
        inputs = (self.analysis or {}).get("inputs")
        if not inputs or not barring(self.verdict(None).doubts):
            return []
        for record in store.records_of(self.kind, _COMPARED):
            other = self.from_dict(record)
            is_alike = (other.analysis or {}).get("inputs") == inputs and other.question() == self.question()
            if is_alike and not barring(other.verdict(None).doubts):
                return [Remark(f"The {self.kind} {other.run_id} of the same inputs converged. Report that one.")]
        return []

    @property
    def target_beta(self) -> float | None:
        return self.analysis.get("target_beta") if self.analysis else None

    def summary(self, target_beta: float | None = None) -> Summary:
        verdict = self.verdict(self.target_beta if target_beta is None else target_beta)
        return Summary(
            kind=self.kind,
            name=self.name,
            run_id=self.run_id,
            verdict=verdict,
            answer=self.answer(verdict),
            findings=self.remarks(),
            warnings=self.warnings,
            analysis=self.analysis or Analysis(),
            metrics=self.metrics(),
        )

    def opening(self) -> list[str]:
        verdict = self.verdict(self.target_beta)
        headline = [verdict.headline] if verdict.state is not State.NO_TARGET else []
        return [*headline, *(f"{doubt.label}: {doubt.text}" for doubt in verdict.doubts)]

    def __str__(self) -> str:
        return super().__str__() + (f"\nId: {self.run_id}" if self.run_id else "")


def about_methods(purpose: str, doubts: list[Doubt], target_beta: float | None) -> Verdict:
    """For an outcome that is about how to analyse the structure, and so no evidence that it is safe."""
    if target_beta is None:
        return Verdict(State.NO_TARGET, f"{purpose}, and gives no verdict on the structure.", doubts)
    reason = f"To judge the structure against β = {target_beta:g}, report a run."
    return Verdict(State.UNCONFIRMED, f"The target cannot be confirmed. {purpose}.", doubts, reason, target_beta)


Made = TypeVar("Made", bound=Experiment)


def calls_remark(calls: int, solver_runs: int) -> str:
    if solver_runs > calls:
        return f"It took {calls:,} solver calls, and {solver_runs - calls:,} more that repeated some of them."
    return f"It took {calls:,} solver calls, of which {solver_runs:,} were run now."


def coarse_remark(details: dict[str, Any]) -> str:
    """To follow a sentence on the fine model's calls."""
    coarse = details.get("coarse_calls")
    if not coarse:
        return ""
    return f" With {coarse:,} coarse calls, that is the cost of {details['cost']:.1f} fine ones."


class Publisher:
    """Gives an experiment its MLflow run from start to end, however it ends, and keeps it in the store."""

    def __init__(self, session: Session, problem: Problem, target_beta: float | None = None) -> None:
        self.session, self.problem, self.run_id = session, problem, ""
        self.target_beta = problem.target_beta if target_beta is None else checked_target(target_beta)
        self.modelled = problem
        """The problem under whose model the calls are stored."""
        self._status: ExperimentStatus | None = None
        self._analysis, self._run, self._history = Analysis(), dict[str, Any](), list[dict[str, Any]]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, *_: object) -> None:
        if error and self._run and self.session.tracker:
            log_abort(self.session.tracker, self._run, error)
        if self._status:
            self._status.close(error)

    def options(self, request: Request, seed: int, has_learnt: bool) -> dict[str, Any]:
        """Of the command that asks the same again. One that `has_learnt` from the store does so only with no seed."""
        width = self.session.executor.width
        return {
            "seed": None if has_learnt else seed,
            **request.limits,
            "workers": width if width > 1 else None,
            "on_failure": self.problem.on_failure,
            "method": None if request.method == Adaptive() else request.method,
        }

    def start(self, run_id: str, title: str, command: str, settings: dict[str, Any]) -> None:
        opened, self.run_id = self.session.opened(self.problem), run_id
        settings = {"problem": opened.name} | {key: value for key, value in settings.items() if value is not None}
        self._analysis = analysis_of(opened, self._model(), command, settings)
        self._analysis["target_beta"] = self.target_beta
        self._run = {"key": run_id, "name": content.title(title, run_id), "params": content.parameters(self._analysis)}
        if self.session.store:
            self._status = ExperimentStatus(self.session.store, run_id, opened.name, title.split()[0])
        if tracker := self.session.tracker:
            tracker.log(**self._run, tags=content.unfinished("running"), status="RUNNING")
            tracker.log_files(run_id, self._run["name"], self._analysis)

    def step(self, metrics: dict[str, Any], calls: int) -> None:
        self._history.append(metrics | {"calls": calls})
        if tracker := self.session.tracker:
            tracker.log(**self._run, history=self._history, status="RUNNING")

    def finish(self, made: Made, rests_on: str = "", is_waiting: bool = False) -> Made:
        made = replace(made, analysis=with_files_read(self._analysis, self._model()) | Analysis(rests_on=rests_on))
        if self.session.store and not is_waiting:
            self.session.notes += made.better_in(self.session.store)
            self.session.store.save_record(made.run_id, made.kind, made.to_dict())
        if self.session.tracker:
            self.session.tracker.log(**self._run, **tracked(made), status="RUNNING" if is_waiting else "FINISHED")
        return made

    def _model(self) -> StoredModel | None:
        return self.session.model_of(self.session.opened(self.modelled))


def tracked(made: Experiment) -> dict[str, Any]:
    own = content.of_summary(made.summary())
    artifacts = {f"{made.kind}.json": made.to_json(), f"{made.kind}.csv": made.table().csv()}
    tags = own["tags"] | {"stop": getattr(made, "stop", "done")}
    return own | {"tags": tags, "artifacts": artifacts, "history": made.history()}
