"""The report: one page that needs nothing else, with the answer first."""

import base64
import html
import io
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, cast

import pandas as pd

from gridsim.arrays.upgrading import units_of
from gridsim.core.display import html_rows, readable, summary_rows
from gridsim.core.errors import InputError, import_extra
from gridsim.core.files import check_free, write_atomically
from gridsim.core.version import __version__
from gridsim.evaluation.description import describe
from gridsim.evaluation.evaluator import Evaluator, evaluator_of, problem_of
from gridsim.model.planning import Sampling
from gridsim.model.study import Study
from gridsim.planning.comparison import Comparison, headline_table
from gridsim.planning.result import SearchResult
from gridsim.report import plot, tables
from gridsim.report.experiment_plots import VIEWS
from gridsim.simulation.result import Reliability, detail_of, simulation_of

_MOST_ROWS = 200
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d1d1d; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
.answer { font-size: 1.2rem; background: #eef5fa; border-left: 4px solid #0072b2; padding: 1rem }
.quiet { color: #555; font-size: .9rem } .table { overflow-x: auto }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .55rem; text-align: right; border-bottom: 1px solid #e5e5e5;
  white-space: nowrap } th { white-space: normal; overflow-wrap: normal }
td:first-child, th:first-child, .facts td { text-align: left } .facts td { white-space: normal }
figure { margin: 1.5rem 0; break-inside: avoid } figcaption { font-weight: 600 } img { width: 100% }
"""
_POWER_FLOWS = {
    "dc": "The power flow is a balanced DC model: it has no losses and no voltages.",
    "ac": "The power flow is a balanced AC model, with losses and voltages.",
}
_ERRORS = (
    "A figure after ± is one standard error of the sampling. Bars and bands are 95 % intervals, "
    "or percentiles in a comparison. None of them covers errors in the data."
)
_HEADINGS = {
    "saifi": "SAIFI",
    "saidi_h": "SAIDI, h",
    "ens_kwh": "not supplied, kWh",
    "ens_kwh_per_year": "not supplied, kWh a year",
    "loss_of_load_h": "loss of load, h",
    "cost_per_h": "cost, $/h",
    "saving_per_h": "saving, $/h",
    "rate_per_year": "interruptions a year",
    "duration_h": "duration, h",
    "unavailability_h_per_year": "without supply, h a year",
    "available_kw": "available, kW",
    "used_kw": "used, kW",
    "demand_kw": "drawn, kW",
    "curtailed_kw": "curtailed, kW",
}


def write_report(
    study: Study,
    result: SearchResult | Reliability | Comparison,
    path: str | os.PathLike[str],
    *,
    baseline: Reliability | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a self-contained HTML page about a result. ``baseline`` is a reliability to compare."""
    check_free([Path(path)], overwrite)
    write_atomically(Path(path), render(study, result, baseline))
    return Path(path)


def render(
    study: Study,
    result: SearchResult | Reliability | Comparison,
    baseline: Reliability | None = None,
) -> str:
    match result:
        case SearchResult():
            title, body = "What to build", _search(study, result)
        case Reliability():
            title, body = "Reliability", _reliability(study, result, baseline)
        case Comparison():
            title, body = "DE against HCDE", _comparison(result)
        case _:
            raise InputError("result: give the result of a search, a reliability study or compare")
    description, name = describe(study), html.escape(study.name)
    seed = "" if result.seed is None else f", seed {result.seed}"
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{title}: {name}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{title}</h1>{_quiet(study.name)}",
        *body,
        "<h2>The study and its assumptions</h2>",
        _facts(summary_rows(description)),
        _bullets([*description.notes, _POWER_FLOWS[study.power_flow], _ERRORS]),
        _facts(
            [
                ("Economics", study.economics),
                ("Weather", study.weather),
                *list(study.technologies.items())[:20],
            ]
        ),
        _quiet(f"Made by gridsim {__version__}{seed}.") + "</body></html>",
    ]
    return "\n".join(parts)


