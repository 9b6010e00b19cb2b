"""What a run has worked out, kept so that taking it up again costs no fitting and gives the same points."""

from collections.abc import Callable

from pfail.common.types import Arrays
from pfail.store.tables import Store


class Journal:
    def __init__(self, store: Store | None, run: str) -> None:
        self._store, self._run = store, run
        self._unstored: dict[str, Arrays] = {}

    def recall(self, key: str) -> Arrays | None:
        return self._store.read_journal(self._run, key) if self._store else self._unstored.get(key)

    def remember(self, key: str, make: Callable[[], Arrays]) -> Arrays:
        """What it holds under `key`, made and written first if need be."""
        known = self.recall(key)
        if known is None:
            known = make()
            if self._store:
                self._store.write_journal(self._run, key, known)
            else:
                self._unstored[key] = known
        return known
