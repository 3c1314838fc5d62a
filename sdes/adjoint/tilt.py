"""A Gaussian factor ρ(t, x) that moves the adjoint cloud from p to ρp."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sdes.model.noise import Noise
from sdes.model.problem import Problem


class Tilt(NamedTuple):
    """log ρ = −½ Σᵢ precisionᵢ(t) (xᵢ − centreᵢ(t))², both (L + 1, d) tables on the grid."""

    centre: Array
    precision: Array

    def log(self, problem: Problem, t: Array, x: Array) -> Array:
        return jnp.sum(self.gradient(problem, t, x) * (x - problem.at(self.centre, t))) / 2

    def gradient(self, problem: Problem, t: Array, x: Array) -> Array:
        return problem.at(self.precision, t) * (problem.at(self.centre, t) - x)

    def coefficients(
        self, problem: Problem, t: Array, x: Array, noise: Noise, alpha: Array, c: Array
    ) -> tuple[Array, Array]:
        """The drift α + Σ∇log ρ and the rate c + (α·∇ρ + ½ Σ:∇²ρ)/ρ, which leaves out ∂ρ/∂τ."""
        gradient = self.gradient(problem, t, x)
        pull = noise.covariance(gradient)
        curvature = jnp.sum(noise.variances() * problem.at(self.precision, t))
        return alpha + pull, c + jnp.sum((alpha + pull / 2) * gradient) - curvature / 2
