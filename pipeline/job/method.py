"""The method that a job names."""

from pipeline.job.problem import half_widths
from pipeline.job.schema import Job, settled
from sdes.bridges.guided import Guided
from sdes.bridges.reversal import Backward, Forward
from sdes.bridges.window import Window
from sdes.problem import Problem
from sdes.score.method import Method, Trained
from sdes.score.paper import Paper
from sdes.score.shapes import PaperShapes, Shapes
from sdes.score.weighted import Weighted


def build_method(job: Job, problem: Problem) -> Method:
    keys = job.sampler
    if job.method == "guided":
        return Guided(problem, settled(keys.burn_in), keys.around, keys.rho)
    if job.method == "window":
        half = half_widths(job, problem.sde.dim)
        return Window(problem, settled(job.evaluate.samples), settled(keys.tries), half)
    return build_trained(job, problem)


def build_trained(job: Job, problem: Problem) -> Trained:
    width, depth, guide = settled(job.network.width), settled(job.network.depth), job.network.guide
    if (kind := settled(job.network.kind)) != "mlp":
        if job.method == "paper":
            return PaperShapes(problem, width, depth)
        return Shapes(problem, kind, width, depth, guide)
    if job.method == "paper":
        return Paper(problem, width, depth)
    if job.method == "db_backward":
        return Backward(problem, width, depth, guide)
    if job.method == "db_forward":
        batch = settled(job.train.batch)
        return Forward(problem, width, depth, guide, batch, settled(job.data.paths) // batch)
    return Weighted(problem, width, depth, guide)
