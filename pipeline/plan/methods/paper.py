"""The published algorithm: regression on the steps of unweighted adjoint paths."""

from typing import Any

from jax import Array

from pipeline.plan.learner import Regression
from pipeline.plan.method import flow_of
from sdes.adjoint import cloud


class Paper(Regression):
    general, has_cloud = True, True
    flow_networks = ("operator",)

    @classmethod
    def layers(cls, dim: int) -> tuple[int, int]:
        return 128, 2

    def simulate(self, key: Array) -> tuple[cloud.Cloud, cloud.Health]:
        return cloud.simulate_plain(self.problem, self.data.shard_paths, key)

    def build(self) -> Any:
        from sdes.adjoint import paper, shapes

        scorer = shapes.PaperShapes if flow_of(self.problem) else paper.Paper
        return scorer(self.problem, self.network.width, self.network.depth)


METHOD = Paper
