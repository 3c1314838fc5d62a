"""A rival: the time-reversed bridge, learned on forward paths."""

from typing import Any

from jax import Array

from pipeline.plan.learner import Regression
from sdes.adjoint import cloud


class Backward(Regression):
    def simulate(self, key: Array) -> tuple[cloud.Cloud, cloud.Health]:
        return cloud.simulate_forward(self.problem, self.data.shard_paths, key)

    def build(self) -> Any:
        from sdes.rivals import reversal

        _, width, depth, guide = self.network
        return reversal.Backward(self.problem, width, depth, guide)


METHOD = Backward
