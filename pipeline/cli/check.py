"""The command that shows what a job would do."""

import json
from typing import Annotated, Any

from typer import Option, Typer

from pipeline.cli.options import JobName, Out, Overrides
from pipeline.console import console, redact, warn

app = Typer()


@app.command()
def check(
    job: JobName,
    overrides: Overrides = None,
    out: Out = None,
    as_json: Annotated[bool, Option("--json", help="Print everything, as JSON.")] = False,
) -> None:
    """Show what a job's files hold, its budget, its store's size and any warning. Run nothing."""
    from pipeline.plan.read import flatten
    from pipeline.record import prepare

    plan, warnings = prepare.preview(job, overrides or [], out)
    keys = flatten(plan.job.model_dump(include={"method", "seed", "horizon", "steps", "dtype"}))
    model, budget = flatten(plan.job.model_dump(include={"sde"})), plan.budget_keys()
    read, storage = plan.read(), plan.storage
    if as_json:
        found = keys | read | {"model": model, "budget": budget, "stages": plan.stages}
        found |= {"shards": storage.shards, "store_bytes": storage.bytes, "warnings": warnings}
        print(json.dumps(found, default=lambda array: array.tolist()))
        return
    size = f"{storage.bytes / 1e6:,.1f} MB in {storage.shards:,} shards"
    last = {
        "stages": ", ".join(name for name in plan.stages if name not in plan.needless),
        "store": size if storage.shards and not plan.needless else "none",
    }
    table = read.pop("table", {})
    read = table | {name: value for name, value in read.items() if name not in table}
    for name, value in (model | read | keys | budget | last).items():
        console.print(redact(f"{name:<25} {_brief(value)}"))
    for message in warnings:
        warn(message)


def _number(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "–" if getattr(value, "mask", False) else f"{value:.7g}"


def _brief(value: Any) -> str:
    """An array by its size and its first and last rows."""
    if not getattr(value, "ndim", 0):
        return str(value)
    parts = [_brief(row) if value.ndim > 1 else _number(row) for row in [*value[:3], *value[-1:]]]
    shown = parts[:-1] if len(value) <= 3 else [*parts[:2], "…", parts[-1]]
    size = " × ".join(f"{length:,}" for length in value.shape)
    return f"({', '.join(shown)})" + (f", {size} numbers" if value.size > 3 else "")
