"""The cells of a file of measurements, read in pieces so that a large one stays cheap."""

import codecs
import contextlib
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from gridsim.core.arrays import Floats, Ints
from gridsim.core.errors import InputError
from gridsim.io.measured.options import SeriesOptions
from gridsim.io.measured.outline import Outline, is_date, is_number, outline_of, sampled
from gridsim.io.tables.cells import Cells
from gridsim.io.tables.reading import MAX_ROWS, Rows, Table, filled, head, is_workbook
from gridsim.io.tables.sheets import read_sheet
from gridsim.io.tables.text import check_readable, read_text

_PIECE_CELLS, _HEAD_LINES, _LINE_CHARACTERS = 250_000, 200, 1_000_000
_SPARE_COLUMNS = 12  # for the commas in a footer
_DIGITS = bytes.maketrans(b"123456789E", b"000000000e")
_NO_VALUE = re.compile(r"[-?*x]*|n[/.]?[ae]\.?|nan|null|none|missing|#n/a", re.IGNORECASE)


class Texts(NamedTuple):
    """A column as its different values, and which of them each row has."""

    codes: Ints
    values: list[str]

    def __call__(self, index: int) -> str:
        return self.values[self.codes[index]]


@attrs.define
class Scan:
    """``numbers`` is NaN where a cell is empty, says that it is missing, or is in ``problems``."""

    source: str
    outline: Outline
    preamble: list[str]
    rows: Ints
    texts: dict[int, Texts]
    numbers: dict[int, Floats]
    problems: dict[int, dict[int, str]]  # by column and index


