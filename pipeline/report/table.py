"""Error tables: one run beside its baselines, and many runs with the mean and SD over seeds."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, TypedDict

from pipeline import files
from pipeline.inputs.table import table_text
from pipeline.plan.read import flatten
from pipeline.record.folder import RunFolder

MEASURES = ("score_mse", "bridge_mse", "path_kl", "marginal_error", "ess", "log_density")
COSTS = ("acceptance", "effective_per_second", "seconds")
BASELINES = {
    "": "learned",
    "_twist": "twist alone",
    "_adjoint": "adjoint alone",
    "_blend": "start and guide",
    "_start": "untrained start",
    "_guide": "plain guide",
    "_zero": "zero score",
}
_DIGITS = {"log_likelihood": 7, "aic": 7}  # Only their differences mean anything.
_SEEDS = ("seed", "data.seed", "train.seed", "evaluate.seed")
_LAST = ("evaluate", "resources")  # No part of a run's identity, but they change its row.
Format = Literal["markdown", "csv", "latex"]


class Table(TypedDict):
    """The form in which MLflow shows a table."""

    columns: list[str]
    data: list[list[Any]]


def of_run(metrics: dict[str, float]) -> Table:
    if "log_likelihood" in metrics:
        return _estimates(metrics)
    columns = [measure for measure in (*MEASURES, "acceptance") if measure in metrics]
    rows = [
        [name, *(metrics.get(measure + suffix) for measure in columns)]
        for suffix, name in BASELINES.items()
        if any(measure + suffix in metrics for measure in columns)
    ]
    if "acceptance" in metrics:
        rows[0][0] = "sampled"
    return {"columns": ["score", *columns], "data": rows}


def _estimates(metrics: dict[str, float]) -> Table:
    """The fitted keys and the log-likelihood, to the digits that their errors leave them."""

    def row(key: str) -> list[str]:
        error = metrics.get(f"{key}_se")
        places = 1 - math.floor(math.log10(max(error, 1e-9 * abs(metrics[key])))) if error else 12
        cells = (metrics.get(key + suffix) for suffix in ("", "_se", "_low", "_high"))
        digits = 12 if error else 4
        return ["–" if cell is None else f"{round(cell, places):.{digits}g}" for cell in cells]

    keys = [key.removesuffix("_start") for key in metrics if re.fullmatch(r"fit\..*_start", key)]
    rows = [[key.removeprefix("fit."), *row(key)] for key in [*keys, "log_likelihood"]]
    return {"columns": ["", "estimate", "standard error", "95% from", "to"], "data": rows}


def of_runs(runs: Sequence[RunFolder], measures: Sequence[str] | None = None) -> Table:
    """A row for each job, told apart by the fewest keys; runs that differ only in seed share it."""
    jobs = [_without_seeds(run) for run in runs]
    keys = _telling(jobs)
    groups: dict[str, list[dict[str, float]]] = defaultdict(list)
    labels = {}
    for job, run in zip(jobs, runs, strict=True):
        label = [job.get(key) for key in keys]
        labels[str(label)] = label
        groups[str(label)] += [metrics] if (metrics := run.metrics()) else []
    wanted = measures or [m + s for m in MEASURES for s in ("", "_start", "_zero")] + [*COSTS]
    if not measures:
        fitted = {key for group in groups.values() for run in group for key in run}
        estimates = sorted(k[:-6] for k in fitted if re.fullmatch(r"fit\..*_start", k))
        wanted = ["log_likelihood", "aic", *estimates, *wanted]
    present = [m for m in wanted if any(m in run for group in groups.values() for run in group)]
    spread = [m for m in present if not m.endswith(("_start", "_zero"))]
    columns = [name for m in present for name in ([m, f"{m}_sd"] if m in spread else [m])]
    rows = []
    for name, group in groups.items():
        cells: dict[str, float | None] = {}
        for measure in present:
            values = [metrics[measure] for metrics in group if measure in metrics]
            cells[measure] = statistics.mean(values) if values else None
            cells[f"{measure}_sd"] = statistics.stdev(values) if len(values) > 1 else None
        rows.append([*labels[name], len(group), *(cells[column] for column in columns)])
    return {"columns": [*keys, "runs", *columns], "data": rows}


def _without_seeds(run: RunFolder) -> dict[str, Any]:
    keys = run.record()["identity"] | flatten(run.job().model_dump(include=set(_LAST)))
    return {key: value for key, value in keys.items() if key not in _SEEDS}


def _telling(jobs: list[dict[str, Any]]) -> list[str]:
    """Keys that tell the jobs apart, leaving out those that only follow from earlier ones."""
    first = ("method", "sde", "horizon", "end", "start", "steps")
    order = {section: place for place, section in enumerate(first)} | dict.fromkeys(_LAST, 10)
    keys = sorted(
        {k for job in jobs for k in job}, key=lambda k: (order.get(k.split(".")[0], 9), k)
    )
    keys.sort(key=lambda key: key not in ("method", "sde.name", "sde.factory"))

    def kinds(keys: list[str]) -> int:
        return len({str([job.get(key) for key in keys]) for job in jobs})

    chosen: list[str] = []
    for key in keys:
        if kinds([*chosen, key]) > kinds(chosen):
            chosen.append(key)
    return chosen


def render(table: Table, form: Format = "markdown") -> str:
    """Markdown and LaTeX show `mean ± SD` in one cell. Users' text stays text in every form."""
    if form == "csv":
        return table_text(table["columns"], table["data"], missing="")
    columns = table["columns"]
    labels = columns[: columns.index("runs")] if "runs" in columns else []
    measures = [name for name in columns[len(labels) :] if not name.endswith("_sd")]
    lines = [labels + measures]
    for row in table["data"]:
        cells = dict(zip(columns, row, strict=True))
        lines.append([_cell(cells[name], digits=15) for name in labels])
        lines[-1] += [_cell(cells[m], cells.get(f"{m}_sd"), _DIGITS.get(m, 3)) for m in measures]
    return _latex(lines) if form == "latex" else _markdown(lines)


def save(table: Table, folder: Path) -> None:
    files.write_json(folder / "table.json", table)
    files.write(folder / "table.csv", render(table, "csv"))
    files.write(folder / "table.md", render(table))


def rounded(table: Table) -> dict[str, Any]:
    """To six digits, for a viewer that would show them all."""
    return {**table, "data": [[_round(value, 6) for value in row] for row in table["data"]]}


def _cell(value: Any, sd: float | None = None, digits: int = 3) -> str:
    if not isinstance(value, float):
        return "–" if value is None else " ".join(str(value).split())
    return f"{_round(value, digits):.15g}" + ("" if sd is None else f" ± {_round(sd, 2):g}")


def _round(value: Any, digits: int) -> Any:
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def _markdown(lines: list[list[str]]) -> str:
    lines = [[re.sub(r"([\\|<>\[\]*`&])", r"\\\1", cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def _latex(lines: list[list[str]]) -> str:
    words = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "|": "textbar"}
    words |= {"<": "textless", ">": "textgreater"}
    escapes = {char: f"\\{word}{{}}" for char, word in words.items()}
    escapes |= {char: f"\\{char}" for char in "&%$#_{}"} | {"±": "$\\pm$", "–": "--", "[": "{[}"}
    head, *body = (" & ".join(c.translate(str.maketrans(escapes)) for c in line) for line in lines)
    rows = "".join(f"{row} \\\\\n" for row in body)
    begin = f"\\begin{{tabular}}{{{'l' * len(lines[0])}}}"
    return f"{begin}\n\\hline\n{head} \\\\\n\\hline\n{rows}\\hline\n\\end{{tabular}}\n"
