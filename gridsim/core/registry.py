"""Knowing users' subclasses by name."""

from typing import Any


def register(classes: dict[str, Any], cls: type) -> None:
    """The newest class of a name wins, but not the empty shell that unpickling makes of it."""
    is_shell = not any(callable(value) or name[:2] != "__" for name, value in vars(cls).items())
    if not (is_shell and cls.__name__ in classes):
        classes[cls.__name__] = cls