def scan(path: Path, options: SeriesOptions) -> Scan:
    if is_workbook(path):
        sheet, cells = read_sheet(path, options.sheet, "timeseries")
        source, rows = f"{path.name}, sheet {sheet}", filled(enumerate(cells, 1))
        outline = outline_of(rows[:_HEAD_LINES], source, options)
        preamble = [
            ",".join(str(c) for c in row if c is not None)
            for n, row in rows
            if n < outline.header_row
        ]
        body = {n - outline.first_row: row for n, row in rows if n >= outline.first_row}
        frame = pd.DataFrame(list(body.values()), list(body), dtype=object)
        frame = frame.reindex(columns=range(max(frame.shape[1], len(outline.names))))
        numbers = _numbers_of(source, outline, rows[:_HEAD_LINES], None, options)
        return _gathered(source, outline, preamble, [frame], len(frame), numbers)
    with _opened(path, options.encoding) as (stream, lines, has_long_numbers):
        text = "".join(stream.readline(_LINE_CHARACTERS) for _ in range(_HEAD_LINES))
        delimiter = _delimiter(text, options)
        outline = outline_of(rows := head(text, delimiter), path.name, options)
        if (
            delimiter == ","
            and outline.kind == "bare"
            and not outline.header_row
            and len(outline.names) == 2
            and not options.decimal
            and "." not in text
        ):
            raise InputError(
                f'{path.name}: could be two columns or decimal commas; set decimal = "," or "."'
            )
        numbers = _numbers_of(path.name, outline, rows, delimiter, options)
        stream.seek(0)
        preamble = [stream.readline().strip() for _ in range(outline.first_row - 1)]
        width = max(len(row) for _, row in rows) + _SPARE_COLUMNS
        as_text: Iterable[int] = [*outline.clock, *outline.keys, outline.unit_column or width - 1]
        if not numbers.decimal and delimiter != ",":  # each cell must show what its marks mean
            as_text = range(width)
        try:
            pieces = pd.read_csv(
                stream,
                sep=delimiter,
                header=None,
                names=range(width),
                dtype=dict.fromkeys(as_text, object),
                decimal=numbers.decimal or ".",
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
                float_precision="round_trip" if has_long_numbers else "high",
                chunksize=max(_PIECE_CELLS // width, 2000),
                low_memory=False,
            )
            return _gathered(
                path.name, outline, preamble[: outline.header_row - 1], pieces, lines, numbers
            )
        except pd.errors.ParserError as error:
            found = re.search(r"(line|row) (\d+)", str(error))
            row = (
                f", row {int(found[2]) + outline.first_row - (found[1] == 'line')}" if found else ""
            )
            raise InputError(
                f"{path.name}{row}: has a quote that is not closed, or more cells than the header"
            ) from None


@contextlib.contextmanager
def _opened(path: Path, encoding: str | None) -> Iterator[tuple[IO[str], int, bool]]:
    """The text, its lines at most, and whether a number needs the slow, exact conversion."""
    check_readable(path)
    with path.open("rb") as file:
        data: IO[bytes] = file
        if encoding or not (found := _survey(file)):
            found = _survey(data := io.BytesIO(read_text(path, encoding).encode()))
        assert found
        if found[0] > MAX_ROWS + 1:
            raise InputError(f"{path.name}: has over {MAX_ROWS:,} rows; split it")
        data.seek(0)
        yield io.TextIOWrapper(data, "utf-8-sig"), *found


def _survey(data: IO[bytes]) -> tuple[int, bool] | None:
    """None unless it is UTF-8."""
    decoder, feeds, returns, is_long = codecs.getincrementaldecoder("utf-8")(), 0, 0, False
    while block := data.read(1 << 20) + data.readline(1 << 20):
        try:
            if not block.isascii():
                decoder.decode(block)
        except UnicodeDecodeError:
            return None
        if b"\0" in block:
            return None
        feeds += block.count(b"\n")
        returns += b"\r" in block and block.count(b"\r") - block.count(b"\r\n")
        digits = b"" if is_long else block.translate(_DIGITS, b".")
        is_long = is_long or b"0" * 16 in digits or (b"e" in digits and b"0e-" in digits)
    return feeds + returns + 1, is_long


def _delimiter(text: str, options: SeriesOptions) -> str:
    def is_value(cell: str) -> bool:
        return is_number(cell.strip(' "')) or is_date(cell.strip(' "'))

    def merit(mark: str) -> int:
        cells = [c for row in sampled(head(text, mark)) for c in row[:12] if c is not None]
        pieces = (re.split(r"[;\t|]", c) for c in cells)
        joined = sum(len(each) > 1 and any(map(is_value, each)) for each in pieces)
        return sum(map(is_value, cells)) - 3 * joined

    best = max([mark for mark in ";\t|" if mark in text] + [","], key=merit)
    is_one_column = options.decimal == "," or "," not in text.lstrip().partition("\n")[0]
    lines = text[:10_000].splitlines()[1:-1]
    return (
        ";"
        if best == ","
        and is_one_column
        and all(re.fullmatch(r"[-\d.]*,?\d*", line) for line in lines)
        and lines
        else best
    )


def _numbers_of(
    source: str, outline: Outline, rows: Rows, delimiter: str | None, options: SeriesOptions
) -> Cells:
    """A reader of single cells, with the decimal mark that the first rows show."""
    body = [(number, row) for number, row in rows if number >= outline.first_row]
    wanted = [n for n in range(min(len(outline.names), 40)) if n not in outline.clock]
    table = Table(
        source=source,
        header_row=outline.header_row,
        row_numbers=[number for number, _ in body],
        columns={str(n): [row[n] if n < len(row) else None for _, row in body] for n in wanted},
        delimiter=delimiter,
    )
    return Cells(table, table.columns, options.decimal)


def _gathered(
    source: str,
    outline: Outline,
    preamble: list[str],
    pieces: Iterable[pd.DataFrame],
    most: int,
    cells: Cells,
) -> Scan:
    width, count = len(outline.names), 0
    wanted = [n for n in range(width) if n not in outline.clock]
    numbers, rows = np.empty((len(wanted), most)), np.empty(most, np.int64)
    as_text = {*outline.clock, *outline.keys, outline.unit_column} - {None}
    codes = {column: np.empty(most, np.int64) for column in as_text}
    known: dict[Any, dict[str, int]] = {column: {} for column in as_text}
    problems: dict[int, dict[int, str]] = defaultdict(dict)
    for piece in pieces:
        piece = _without_blanks(piece)
        here = slice(count, count + len(piece))
        rows[here] = piece.index + outline.first_row
        is_plain = np.array([kind.kind in "fi" for kind in piece.dtypes])[wanted]
        numbers[is_plain, here] = piece[np.compress(is_plain, wanted)].to_numpy(float).T
        for place in np.flatnonzero(~is_plain):
            numbers[place, here], found = _converted(piece[wanted[place]], cells)
            problems[wanted[place]] |= {count + index: text for index, text in found.items()}
        for column in as_text:
            own, values = pd.factorize(piece[column].to_numpy(object, na_value=""))
            seen = known[column]
            codes[column][here] = np.array(
                [seen.setdefault(str(v).strip(), len(seen)) for v in values], int
            )[own]
        extra = piece.iloc[:, width:]
        for index in np.flatnonzero(extra.notna().to_numpy().any(axis=1))[:200]:
            if stray := "".join(str(cell).strip() for cell in extra.iloc[index].dropna()[:1]):
                problems[width][count + index] = stray
        count += len(piece)
    return Scan(
        source,
        outline,
        preamble,
        rows[:count],
        {column: Texts(codes[column][:count], list(known[column])) for column in as_text},  # type: ignore[misc]
        dict(zip(wanted, numbers[:, :count], strict=True)),
        problems,
    )


def _without_blanks(piece: pd.DataFrame) -> pd.DataFrame:
    """And without comments. Only a row whose second cell is empty can be either."""
    doubtful = piece[piece.iloc[:, min(1, piece.shape[1] - 1)].isna().to_numpy()]
    if doubtful.empty:
        return piece
    first = doubtful[0].astype(str).str.strip()
    is_blank = doubtful[0].isna() | first.isin(["", "\x1a"]) | first.str.startswith("# ")
    return piece.drop(doubtful.index[is_blank & doubtful.iloc[:, 1:].isna().all(axis=1)])


def _converted(column: pd.Series, cells: Cells) -> tuple[Floats, dict[int, str]]:
    codes, values = pd.factorize(column)
    numbers, messages = np.full(len(values) + 1, np.nan), {}
    for code, value in enumerate(values):
        try:
            if not _NO_VALUE.fullmatch(str(value).strip()):
                numbers[code] = cells.number(value.strip() if isinstance(value, str) else value)
        except ValueError as error:
            messages[code] = str(error)
    bad = np.flatnonzero(np.isin(codes, list(messages)))[:200].tolist()
    return numbers[codes], {index: messages[codes[index]] for index in bad}
