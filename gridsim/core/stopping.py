"""Letting a search stop in the middle of a long evaluation."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


def checkpoint() -> None:
    """Long loops call this where it is safe to be stopped by an exception."""
    if check := _check.get():
        check()


@contextlib.contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)
