"""The public interface as data. `interface.json` holds that of commits f20bf81 and f87aac3."""

import inspect
import json
import pkgutil
from importlib import import_module
from typing import get_args

import pydantic
import typer

import pipeline
import sdes
from pipeline import landmarks
from pipeline.cli import app
from pipeline.launch.profile import Profile
from pipeline.plan.schema import Job
from sdes import models


def interface():
    """Each name, with what a caller may rely on: its place and kind, or its default."""
    found = dict(_keys(Job, "job ")) | dict(_keys(Profile, "profile ")) | dict(_commands())
    del found["profile python"]  # Its default is this interpreter.
    named = {"Bridge": pipeline.Bridge, "Draw": pipeline.Draw}
    for module in (pipeline, landmarks, sdes):
        named |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for _, name, _ in pkgutil.iter_modules(models.__path__):
        named[f"model {name}"] = getattr(import_module(f"sdes.models.{name}"), name)
    results = pipeline.Bridge, pipeline.Inference, pipeline.TreeInference
    for name, value in named.items():
        found |= _members(name, value, made_by_users=value not in results)
    return found


def _keys(section, prefix):
    for name, field in section.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        inner = [k for k in kinds if inspect.isclass(k) and issubclass(k, pydantic.BaseModel)]
        for kind in inner:
            yield from _keys(kind, f"{prefix}{name}.")
        plain = not (inner or field.is_required())
        yield prefix + name, repr(field.get_default(call_default_factory=True)) if plain else ""


def _commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"bridges {name}", ""
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            for flag in [arguments.index(each)] if each in arguments else each.opts:
                yield f"bridges {name} {flag}", f"{each.nargs}, {each.default}"


def _members(name, value, made_by_users=True):
    yield name, ""
    if inspect.isclass(value):
        if issubclass(value, Exception):
            yield name, value.__base__.__name__
            return
        for member in {*vars(value), *getattr(value, "__annotations__", ())}:
            if not member.startswith("_"):
                yield from _members(f"{name}.{member}", getattr(value, member, None))
    if callable(value) and made_by_users:
        for place, each in enumerate(inspect.signature(value).parameters.values()):
            by = "keyword" if each.kind is each.KEYWORD_ONLY else place
            yield (
                f"{name}({each.name})",
                f"{by}, {'' if each.default is each.empty else each.default}",
            )


if __name__ == "__main__":
    print(json.dumps(interface(), indent=0, sort_keys=True))