def _search(study: Study, result: SearchResult) -> Iterator[str]:
    plan, fresh = result.plan, result.validation
    built = ", ".join(f"{plan.total(t):,} of {t}" for t in study.candidates if plan.total(t))
    answer = (
        f"Build these units: {built}. They cost ${result.investment:,.0f}."
        if plan
        else "Build nothing."
    )
    if fresh and plan:
        answer += (
            f" The expected global cost goes from {fresh.baseline_ecg_per_h} to {fresh.ecg_per_h} "
            f"$/h, a saving of {fresh.saving_per_h} $/h with the investment paid for."
        )
    else:
        answer += f" The expected global cost is {(fresh or result).ecg_per_h} $/h."
    yield from (_answer(answer), _facts(summary_rows(result)), _bullets(result.notes))
    sampling = cast(Sampling, (fresh or result).sampling)
    evaluator = Evaluator(study, sampling=sampling, snapshots=result.snapshots, seed=result.seed)
    evaluator = evaluator_of(
        problem_of(evaluator).fresh(
            units_of(study, plan), min(fresh.snapshots, 20_000) if fresh else None
        )
    )
    evaluation = evaluator.evaluate(plan)
    yield "<h2>Pictures</h2>"
    yield _quiet(
        f"From here on, costs and loadings are from {evaluator.snapshots:,} fresh snapshots."
    )
    yield _figure("Where to build", plot.network, study, plan, loading=evaluation, height=5.2)
    if units_of(study, plan):
        yield _figure("How much to build", plot.capacity, study, plan)
    yield _figure(
        "What the cost is made of",
        plot.cost_parts,
        evaluation,
        evaluator.evaluate() if plan else None,
    )
    yield _figure("How bad an hour can be", plot.cost_distribution, evaluator, plan)
    yield _figure("How the search went", plot.convergence, result)
    yield _table("Units to build", tables.plan_by_node(study, plan))
    yield _table("Upgrades", tables.upgrades(study, plan))
    yield _table(tables.LIMITS, result.limits)
    yield _table("Technologies", evaluation.technologies)
    yield _table(tables.CURTAILMENT, evaluation.curtailment)


def _reliability(study: Study, result: Reliability, baseline: Reliability | None) -> Iterator[str]:
    answer = (
        f"The average customer loses supply {result.saifi} times a year, for {result.saidi_h} "
        "hours in all."
    )
    if baseline:
        answer += f" The plan changes that by {result.difference(baseline).saidi_h} hours a year."
    effort = (
        f"From {result.years:,} simulated years." if result.years else "By the analytic method."
    )
    yield from (_answer(answer), _table("", tables.indices(result, baseline)))
    yield _facts(detail_of(result))
    yield from (_bullets([effort, *result.notes]), "<h2>Pictures</h2>")
    yield _figure(
        "Who is without supply", plot.network, study, result.plan, reliability=result, height=5.2
    )
    if len(result.components):
        yield _figure("What causes it", plot.contributions, result)
    if result.years:
        yield _figure("How bad a year can be", plot.saidi_by_year, result, baseline)
        if simulation_of(result) and result.ens_kwh_per_year.mean:
            yield _figure("The worst outage of the worst year", plot.outage, result)
        yield _table("Over the years", tables.bad_years(result))
    yield _table("Units built", tables.plan_by_node(study, result.plan))
    yield _table("Upgrades", tables.upgrades(study, result.plan))
    yield _table("Loads, worst first", tables.worst_loads(result))
    yield _table("Components, by what they add", result.components)


def _comparison(result: Comparison) -> Iterator[str]:
    yield from (_answer(" ".join(result.notes[::-1])), _table("", headline_table(result)))
    yield _quiet(f"{len(result.runs) // len(result.table)} runs of each setting.")
    yield "<h2>Pictures</h2>"
    for view, (caption, _) in VIEWS.items():
        yield _figure(caption, plot.experiment, result, view)


def _answer(text: str) -> str:
    return f'<p class="answer">{html.escape(text)}</p>'


def _quiet(text: str) -> str:
    return f'<p class="quiet">{html.escape(text)}</p>'


def _facts(rows: Any) -> str:
    return f'<div class="facts">{html_rows(rows)}</div>'


def _bullets(lines: Iterable[str]) -> str:
    items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
    return f"<ul>{items}</ul>" if items else ""


def _table(title: str, frame: pd.DataFrame | None) -> str:
    if frame is None or frame.empty:
        return ""
    if len(frame) > _MOST_ROWS:
        title += f" (the first {_MOST_ROWS} of {len(frame):,})"
    cells = (
        readable(frame.head(_MOST_ROWS)).rename(columns=_HEADINGS).to_html(index=False, border=0)
    )
    return (f"<h2>{html.escape(title)}</h2>" if title else "") + f'<div class="table">{cells}</div>'


def png(draw: Callable[..., Any], *args: Any, height: float = 3.8, **options: Any) -> bytes:
    figure = import_extra("matplotlib.figure", "plot").Figure((9, height), layout="constrained")
    draw(*args, **options, ax=figure.subplots())
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return image.getvalue()


def _figure(caption: str, draw: Callable[..., Any], *args: Any, **options: Any) -> str:
    data = base64.b64encode(png(draw, *args, **options)).decode()
    return (
        f"<figure><figcaption>{caption}</figcaption>"
        f'<img alt="{caption}" src="data:image/png;base64,{data}"></figure>'
    )
