"""The method that a job names."""

from pipeline.job.schema import Job, settled
from sdes.problem import Problem
from sdes.score.method import Method
from sdes.score.paper import Paper
from sdes.score.shapes import PaperShapes, Shapes
from sdes.score.weighted import Weighted


def build_method(job: Job, problem: Problem) -> Method:
    width, depth = settled(job.network.width), settled(job.network.depth)
    if (kind := settled(job.network.kind)) != "mlp":
        if job.method == "paper":
            return PaperShapes(problem, width, depth)
        return Shapes(problem, kind, width, depth, job.network.guide)
    if job.method == "paper":
        return Paper(problem, width, depth)
    return Weighted(problem, width, depth, job.network.guide)
