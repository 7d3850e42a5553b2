"""Compiling with numba, and deciding when a kernel may use every core."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numba

_all_cores = threading.Lock()
_local = threading.local()


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit``, cached on disk wherever there is a place to write."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # a read-only install with no home folder
            return numba.njit(nogil=True, **options)(function)

    return decorate


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keep this thread's kernels on one core, because other workers have the rest."""
    before = getattr(_local, "one_core", False)
    _local.one_core = True
    try:
        yield
    finally:
        _local.one_core = before


def on_free_cores(parallel: Callable[..., None], serial: Callable[..., None], *args: Any) -> None:
    """Run a kernel's parallel form, unless that would crowd the cores or be unsafe.

    Some of numba's threading layers abort when two threads enter them, and others after a fork.
    """
    if getattr(_local, "one_core", False) or not _all_cores.acquire(blocking=False):
        serial(*args)
        return
    try:
        parallel(numba.get_num_threads(), *args)
    finally:
        _all_cores.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _all_cores.acquire(blocking=False))
