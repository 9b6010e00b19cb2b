"""What one command holds open: the store, the workers and the tracker."""

import contextlib
import contextvars
import copy
import os
from collections.abc import Iterator
from typing import Any, Self

from pfail.core.errors import Remark, SolverError
from pfail.core.identity.dependencies import VALUE, described, split
from pfail.core.problem import Problem
from pfail.core.scope import Scope
from pfail.core.types import Array
from pfail.pipeline import events
from pfail.pipeline.executor import Executor
from pfail.pipeline.repeat import is_the_same, repeat
from pfail.pipeline.status import StatusWriter
from pfail.pipeline.store.model import StoredModel, ignoring
from pfail.pipeline.store.tables import Store
from pfail.pipeline.tracking.listener import RunListener
from pfail.pipeline.tracking.tracker import Tracker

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
    ) -> None:
        self._watchers = _watchers.get()
        self.notes: list[str] = []
        self._models: dict[str, StoredModel] = {}
        with contextlib.ExitStack() as opened:
            self.executor = Executor(problem, workers, watched=store is not None, by_hand=by_hand)
            opened.callback(self.executor.close)
            self.store = None if store is None else opened.enter_context(Store(store))
            self.tracker = Tracker.choose(tracking, self.store, problem.name)
            self.coarse: Session | None = None
            if problem.coarse:
                self.coarse = copy.copy(self)
                self.coarse._models, self.coarse.executor = {}, Executor(problem.coarse, workers, store is not None)
                opened.callback(self.coarse.executor.close)
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._opened:
            self.executor.close()
            if self.coarse:
                self.coarse.executor.close()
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
        twin = copy.copy(self)
        twin.executor, twin._watchers = self.executor.one_at_a_time(), ()
        twin.coarse = self.coarse and self.coarse.one_at_a_time()
        return twin

    def opened(self, problem: Problem) -> Problem:
        """The problem with this session's solver, and with its capacity read afresh."""
        opened = problem.with_sides(self.executor.model, problem.capacity.for_run(Scope()))
        return opened.with_coarse(self.coarse.opened(problem.coarse)) if self.coarse and problem.coarse else opened

    def model_of(self, opened: Problem) -> StoredModel | None:
        if self.store is None:
            return None
        if (key := opened.model_key("")) not in self._models:
            model = self._models[key] = StoredModel(self.store, opened, lambda: self._from_format_1(opened))
            if model.superseded and split(name := model.superseded[0])[0] == VALUE:
                self.notes.append(
                    f"The stored calls were not reused, since {described(name)} has changed. "
                    f"If it does not affect the answers, add {ignoring(name)} to the problem."
                )
        return self._models[key]

    def cautions(self, opened: Problem) -> list[str]:
        """Warnings about the problem and its model, which stand in every result."""
        model = self.model_of(opened)
        return [*opened.notes, *opened.solver.cautions(), *filter(None, [model.dispute if model else ""])]

    def _from_format_1(self, opened: Problem) -> int | None:
        assert self.store is not None
        is_of_this_release = opened.solver.gives_all or opened.derived.texts.keys() & opened.solver_reads
        if is_of_this_release or not self.store.database.rows("SELECT 1 FROM upgrades"):
            return None
        from pfail.pipeline.store.format1 import earlier_model

        def agrees(point: bytes, stored: Array) -> bool:
            if self.executor.is_by_hand:  # nothing can be repeated, and calls in doubt are not reused
                return False
            try:
                is_same = is_the_same(stored, repeat(opened, self.executor, point)[0])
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

    def listener(self, parent: str | None, tracks: bool = True) -> events.Listener:
        """For one run. One that is part of a `parent` study or sweep is tracked by that."""
        listeners: list[events.Listener] = [
            *self._watchers,
            *([RunListener(self.tracker)] if self.tracker and tracks and parent is None else []),
        ]
        listeners += [StatusWriter(self.store, parent)] if self.store else []

        def emit(event: events.Event) -> None:
            for listener in listeners:
                listener(event)

        return emit
