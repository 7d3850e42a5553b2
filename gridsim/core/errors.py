"""What gridsim raises and warns, and how it words it."""

import difflib
import importlib
import warnings
from collections.abc import Iterable
from typing import Any

import attrs

MOST_FAULTS_PRINTED = 200


@attrs.frozen
class Fault:
    """One thing wrong with the input: where it is, and what to do about it."""

    where: tuple[str | int, ...]
    message: str

    def inside(self, *where: str | int) -> "Fault":
        return Fault((*where, *self.where), self.message)

    def __str__(self) -> str:
        place = "".join(f"[{p}]" if isinstance(p, int) else f", {p}" for p in self.where)
        return f"{place.removeprefix(', ')}: {self.message}" if place else self.message


def fault(field: str, message: str) -> Fault:
    return Fault((field,), message)


class InputError(ValueError):
    """Bad input. The message lists every fault found; ``faults`` holds them one by one."""

    def __init__(self, faults: str | Iterable[Fault]) -> None:
        self.faults = (Fault((), faults),) if isinstance(faults, str) else tuple(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return str(self.faults[0])
        lines = [f"  - {each}" for each in self.faults[:MOST_FAULTS_PRINTED]]
        if len(self.faults) > len(lines):
            lines.append(f"  and {len(self.faults) - len(lines):,} more")
        return "\n".join([f"{len(self.faults):,} faults:", *lines])


class SolverError(RuntimeError):
    """A solver failed, so there is no number to give."""


class StudyWarning(UserWarning):
    """Something was assumed, or a result needs care."""


def warn(message: str) -> None:
    warnings.warn(message, StudyWarning, stacklevel=3)


def refuse(faults: Iterable[Fault]) -> None:
    """Raise one error for all these faults, if there are any."""
    if found := list(faults):
        raise InputError(found)


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that a name is unknown, with the likely spelling or else the choices."""
    choices = {choice.casefold(): choice for choice in known}
    if close := difflib.get_close_matches(str(name).casefold(), choices, n=1):
        return f"unknown {kind} {name!r}; did you mean {choices[close[0]]!r}?"
    if not choices:
        return f"unknown {kind} {name!r}; none is defined"
    return f"unknown {kind} {name!r}; use one of {listing(choices.values(), most=12)}"


def listing(names: Iterable[object], most: int = 6) -> str:
    """The first few of these names, for a message."""
    names = list(names)
    shown = ", ".join(map(str, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, which did not import ({error}). "
            f'In your copy of the gridsim repository, run: pip install ".[{extra}]"'
        ) from error
