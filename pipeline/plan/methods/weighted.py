"""The default: a closed-form start, corrected on the weighted adjoint cloud; then rounds."""

import math
from functools import cached_property, partial
from typing import Any

from jax import Array

from pipeline.errors import InputError
from pipeline.plan.kind import Storage
from pipeline.plan.learner import Learner, room
from pipeline.plan.method import flow_of, is_modal
from pipeline.plan.rounds import MAX_DIM, MAX_MESSAGES, BridgeRounds, FlowRounds, ModalRounds
from pipeline.plan.schema import Job
from sdes.adjoint import cloud, pilot
from sdes.model.field import equation_of
from sdes.model.problem import Problem
from sdes.numerics.compiling import light_jit
from sdes.smc import bridges


class Weighted(Learner):
    general, has_cloud, inverts_noise = True, True, False
    flow_networks = ("pairs", "operator")
    stages: tuple[str, ...] = ("generate", "train", "rounds", "evaluate")
    grows = (*Learner.grows, "rounds.count")

    def __init__(self, job: Job, problem: Problem) -> None:
        super().__init__(job, problem)
        if problem.end.law.is_measured or equation_of(problem.sde):  # No adjoint can be had.
            self.stages, self.storage = ("rounds", "evaluate"), Storage(grows=self.grows)
        elif problem.sde.dim > MAX_DIM and self.rounds:  # The twist is exact.
            self.needless = self.stages[:2]

    @cached_property
    def rounds(self) -> BridgeRounds | None:
        needed, asked = self.stages[0] == "rounds", self.job.rounds and self.job.rounds.count
        if asked == 0 and not needed:
            return None
        is_large, kind = (
            is_modal(self.problem),
            FlowRounds if flow_of(self.problem) else BridgeRounds,
        )
        if (rounds := (ModalRounds if is_large else kind).of(self.job, self.problem)) or not (
            needed or asked
        ):
            return rounds
        if needed and self.problem.end.is_point:
            raise InputError(
                "end: to be reached exactly, a field needs noise on every mode, and a diffusion "
                "that is the same at every point and state. Give end.observed, with an sd."
            )
        if needed and is_large:
            raise InputError(
                f"end.observed: for a field, or past {MAX_DIM} dimensions, its noise must be "
                f"gaussian, and steps × values × dimensions at most {MAX_MESSAGES // 2:,}."
            )
        raise InputError(
            f"{'end.observed' if needed else 'rounds.count'}: needs at most {MAX_DIM} dimensions, "
            "and an end that is one point, measurement or Gaussian, which the noise can reach."
        )

    def check(self) -> None:
        super().check()
        _ = self.rounds

    @classmethod
    def defaults(cls, job: Job, problem: Problem) -> dict[str, Any]:
        """A linear SDE gets a small budget: its Gaussian start is right up to sampling error."""
        fits = 2 ** int(math.log2(room(job, problem)))
        if flow := flow_of(problem):
            return {
                "data.shard_paths": min(fits, 256),
                "data.paths": 4096,
                "data.substeps": 1,
                "train.steps": 1000,
                "train.batch": min(max(4096 // len(flow.base), 16), 1024),
                "train.learning_rate": 3e-3,
                "train.steps_per_dispatch": 20,
            }
        linear = problem.sde.is_linear(*problem.origin)
        shard = min(fits, 1024 if linear and problem.sde.dim > 4 else 8192)
        paths, steps = (max(16 * shard, 16384), 500) if linear else (max(32 * shard, 16384), 4000)
        if linear and problem.end.is_point:
            paths, steps = paths // 2, steps // 2
        return {
            "data.shard_paths": shard,
            "data.paths": paths,
            "train.steps": steps,
            "train.batch": 1024,
            "train.learning_rate": 3e-3,
            "train.steps_per_dispatch": 50,
        }

    def kernel(self) -> pilot.Kernel:
        simulate = partial(cloud.simulate, self.problem, self.data.shard_paths)
        return light_jit(simulate, 1 < self.problem.sde.dim < 5, static_argnums=0)

    def trial(self, kernel: pilot.Kernel, key: Array) -> pilot.Plan:
        return pilot.plan(self.problem, kernel, key, self.data.substeps, self.data.tilt)

    def build(self) -> Any:
        from sdes.adjoint import shapes, weighted

        if flow_of(self.problem):
            return shapes.Shapes(
                self.problem, partial(bridges.merit_of, self.problem), *self.network
            )
        _, width, depth, guide = self.network
        return weighted.Weighted(self.problem, width, depth, guide)


METHOD = Weighted
