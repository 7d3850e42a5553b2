"""Numbers, truth values and names from the cells of a table."""

import contextlib
import datetime
import functools
import re
import typing
from collections.abc import Iterable
from typing import Any, Literal

from gridsim.core.checks import alternatives
from gridsim.core.errors import Fault, InputError
from gridsim.io.tables.reading import Table
from gridsim.model.names import Name

_TRUTH = dict.fromkeys(("true", "yes", "y", "1", "1.0", "wahr", "vrai"), True) | dict.fromkeys(
    ("false", "no", "n", "0", "0.0", "falsch", "faux"), False
)
_GROUPING = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}
# What a spreadsheet would run as a formula, or turn into a date or another number.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|ember|ober)?"
_FRAGILE = re.compile(
    r"""[-=+@'#"\t]|0\d+$|\d{12,}$|\d+[-/.:,eE][-+\d/.:]+$"""
    r"""|[$€£(]?[\d.,]+ ?(%|\)|[ap]m)$|[$€£][\d.,]+$"""
    rf"|(true|false)$|\d+ \d+/\d+$|{_MONTH}[-/ ]?\d+$|\d+[-/ ]?{_MONTH}([-/ ]?\d+)?$",
    re.IGNORECASE,
)


def protect(text: str) -> str:
    """Mark text with a leading apostrophe if a spreadsheet would change it."""
    return f"'{text}" if _FRAGILE.match(text) else text


def as_text(cell: Any, table: Table) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        raise ValueError(f"the spreadsheet made this a date ({cell}); format the column as text")
    return unprotected(str(cell)) if table.delimiter else str(cell)


def unprotected(text: str) -> str:
    return text[1:] if text.startswith("'") and _FRAGILE.match(text[1:]) else text


def _tidy(text: str) -> str:
    return _GROUPING.sub("", text.replace("\u2212", "-")).removesuffix("%").strip()


@functools.cache
def base_type(hint: Any) -> Any:
    first = alternatives(hint)[0]
    return typing.get_args(first)[0] if typing.get_origin(first) is typing.Annotated else first


class Cells:
    """Reads one table's cells. Its numeric columns settle whether a comma is a decimal mark."""

    def __init__(self, table: Table, numeric: Iterable[str], decimal: str | None) -> None:
        self.table = table
        self.decimal = decimal or self._evident_mark(numeric)

    def _evident_mark(self, numeric: Iterable[str]) -> str | None:
        evidence: dict[str, tuple[int, str]] = {}
        for column in numeric:
            for index, cell in enumerate(self.table.columns[column]):
                if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in evidence)):
                    marks = [m for m, pattern in _NUMBER.items() if pattern.fullmatch(_tidy(cell))]
                    if len(marks) == 1:
                        evidence.setdefault(marks[0], (index, cell))
        if len(evidence) == 2:
            (point_row, point), (comma_row, comma) = evidence["."], evidence[","]
            message = (
                f"{comma!r} has a decimal comma, but {point!r} in "
                f"{self.table.place(point_row)[1]} has a decimal point; use one of them throughout"
            )
            raise InputError([Fault(self.table.place(comma_row), message)])
        return next(iter(evidence), None)

    def number(self, cell: Any) -> float:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return cell
        text, mark = _tidy(str(cell)), self.decimal or "."
        plainly_a_point = self.table.delimiter == "," and "." in text
        if not self.decimal and _EITHER_WAY.fullmatch(text) and not plainly_a_point:
            raise ValueError(
                f"{cell!r} could be {text.replace(',', '.')} or {re.sub('[.,]', '', text)}; "
                'set decimal = "," or "." under [tables], or pass --decimal'
            )
        if not (_NUMBER[mark].fullmatch(text) and re.match(r"[-+.,]*\d", text)):
            raise ValueError(f"is {cell!r}; give a finite number, with no unit")
        value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
        return value / 100 if str(cell).endswith("%") else value

    def value(self, cell: Any, hint: Any) -> Any:
        """The cell as the value that a study file would hold for a field of this type."""
        kind = base_type(hint)
        if is_numeric(hint):
            return self.number(cell)
        if typing.get_origin(kind) is tuple:  # as in [0.95, 1.05], or 0,95; 1,05
            parts = re.split(r"\s*;\s*|,?\s+", str(cell).strip("[]() "))
            parts = parts[0].split(",") if len(parts) == 1 and "." in parts[0] else parts
            with contextlib.suppress(ValueError):
                return [float(part.replace(",", ".")) for part in parts]
            raise ValueError(f"is {cell!r}; give numbers with a space between, as in 0.95 1.05")
        if kind is bool:
            return _TRUTH.get(str(cell).casefold().replace(",", "."), cell)
        text = as_text(cell, self.table)
        if typing.get_origin(kind) is Literal:
            return text.casefold()
        if (
            Name in alternatives(hint)
            and self.table.delimiter
            and self.decimal != "."
            and text == cell
        ):
            return re.sub(r"^(\d+),0{1,2}$", r"\1", text)
        return text


@functools.cache
def is_numeric(hint: Any) -> bool:
    kind = base_type(hint)
    if typing.get_origin(kind) is Literal:
        kind = type(typing.get_args(kind)[0])
    return kind in (int, float)
