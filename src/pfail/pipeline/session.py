"""What one command holds open: the store, the workers and the tracker."""

import contextlib
import contextvars
import copy
import os
from collections.abc import Iterator
from typing import Any, Self

from pfail.common.errors import InputError, Remark, SolverError, as_path
from pfail.identity.dependencies import VALUE, described, split
from pfail.pipeline import events
from pfail.pipeline.executor import Executor
from pfail.pipeline.repeat import Comparison, Repeater
from pfail.pipeline.status import StatusWriter
from pfail.pipeline.tracking.listener import RunListener
from pfail.pipeline.tracking.tracker import Tracker
from pfail.pipeline.trust import Trust
from pfail.problem.keys import model_key
from pfail.problem.problem import Problem
from pfail.problem.scope import Scope
from pfail.store.model import Relative, StoredModel, ignoring
from pfail.store.tables import Store

_watchers: contextvars.ContextVar[tuple[events.Listener, ...]] = contextvars.ContextVar("watchers", default=())


@contextlib.contextmanager
def watching(listener: events.Listener) -> Iterator[None]:
    """Send the events of every run started in this block to `listener`."""
    token = _watchers.set((*_watchers.get(), listener))
    try:
        yield
    finally:
        _watchers.reset(token)


class Session:
    def __init__(
        self,
        problem: Problem,
        workers: Any,
        store: str | os.PathLike[str] | None,
        tracking: str | bool | None,
        by_hand: bool = False,
        may_call: bool = True,
    ) -> None:
        """Unless it `may_call` the solver, stored calls whose surroundings have changed are used with a warning."""
        self._may_call = may_call and not by_hand
        self._trusts: dict[StoredModel, Trust] = {}
        self._repeaters: list[Repeater] = []
        self._watchers = _watchers.get()
        self.notes: list[str] = []
        self._models: dict[str, StoredModel] = {}
        folder = None if store is None else as_path("store", store).expanduser().absolute()
        with contextlib.ExitStack() as opened:
            self.executor = Executor(problem, workers, folder, by_hand)
            opened.callback(self.executor.close)
            self.store = None if store is None else opened.enter_context(Store(store))
            self.tracker = Tracker.choose(tracking, self.store, problem.name)
            self.coarse: Session | None = None
            if problem.coarse:
                self.coarse = copy.copy(self)
                self.coarse._repeaters = []
                self.coarse._models, self.coarse.executor = {}, Executor(problem.coarse, workers, folder)
                opened.callback(self.coarse.executor.close)
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._opened:
            self.executor.close()
            if self.coarse:
                self.coarse.executor.close()
            for trust in self._trusts.values():
                with contextlib.suppress(InputError):  # the store itself may be what failed
                    trust.close()
            if self.tracker:
                self.tracker.close(hurry=kind is not None and not issubclass(kind, Exception))

    @property
    def warnings(self) -> list[str]:
        """About this command, and not about its result."""
        of_the_store = self.store.database.notes if self.store else []
        of_tracking = self.tracker.warnings if self.tracker else []
        return [*map(Remark, [*dict.fromkeys(self.notes), *of_the_store, *self.executor.warnings, *of_tracking])]

    def one_at_a_time(self) -> Self:
        """For one of several runs that go side by side. It needs no closing."""
        copied = copy.copy(self)
        copied.executor, copied._watchers = self.executor.one_at_a_time(), ()
        copied.coarse = self.coarse and self.coarse.one_at_a_time()
        return copied

    def opened(self, problem: Problem) -> Problem:
        """The problem with this session's solver, and with its capacity read afresh."""
        opened = problem.with_sides(self.executor.model, problem.capacity.for_run(Scope()))
        return opened.with_coarse(self.coarse.opened(problem.coarse)) if self.coarse and problem.coarse else opened

    def model_of(self, opened: Problem) -> StoredModel | None:
        if self.store is None:
            return None
        key = model_key(opened, "")
        if key not in self._models:
            repeater = Repeater(opened, self.executor, self.store)
            self._repeaters.append(repeater)
            model = StoredModel(self.store, opened, lambda: self._from_format_1(opened, repeater))
            self._trusts[model] = Trust(opened, self.executor, model, repeater)
            self._trusts[model].settle(self._may_call)
            self._models[key], self.executor.scope.usual_counts = model, model.usual_counts
            if model.superseded and split(name := model.superseded[0])[0] == VALUE:
                self.notes.append(
                    f"The stored calls were not reused, since {described(name)} has changed. "
                    f"If it does not affect the answers, add {ignoring(name)} to the problem."
                )
        return self._models[key]

    def relatives_of(self, opened: Problem) -> list[Relative]:
        """The models with other constants whose calls can be learnt from."""
        model = self.model_of(opened)
        in_use = [own.number for own in self._models.values()]
        return self._trusts[model].relatives(in_use, self._may_call) if model else []

    def test_stored_calls(self, opened: Problem) -> Comparison | None:
        """Repeat one, whether or not anything is seen to have changed."""
        model = self.model_of(opened)
        return self._trusts[model].tested() if model else None

    def take_repeats(self) -> int:
        """The solver's starts for testing stored calls that no result has counted yet."""
        return sum(repeater.take_starts() for repeater in self._repeaters)

    def cautions(self, opened: Problem) -> list[str]:
        """Warnings about the problem and its model, which stand in every result."""
        model = self.model_of(opened)
        # Calls by hand are made elsewhere, in surroundings that pfail never sees.
        doubts = [self._trusts[model].doubt] if model and not self.executor.is_by_hand else []
        return [*opened.notes, *opened.solver.cautions(), *filter(None, doubts)]

    def _from_format_1(self, opened: Problem, repeater: Repeater) -> int | None:
        assert self.store is not None
        is_of_this_release = opened.solver.gives_all or opened.derived.texts.keys() & opened.solver_reads
        if is_of_this_release or not self.store.database.rows("SELECT 1 FROM upgrades WHERE from_format = 1"):
            return None
        from pfail.store.format1 import earlier_model

        def agrees(model: int, point: bytes) -> bool:
            if not self._may_call:  # nothing can be repeated, and calls in doubt are not reused
                return False
            try:
                is_same = not repeater.at(model, point).has_changed
            except SolverError:
                if opened.on_failure == "stop":
                    raise
                is_same = False
            if not is_same:
                self.notes.append(
                    "A call that an earlier release stored for this model now has another answer, so none of them was "
                    "reused. They stay in the store."
                )
            return is_same

        return earlier_model(self.store, opened, agrees)

    @contextlib.contextmanager
    def following(self, listener: events.Listener) -> Iterator[None]:
        before, self._watchers = self._watchers, (*self._watchers, listener)
        try:
            yield
        finally:
            self._watchers = before

    def listener(self, parent: str | None, is_anothers: bool = False, tracks: bool = True) -> events.Listener:
        """For one run. One that is part of a `parent` study or sweep is tracked by that.

        One that `is_anothers` is only borrowed from an earlier command, and leaves no trace.
        """
        listeners: list[events.Listener] = list(self._watchers)
        if self.tracker and tracks and parent is None and not is_anothers:
            listeners.append(RunListener(self.tracker))
        if self.store and not is_anothers:
            listeners.append(StatusWriter(self.store, parent))

        def emit(event: events.Event) -> None:
            for listener in listeners:
                listener(event)

        return emit
