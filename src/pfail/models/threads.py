"""Small matrices gain nothing from threads, and the solver needs the cores."""

import functools
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    return _libraries().limit(limits=1, user_api="blas")
