"""What the stages ask of a method. The files of `methods/` answer."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax

from pipeline.errors import InputError
from pipeline.plan import values
from pipeline.plan.kind import Storage
from pipeline.plan.read import filled
from pipeline.plan.rounds import MAX_DIM, BridgeRounds
from pipeline.plan.schema import Job
from sdes.model.dynamics import dynamics_of
from sdes.model.field import equation_of
from sdes.model.flow import ShapeSDE
from sdes.model.problem import Problem
from sdes.smc.draws import Draw

if TYPE_CHECKING:
    from sdes.score import method as score

EVALUATED_VALUES, HELD = 2**24, 4096
FIELD_SAMPLES = 256  # However few paths of a field fit in memory, its measures take so many.


class Measured(NamedTuple):
    metrics: dict[str, float]
    warnings: list[str]
    draw: Draw | None = None  # The evaluation's bridges, if the measuring has drawn them.


class Method(ABC):
    """A way to make bridges, set up for one complete job."""

    stages: tuple[str, ...] = ("evaluate",)
    needless: tuple[str, ...] = ()  # The stages that only their own commands carry out.
    general: ClassVar[bool] = False  # Whether it takes any end condition, and Kunita flows.
    inverts_noise: ClassVar[bool] = True  # Whether it needs the inverse of σσᵀ.
    has_score: ClassVar[bool] = True
    has_cloud: ClassVar[bool] = False  # Whether it stores adjoint paths.
    storage = Storage()

    def __init__(self, job: Job, problem: Problem) -> None:
        self.job, self.problem = job, problem
        self.evaluate = values.complete(values.Evaluate, job.evaluate)

    @classmethod
    def complete(cls, job: Job, problem: Problem) -> Job:
        """The job with every key that shapes its result filled in."""
        if not cls.general and (not problem.end.is_point or flow_of(problem)):
            raise InputError(
                f"method: {job.method} needs end.point, and a model other than kunita. "
                "Use weighted."
            )
        if problem.end.law.is_measured and "rounds" not in cls.stages:
            key = "shapes.noise" if flow_of(problem) else "end.observed"
            raise InputError(f"method: {job.method} cannot use {key}. Use weighted.")
        if equation_of(problem.sde) and "rounds" not in cls.stages:
            raise InputError(f"method: {job.method} cannot take a field's steps. Use weighted.")
        samples, refine = usual_samples(problem), 1 if flow_of(problem) else 4
        if has_twist_alone(problem):
            is_exact = dynamics_of(problem.sde).is_exact
            samples, refine = (samples, 1) if is_exact else (max(samples, FIELD_SAMPLES), 2)
        common = {"evaluate.samples": samples, "evaluate.refine": refine}
        return filled(job, common | cls.defaults(job, problem))

    @classmethod
    def defaults(cls, job: Job, problem: Problem) -> dict[str, Any]:
        """Its budget, by dotted key."""
        return {}

    @property
    def held(self) -> int:
        """The most bridges whose paths evaluation holds. Of more, it keeps only the weights."""
        return usual_samples(self.problem) if has_twist_alone(self.problem) else HELD

    def check(self) -> None:
        if flow_of(self.problem) and self.problem.is_degenerate:
            raise InputError(
                "sde.nugget: the landmarks are too close for this width, so their covariance is "
                "singular. Raise the nugget, or lower sde.width or shapes.points."
            )
        if self.inverts_noise and self.problem.is_degenerate:
            raise InputError(
                f"method: {self.job.method} inverts σσᵀ, which is singular for this noise. "
                "Use weighted."
            )

    @cached_property
    def rounds(self) -> BridgeRounds | None:
        return None

    @abstractmethod
    def build(self) -> "score.Method[Any]":
        """Its mathematics. Importing that here spares job checks and generators Flax."""

    @cached_property
    def scorer(self) -> Any:
        return self.build()

    def fitted(self, checkpoint: Callable[[], dict[str, Any]]) -> tuple[dict[str, Any], Any]:
        """The parameters and the frame of the result. Without training, trial runs choose it."""
        return {}, self.scorer.tune(jax.random.key(self.job.seed))

    def measure(self, frame: Any) -> Measured | None:
        """Measures of its own, in place of those by importance weights."""
        return None

    def checked(self, draw: Draw) -> Draw:
        """The draw, unless the method has failed to make it."""
        return draw

    def timed(self, function: Callable[[jax.Array], Any]) -> tuple[Any, float]:
        """A function of the evaluation's key: its result, and its seconds once compiled."""
        key = jax.random.key(self.evaluate.seed)
        compiled = jax.jit(function).lower(key).compile()
        began = time.perf_counter()
        return jax.device_get(compiled(key)), time.perf_counter() - began


def usual_samples(problem: Problem) -> int:
    dim = problem.sde.dim
    most = max(EVALUATED_VALUES // (problem.steps * dim), 16)
    if (flow := flow_of(problem)) and len(flow.base) > 64:  # Each step factors n × n matrices.
        return min(256 if len(flow.base) <= 150 else 64, most)
    return min(max(2**15 // dim, 512), 4096, most)


def flow_of(problem: Problem) -> ShapeSDE | None:
    """The model, if it is a Kunita flow, which has networks and budgets of its own."""
    return problem.sde if isinstance(problem.sde, ShapeSDE) else None


def is_modal(problem: Problem) -> bool:
    """Whether its twist must do without d × d matrices, and is not a flow's."""
    return bool(equation_of(problem.sde)) or (problem.sde.dim > MAX_DIM and not flow_of(problem))


def has_twist_alone(problem: Problem) -> bool:
    """Whether it is a field, or has sensors in as many dimensions."""
    return is_modal(problem) and (problem.end.law.is_measured or bool(equation_of(problem.sde)))
