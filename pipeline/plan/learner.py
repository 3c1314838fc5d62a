"""What the methods that store paths and train a network on them share."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from pipeline.errors import InputError
from pipeline.plan import identity, values
from pipeline.plan.kind import Storage
from pipeline.plan.method import Method, flow_of, has_twist_alone
from pipeline.plan.read import changed, filled
from pipeline.plan.schema import Job
from sdes.adjoint import pilot
from sdes.adjoint.cloud import Cloud, Health
from sdes.model.problem import Problem
from sdes.numerics.compiling import light_jit

SHARD_BYTES = 96 * 2**20
MAX_SHARD_BYTES = 2 * 2**30


class Learner(Method):
    stages: tuple[str, ...] = ("generate", "train", "evaluate")
    whole_paths: ClassVar[bool] = False  # Whether it trains on consecutive points of plain paths.
    flow_networks: ClassVar[tuple[str, ...]] = ()  # For a Kunita flow, with the default first.
    grows: ClassVar[tuple[str, ...]] = identity.GROWS

    def __init__(self, job: Job, problem: Problem) -> None:
        super().__init__(job, problem)
        self.data = values.complete(values.Data, job.data)
        self.network = values.complete(values.Network, job.network)
        self.train = values.complete(values.Train, job.train)
        size = self.data.paths * path_bytes(job, problem)
        self.storage = Storage(self.data.shards, size, self.has_cloud, self.train.steps, self.grows)

    @classmethod
    def complete(cls, job: Job, problem: Problem) -> Job:
        job = cls._with_network(super().complete(job, problem), problem)
        data = values.complete(values.Data, job.data)
        if (
            size := data.shard_paths * path_bytes(job, problem)
        ) > MAX_SHARD_BYTES and not has_twist_alone(problem):
            raise InputError(
                f"data.shard_paths: a shard would take {size / 2**30:,.1f} GiB, "
                f"past the limit of {MAX_SHARD_BYTES // 2**30}. Lower it, or steps."
            )
        shards = max(math.ceil(data.paths / data.shard_paths), 2)
        return changed(job, {"data.paths": shards * data.shard_paths})

    @classmethod
    def layers(cls, dim: int) -> tuple[int, int]:
        """The default width and depth of its perceptron."""
        return (64, 3) if dim <= 4 else (128, 2)

    @abstractmethod
    def kernel(self) -> pilot.Kernel:
        """(substeps, key, tilt) → one shard's paths, compiled."""

    def trial(self, kernel: pilot.Kernel, key: jax.Array) -> pilot.Plan:
        """The substeps and the tilt of a new store."""
        return pilot.Plan()

    def lament(self, t: float, cause: str) -> str:
        """What the user is told when no path of a shard is left at time t."""
        if not self.has_cloud:
            return f"Every forward path {cause}. Try more steps or dtype=float64."
        return (
            f"By t = {t:g}, going back from the end, every adjoint path {cause}. Check the model "
            "at that time, or try more steps, a narrower tilt (data.tilt=0.5) or dtype=float64."
        )

    def fitted(self, checkpoint: Callable[[], dict[str, Any]]) -> tuple[dict[str, Any], Any]:
        saved = checkpoint()
        return jax.device_put((saved["average"], self.scorer.frame_type(**saved.get("frame", {}))))

    @classmethod
    def _with_network(cls, job: Job, problem: Problem) -> Job:
        keys: dict[str, Any] = {}
        if flow := flow_of(problem):
            if (kind := job.network.kind or cls.flow_networks[0]) not in cls.flow_networks:
                raise InputError(
                    f"network.kind: method {job.method} cannot use {kind} on a Kunita flow."
                )
            width, depth = (32, 2) if kind == "pairs" else (16, 3)
            if job.data.tilt == "auto":  # A Gaussian along each axis cannot follow a shape.
                job = changed(job, {"data.tilt": "none"})
            if job.sde.name == "kunita":  # The kernel stays when the landmarks are resampled.
                keys = {"sde.width": flow.kernel.width, "sde.amplitude": flow.kernel.amplitude}
        elif (kind := job.network.kind or "mlp") == "mlp":
            width, depth = cls.layers(problem.sde.dim)
        else:
            raise InputError(f"network.kind: {kind} is for the kunita model. Use mlp.")
        keys |= {"network.kind": kind, "network.width": width, "network.depth": depth}
        return filled(job, keys)


class Regression(Learner):
    """A learner on whole, plain paths, with the paper's budget: 100,000 in batches of 100."""

    whole_paths = True
    phases: ClassVar[int] = 1  # Of equal length. Only the first uses the stored paths.

    @classmethod
    def defaults(cls, job: Job, problem: Problem) -> dict[str, Any]:
        batch = job.train.batch or 100
        shard = job.data.shard_paths or batch * min(max(room(job, problem) // batch, 1), 10)
        if shard % batch or job.train.steps_per_dispatch not in (None, shard // batch):
            raise InputError(
                f"data.shard_paths: method {job.method} takes whole paths, so a shard must hold "
                "train.batch × train.steps_per_dispatch of them."
            )
        steps = job.train.steps or 1000 * cls.phases
        paths = job.data.paths or batch * math.ceil(steps / cls.phases)
        return {
            "data.shard_paths": shard,
            "data.paths": paths,
            "train.steps": math.ceil(paths / batch),
            "train.batch": batch,
            "train.learning_rate": 0.01,
            "train.steps_per_dispatch": shard // batch,
        }

    @abstractmethod
    def simulate(self, key: jax.Array) -> tuple[Cloud, Health]:
        """One shard's paths."""

    def kernel(self) -> pilot.Kernel:
        return light_jit(lambda _, key, __: self.simulate(key), static_argnums=0)


def path_bytes(job: Job, problem: Problem) -> int:
    """What one path takes in the store: its points, weights and origins, and its end."""
    size, dim = np.dtype(job.dtype).itemsize, problem.sde.dim
    return (job.steps + 1) * ((dim + 1) * size + 4) + dim * size


def room(job: Job, problem: Problem) -> int:
    """How many paths fit in a shard of the usual size."""
    return max(SHARD_BYTES // path_bytes(job, problem), 16)
