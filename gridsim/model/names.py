"""Names are text, whatever a file or a script held."""

import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated, Any

Name = Annotated[str, "name"]


def as_name(value: Any) -> str:
    """``1``, ``1.0``, ``"1"`` and ``"1.0"`` are one name, since spreadsheets mix them up."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real) or value != value:
        return value  # the field's check reports it
    text = unicodedata.normalize("NFC", " ".join(str(value).split()))
    whole = "." in text and re.fullmatch(r"(\d+)\.0+", text)
    return whole[1] if whole else text


def optional_name(value: Any) -> str | None:
    return None if value is None else as_name(value)


def unique_names(parts: Sequence[Any], defaults: Sequence[str]) -> tuple[str, ...]:
    """Each part's own name, or else its default, numbered where that is taken.

    Twins are numbered by their content, so that the order of rows does not change their draws.
    """
    names = [part.name for part in parts]
    taken = set(names)
    unnamed = defaultdict(list)
    for index, default in enumerate(defaults):
        if names[index] is None:
            unnamed[default].append(index)
    for default, twins in unnamed.items():
        if len(twins) > 1:
            twins.sort(key=lambda index: repr(parts[index]))
        number = 1
        for index in twins:
            while (name := default if number == 1 else f"{default}#{number}") in taken:
                number += 1
            names[index] = name
            taken.add(name)
    return tuple(names)
