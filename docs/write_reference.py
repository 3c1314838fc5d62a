"""Prints docs/job-reference.md, from the job schema and the bundled models."""

import inspect
import json
import pkgutil
from collections.abc import Iterator
from importlib import import_module
from typing import get_args

from pipeline.plan import schema
from sdes import models

HEAD = """# Job reference

This page is generated from the schema. A job needs `sde`, and `start` and `end`, a `series` or a
`tree`. A default shown as – is unset or depends on the problem; the run's `job.yaml` has the
value that was used.
"""


def rows(section: type[schema.Section], prefix: str) -> Iterator[str]:
    for name, field in section.model_fields.items():
        inner = sections(field.annotation)
        shared = section is not schema.Reading and issubclass(section, schema.Reading)
        if shared and name in schema.Reading.model_fields:
            if name == "encoding":
                yield f"| `{prefix}encoding`, … | – | The keys for [any table](#any-table). |"
        elif field.description:
            default = "–" if field.default is None else json.dumps(field.default, default=str)
            default = "required" if field.is_required() else default
            yield f"| `{prefix}{name}` | {default} | {field.description} |"
        if inner in (schema.Law, schema.Noise, schema.Bounds):
            continue
        if inner and (prefix or inner is schema.Specimen):
            yield from rows(inner, f"{prefix}{name}.")


def sections(annotation: object) -> type[schema.Section] | None:
    if inspect.isclass(annotation) and issubclass(annotation, schema.Section):
        return annotation
    return next(filter(None, map(sections, get_args(annotation))), None)


def table(title: str, section: type[schema.Section], prefix: str) -> str:
    about = f"{section.__doc__}\n\n" if section.__doc__ else ""
    head = "| Key | Default | Meaning |\n|---|---|---|"
    return "\n".join([f"## {title}\n\n{about}{head}", *rows(section, prefix), ""])


def model(name: str) -> str:
    function = getattr(import_module(f"sdes.models.{name}"), name)
    parameters = inspect.signature(function).parameters.values()
    shown = [f"`{p.name}: {json.dumps(p.default)}`" for p in parameters if p.default is not p.empty]
    return f"| `{name}` | {', '.join(shown)} | {function.__doc__.splitlines()[0]} |"


def page() -> str:
    parts = [HEAD, table("The problem", schema.Job, "")]
    for name, field in schema.Job.model_fields.items():
        if (section := sections(field.annotation)) and section is not schema.Specimen:
            parts.append(table(f"`{name}`", section, "fit.KEY." if name == "fit" else f"{name}."))
        if section is schema.End:
            parts.append(table("A law", schema.Law, "LAW."))
    parts.append(table("Noise", schema.Noise, "SECTION.noise."))
    parts.append(table("Any table", schema.Reading, "SECTION."))
    names = [module.name for module in pkgutil.iter_modules(models.__path__)]
    head = "## Bundled models\n\n| `sde.name` | Arguments | Equation |\n|---|---|---|"
    return "\n".join([*parts, head, *map(model, names), ""])


if __name__ == "__main__":
    print(page(), end="")
