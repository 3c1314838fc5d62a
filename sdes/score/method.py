"""What the pipeline needs of a way to make bridges."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import optax
from flax import nnx
from jax import Array

from sdes.bridges import tabled
from sdes.bridges.sample import Draw, Proposal, Score, following, walk
from sdes.bridges.smc import resampled
from sdes.cloud import Cloud
from sdes.compiling import once_jit, quick_jit
from sdes.ends import Vector
from sdes.problem import Problem
from sdes.score.frame import Frame, Trusted
from sdes.tilt import Tilt

Params = dict[str, Any]
Clouds = Callable[[], Iterable[Cloud]]
F = TypeVar("F", bound=Frame)
T = TypeVar("T", bound=Trusted)


class Batch(NamedTuple):
    """Points of stored paths. Rows that only pad the batch have weight 0."""

    t: Any
    x: Any
    y: Any
    weight: Any  # Sums to 1 on average.
    later: Any = None  # The path one step later, for methods that use whole paths.
    step: Any = None  # The optimiser's step, which the trainer fills in.


class Method(ABC, Generic[F]):
    """A score s(t, x; y), made of parameters and a frame, and the bridges that it gives."""

    backward: ClassVar[bool] = False  # Whether the score is ∇log p(0, start; t, x) instead.
    any_start: ClassVar[bool] = True  # Whether it serves other starts than the problem's.
    caveat: ClassVar[str | None] = None  # Why its bridges have no importance weights, if so.

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def score(self, params: Params, frame: F, t: Array, x: Array, y: Array) -> Array: ...

    def scores(self, params: Params, frame: F) -> Score:
        """The score as a function, with any work that its calls share done once."""
        return partial(self.score, params, frame)

    def proposal(self, params: Params, frame: F, times: Array) -> Proposal:
        return following(self.problem, self.scores(params, frame), times)

    def sample(
        self, params: Params, frame: F, key: Array, starts: Array, ends: Array, times: Array
    ) -> Draw:
        proposal = self.proposal(params, frame, times)
        if tabled.pays(self.problem, len(starts)) and len(times) > 2:
            proposal = tabled.tabled(self.problem, proposal, jax.random.key(0), starts, ends[0])
        return walk(self.problem, proposal, key, starts, ends)

    @cached_property
    def sampler(self) -> Callable[..., Draw]:
        """`sample`, compiled. It draws the ends if they are None."""

        def draw(
            params: Params, frame: F, key: Array, starts: Array, ends: Any, times: Array, smc: bool
        ) -> Draw:
            end_key, key = jax.random.split(key)
            ends = self.problem.end.law.draw(end_key, len(starts)) if ends is None else ends
            if smc:
                proposal = self.proposal(params, frame, times)
                return resampled(self.problem, proposal, key, starts, ends)
            return self.sample(params, frame, key, starts, ends, times)

        return quick_jit(draw, static_argnums=6)

    def adapt(self, frame: F) -> F:
        """The frame for this problem, from one that was fitted with other landmarks."""
        return frame

    def baselines(self, frame: F) -> dict[str, F]:
        """Frames that give the score as it was before training, by name."""
        return {}

    def offset(self, frame: F, t: float, x: Vector) -> float:
        """How many standard deviations the points x lie from the data, if the frame can tell."""
        return 0.0


class Trained(Method[T]):
    """A method whose parameters are a network's, learned from stored paths."""

    frame_type: type[T]
    averages: ClassVar[bool]  # Whether the result is a running average of the parameters.

    def __init__(self, problem: Problem, build: Callable[[nnx.Rngs], nnx.Module]) -> None:
        super().__init__(problem)
        self._build = build
        self._graph = nnx.graphdef(nnx.eval_shape(lambda: build(nnx.Rngs(0))))

    def init(self, key: Array) -> Params:
        return once_jit(lambda key: nnx.to_pure_dict(nnx.state(self._build(nnx.Rngs(key)))))(key)

    def network(self, params: Params) -> Any:
        return nnx.merge(self._graph, params)

    def prepare(self, training: Clouds, held_out: Clouds, tilt: Tilt | None) -> T:
        """The frame, from the first shards."""
        return self.frame_type()

    def finish(self, params: Params, frame: T, held_out: Clouds) -> T:
        """The frame that goes with the trained parameters."""
        return frame

    @abstractmethod
    def optimiser(self, rate: float, steps: int) -> optax.GradientTransformation: ...

    @abstractmethod
    def loss(self, params: Params, frame: T, batch: Batch, key: Array) -> Array: ...


class Untrained(Method[F]):
    """A method with no parameters. Trial runs choose its frame."""

    @abstractmethod
    def tune(self, key: Array) -> F: ...
