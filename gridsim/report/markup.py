"""The pieces of a report, as HTML."""

import base64
import html
import io
import re
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from gridsim.core.display import html_rows, readable
from gridsim.core.errors import import_extra
from gridsim.report.tables import HEADINGS

_MOST_ROWS = 200
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d1d1d; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
.answer { font-size: 1.2rem; background: #eef5fa; border-left: 4px solid #0072b2; padding: 1rem }
.quiet { color: #555; font-size: .9rem } .table { overflow-x: auto }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .55rem; text-align: right; border-bottom: 1px solid #e5e5e5;
  white-space: nowrap } th { white-space: normal; overflow-wrap: normal }
td:first-child, th:first-child, .facts td { text-align: left } .facts td { white-space: normal }
.words td { text-align: left; white-space: normal } .words th { text-align: left }
.words table { width: 100%; table-layout: fixed } .words td:last-child { overflow-wrap: normal }
mark { background: #fde9b8; padding: 0 .3rem } h3 { margin: 1.4rem 0 .2rem; font-size: 1rem }
.answer.doubt { background: #fdf1e7; border-color: #d55e00 }
.facts table { font-size: .95rem; margin: 1rem 0 } .facts th { white-space: pre }
figure { margin: 1.5rem 0; break-inside: avoid } figcaption { font-weight: 600 } img { width: 100% }
"""


def answer(text: str, is_doubt: bool = False) -> str:
    return f'<p class="answer{" doubt" * is_doubt}">{html.escape(text)}</p>'


def quiet(text: str) -> str:
    return f'<p class="quiet">{html.escape(text)}</p>'


def facts(rows: Any) -> str:
    return f'<div class="facts">{html_rows(rows)}</div>'


def bullets(lines: Iterable[str]) -> str:
    items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
    return f"<ul>{items}</ul>" if items else ""


def table(title: str, frame: pd.DataFrame | None) -> str:
    if frame is None or frame.empty:
        return ""
    if len(frame) > _MOST_ROWS:
        title += f" (the first {_MOST_ROWS} of {len(frame):,})"
    cells = readable(frame.head(_MOST_ROWS)).rename(columns=HEADINGS).to_html(index=False, border=0)
    return (f"<h2>{html.escape(title)}</h2>" if title else "") + f'<div class="table">{cells}</div>'


def words(title: str, frame: pd.DataFrame) -> str:
    """A table of text, in which what is assumed stands out."""
    if frame.empty:
        return ""
    cells = frame.to_html(index=False, border=0, header=False)
    cells = re.sub(r"<td>(assumed[^<]*)</td>", r"<td><mark>\1</mark></td>", cells)
    widths = (15, 85) if frame.shape[1] == 2 else (42, 40, 18)
    columns = "".join(f'<col style="width:{width}%">' for width in widths)
    cells = cells.replace("<tbody>", f"{columns}<tbody>")
    return f'<h3>{html.escape(title)}</h3><div class="words">{cells}</div>'


def png(draw: Callable[..., Any], *args: Any, height: float = 3.8, **options: Any) -> bytes:
    figure = import_extra("matplotlib.figure", "plot").Figure((9, height), layout="constrained")
    draw(*args, **options, ax=figure.subplots())
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return image.getvalue()


def figure(caption: str, draw: Callable[..., Any], *args: Any, **options: Any) -> str:
    data = base64.b64encode(png(draw, *args, **options)).decode()
    return (
        f"<figure><figcaption>{caption}</figcaption>"
        f'<img alt="{caption}" src="data:image/png;base64,{data}"></figure>'
    )
