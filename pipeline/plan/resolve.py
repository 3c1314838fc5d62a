"""From a job to its plan."""

from typing import Any

from pipeline.plan import kinds
from pipeline.plan.model import Factory, Given
from pipeline.plan.schema import Job, Model
from pipeline.plan.settings import settings


def resolve(job: Job, sde: Given | None = None, *, check: bool = True) -> Any:
    """The plan, of the kind that claims the job.

    Args:
        sde: A model made in Python, in place of the job's.
        check: False for a job that has been accepted before.
    """
    with settings(job.dtype, job.resources.gpus):
        factory = Factory(job.sde, sde, careful=check)
        arguments = factory.arguments(job.sde.arguments)
        model = Model(name=job.sde.name, factory=job.sde.factory, **arguments)
        job = job.model_copy(update={"sde": model})
        plan = kinds.of(job, factory).build(job, factory)
        if check:
            plan.check()
            _ = plan.portable  # The user's files are copied as they were when they were checked.
    return plan
