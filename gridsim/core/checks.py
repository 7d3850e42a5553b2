"""Validation that reads the rules from a class's annotations and reports every fault at once."""

import contextlib
import functools
import math
import numbers
import types
import typing
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Annotated, Any, Literal, Self

import attrs
import numpy as np

from gridsim.core.errors import Fault, InputError, fault, refuse, unknown
from gridsim.core.subclasses import subclass_faults


@attrs.frozen
class Bounds:
    """The values that a number may take."""

    low: float = -math.inf
    high: float = math.inf
    above: bool = False

    def problem(self, value: float) -> str | None:
        if not math.isfinite(value):
            return f"is {value}; give a finite number"
        if value < self.low or (self.above and value == self.low):
            return f"is {value:g}; it must be {'above' if self.above else 'at least'} {self.low:g}"
        if value > self.high:
            return f"is {value:,.10g}; it must be at most {self.high:,.10g}"
        return None


NonNegative = Annotated[float, Bounds(0)]
Positive = Annotated[float, Bounds(0, above=True)]
Fraction = Annotated[float, Bounds(0, 1)]
Count = Annotated[int, Bounds(0, 1e15)]
AtLeastOne = Annotated[int, Bounds(1)]

_collected: ContextVar[list[Fault] | None] = ContextVar("collected", default=None)


@contextlib.contextmanager
def collecting() -> Iterator[list[Fault]]:
    """Let faulty objects be built, so that a file reader can go on to find the other faults."""
    found: list[Fault] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


class Checked:
    """A base for attrs classes that check themselves when built."""

    __slots__ = ()

    def __attrs_post_init__(self) -> None:
        found = [
            fault(name, problem)
            for name, check in _checks(type(self))  # type: ignore[arg-type]
            if (problem := check(getattr(self, name)))
        ]
        found += subclass_faults(type(self))  # type: ignore[arg-type]
        collected = _collected.get()
        try:
            for each in self._faults():
                found.append(each)
        except (TypeError, ValueError, AttributeError):
            if not found and collected is None:  # else a bad field is the cause, and is reported
                raise
        if collected is None:
            refuse(each.inside(type(self).__name__) for each in found)
        else:
            collected.extend(found)

    def _faults(self) -> Iterator[Fault]:
        """Faults that involve more than one field."""
        return iter(())

    def _rivals(self) -> tuple[tuple[str, ...], ...]:
        """Groups of fields that are different ways to give one thing."""
        return ()

    def _rival_faults(self) -> Iterator[Fault]:
        for group in self._rivals():
            given = [name for name in group if getattr(self, name) is not None]
            if len(given) > 1:
                yield fault(given[1], f"is given as well as {given[0]}; keep one of them")

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed. A field given in another unit replaces the old one."""
        fields = attrs.fields_dict(type(self))  # type: ignore[arg-type]
        refuse(
            fault(type(self).__name__, unknown("field", name, fields))
            for name in changes
            if name not in fields
        )
        cleared = {
            name: None for group in self._rivals() if changes.keys() & group for name in group
        }
        return attrs.evolve(self, **cleared | changes)  # type: ignore[misc]


def rivals_of(instance: Checked, name: str) -> tuple[str, ...]:
    """This field, and the others that give the same thing."""
    groups = instance._rivals()  # noqa: SLF001  # the class is this module's own
    return next((group for group in groups if name in group), (name,))


def require(name: str, value: object, hint: Any) -> None:
    """Check one argument of a function by the same rules as a field."""
    if isinstance(hint, type) and hint.__module__ != "builtins" and not isinstance(value, hint):
        raise InputError(
            [fault(name, f"is a {type(value).__name__}; give a gridsim.{hint.__name__}")]
        )
    if problem := _check(hint)(value):
        raise InputError([fault(name, problem)])


@functools.cache
def field_types(cls: type) -> dict[str, Any]:
    """The annotation of each constructor argument."""
    try:
        hints = typing.get_type_hints(cls, include_extras=True)
    except NameError:  # a user's annotation names something that is local to a function
        hints = {}
    plain = {"float": float, "int": int, "bool": bool, "str": str}
    return {
        field.name: hints.get(field.name, plain.get(field.type, Any))
        if isinstance(field.type, str)
        else field.type or Any
        for field in attrs.fields(cls)
        if field.init
    }


@functools.cache
def alternatives(hint: Any) -> tuple[Any, ...]:
    """The members of a union, or the one type."""
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    return typing.get_args(hint) if is_union else (hint,)


_Check = Callable[[Any], str | None]


@functools.cache
def _checks(cls: type) -> list[tuple[str, _Check]]:
    return [(name, _check(hint)) for name, hint in field_types(cls).items()]


def _check(hint: Any) -> _Check:
    if len(options := alternatives(hint)) > 1:
        checks = [_check(option) for option in options if option is not types.NoneType]
        optional = len(checks) < len(options)

        def check_union(value: Any) -> str | None:
            if value is None and optional:
                return None
            problem = checks[0](value)
            return problem if problem and all(check(value) for check in checks[1:]) else None

        return check_union
    bounds = Bounds()
    if typing.get_origin(hint) is Annotated:
        hint, *marks = typing.get_args(hint)
        bounds = next((mark for mark in marks if isinstance(mark, Bounds)), bounds)
    if hint in (float, int):
        return functools.partial(_number_problem, bounds, hint is int)
    if typing.get_origin(hint) is Literal:
        choices = typing.get_args(hint)
        return lambda v: None if v in choices else unknown("value", v, map(str, choices))
    if hint is bool:
        return lambda v: None if isinstance(v, bool | np.bool_) else f"is {v!r}; give true or false"
    if hint is str or (isinstance(hint, type) and issubclass(hint, Checked)):
        kind = "text" if hint is str else f"a {hint.__name__}"
        return lambda v: None if isinstance(v, hint) else f"is {v!r}; give {kind}"
    return lambda value: None


def _number_problem(bounds: Bounds, whole: bool, value: Any) -> str | None:
    if isinstance(value, bool) or not isinstance(
        value, numbers.Integral if whole else numbers.Real
    ):
        return f"is {value!r}; give a {'whole ' if whole else ''}number"
    return bounds.problem(float(value))
