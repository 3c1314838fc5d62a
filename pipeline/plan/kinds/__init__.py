"""One file a kind of problem. Its `KIND` is the class of the plans of the jobs that it claims."""

import pkgutil
from importlib import import_module

from pipeline.plan.kind import Plan
from pipeline.plan.model import Factory
from pipeline.plan.schema import Job

DEFAULT = "vectors"


def of(job: Job, factory: Factory) -> type[Plan]:
    others = [module.name for module in pkgutil.iter_modules(__path__) if module.name != DEFAULT]
    kinds = (import_module(f"{__name__}.{name}").KIND for name in [*others, DEFAULT])
    return next(kind for kind in kinds if kind.claims(job, factory))
