"""The noise of a Kunita flow: landmarks that are all carried by one random field.

Landmark i moves by Σ_z k(xᵢ, z) dW_z over the nodes z of a grid. The Gaussian kernel k is a product
over the grid's axes, so every sum here is a contraction of small per-axis tables, which `einsum`
takes in the cheaper order: through the grid, or through the pairs of landmarks.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.noise import Noise, Root, Triangular
from sdes.model.sde import SDE
from sdes.numerics.arrays import Vector
from sdes.numerics.triangular import cholesky

_AXES = "pqr"


@dataclass(frozen=True, eq=False)
class Kernel:
    """k(x, z) ∝ exp(−‖x − z‖² / 2 width²) on a grid, plus independent noise of SD `nugget`.

    Scaled by the grid's cells so that a coordinate's variance is amplitude² per unit time.
    """

    axes: tuple[Vector, ...]
    width: float
    amplitude: float
    nugget: float = 0.0

    def tables(self, points: Array) -> tuple[list[Array], list[Array]]:
        """For each axis, k's factor and its logarithmic slope, both (landmarks, nodes)."""
        factors, slopes = [], []
        for x, nodes in zip(points.T, self.axes, strict=True):
            gap = (jnp.asarray(nodes)[None] - x[:, None]) / self.width
            cell = (nodes[1] - nodes[0]) / (math.sqrt(math.pi) * self.width)
            scale = self.amplitude ** (1 / len(self.axes)) * math.sqrt(cell)
            # Far tails are cut off, since products of denormal numbers are slow.
            factors.append(scale * jnp.exp(-jnp.minimum(gap**2, 64) / 2) * (gap**2 < 64))
            slopes.append(gap / self.width)
        return factors, slopes

    def adjoint(self, points: Array) -> tuple[Array, Array]:
        """α and c, with g = Σⱼ ∇k(xⱼ, ·) and sums over the grid implied:

        αᵢ = kᵢ (g + ∇kᵢ),   c = ½ ‖g‖² + Σᵢ (½ ‖∇kᵢ‖² + kᵢ Δkᵢ).
        """
        factors, slopes = self.tables(points)
        sums = [jnp.sum(k**2, axis=1) for k in factors]
        alphas, c = [], jnp.zeros(())
        for a, (k, slope) in enumerate(zip(factors, slopes, strict=True)):
            derived = [*factors[:a], k * slope, *factors[a + 1 :]]
            others = math.prod([*sums[:a], *sums[a + 1 :]])
            own = jnp.sum(k**2 * slope, axis=1) * others
            alphas.append(_contract(factors, derived, "i") + own)
            curvature = jnp.sum(k**2 * (1.5 * slope**2 - self.width**-2), axis=1) * others
            c += _contract(derived, derived, "") / 2 + jnp.sum(curvature)
        return jnp.stack(alphas, axis=1).ravel(), c


@dataclass(frozen=True, kw_only=True, eq=False)
class ShapeSDE(SDE):
    """An SDE whose noise is a flow. Its state, added to `base` (n, D), gives the positions."""

    _static = (*SDE._static, "kernel", "base")

    kernel: Kernel
    base: Vector

    def points(self, x: Array) -> Array:
        return x.reshape(self.base.shape) + self.base


class Flow(Noise):
    """σ for landmarks at `points` (n, D). It acts alike on each of the D axes."""

    def __init__(self, kernel: Kernel, points: Array) -> None:
        self.kernel, (self.n, self.dim) = kernel, points.shape
        self.factors = kernel.tables(points)[0]
        self._field = (*map(len, kernel.axes), self.dim)
        # A few landmarks on a large grid are moved more cheaply by a factor of their covariance.
        self._by_root = kernel.nugget > 0 and self.n**3 < 50 * math.prod(self._field)

    @property
    def size(self) -> int:
        own = self.n * self.dim * (self.kernel.nugget > 0)
        return own if self._by_root else own + math.prod(self._field)

    def apply(self, z: Array) -> Array:
        if self._by_root:
            return self.root().apply(z)
        field, own = jnp.split(z, [math.prod(self._field)])
        axes = _AXES[: self.dim]
        formula = f"{','.join(f'i{a}' for a in axes)},d{axes}->id"
        moves = jnp.einsum(formula, *self.factors, field.reshape(np.roll(self._field, 1))).ravel()
        return moves + self.kernel.nugget * own if len(own) else moves

    def covariance(self, v: Array) -> Array:
        moves = _contract(self.factors, self.factors, "id", v.reshape(self.n, self.dim))
        return moves.ravel() + self.kernel.nugget**2 * v

    def variances(self) -> Array:
        own = math.prod(jnp.sum(k**2, axis=1) for k in self.factors) + self.kernel.nugget**2
        return jnp.repeat(own, self.dim)

    def matrix(self) -> Array:
        """The n × n covariance between landmarks along any one axis."""
        shared = math.prod(k @ k.T for k in self.factors)
        return shared + self.kernel.nugget**2 * jnp.eye(self.n)

    def factor(self) -> Array:
        return cholesky(self.matrix())

    def root(self) -> Root:
        return Triangular(self.factor(), self.dim)


class Gridless(Flow):
    """The limit of a fine and endless grid. Its kernel's numbers may be traced, and so fitted."""

    def __init__(self, kernel: Kernel, points: Array) -> None:
        self.kernel, self.points, (self.n, self.dim) = kernel, points, points.shape

    @property
    def size(self) -> int:
        return self.n * self.dim

    def apply(self, z: Array) -> Array:
        return self.root().apply(z)

    def covariance(self, v: Array) -> Array:
        return (self.matrix() @ v.reshape(self.n, self.dim)).ravel()

    def variances(self) -> Array:
        return jnp.full(self.size, self.kernel.amplitude**2 + self.kernel.nugget**2)

    def matrix(self) -> Array:
        gaps = (
            sum((x[:, None] - x[None]) ** 2 for x in self.points.T) / (2 * self.kernel.width) ** 2
        )
        shared = self.kernel.amplitude**2 * jnp.exp(-jnp.minimum(gaps, 32))
        return shared + self.kernel.nugget**2 * jnp.eye(self.n)


def definite(covariance: Array) -> Array:
    """Raised by about its rounding error, so that it has a factor however close the points come."""
    rounding = 2 * math.sqrt(len(covariance)) * jnp.finfo(covariance.dtype).eps
    return covariance + jnp.diag(rounding * jnp.diagonal(covariance))


def likely_kernel(
    shapes: Vector, time: float, sd: float, width: float | None, amplitude: float | None
) -> tuple[float, float]:
    """Roughly the likeliest width and amplitude, of those not given, to three digits.

    The shapes (specimens, points, D) are taken to have left their mean apart, `time` ago, with the
    covariance that it has, and to be seen with an error of `sd`.
    """
    mean = np.nanmean(shapes, axis=0)
    moves, radius = np.nan_to_num(shapes - mean), math.sqrt(mean.var(axis=0).sum()) or 1.0
    size = max(math.sqrt(np.mean(moves**2)), 1e-3 * radius) / math.sqrt(time)
    amplitudes = np.array([amplitude]) if amplitude else size * np.geomspace(0.3, 5, 30)
    gaps, found = np.sum((mean[:, None] - mean[None]) ** 2, axis=2), []
    for each in [width] if width else radius * np.geomspace(0.05, 1, 16):
        values, vectors = np.linalg.eigh(np.exp(-gaps / (2 * each) ** 2))
        squares = np.mean((vectors.T @ moves) ** 2, axis=(0, 2))
        variances = time * amplitudes[:, None] ** 2 * (values + 1e-5) + sd**2
        losses = np.sum(squares / variances + np.log(variances), axis=1)
        found.append((losses.min(), each, amplitudes[losses.argmin()]))
    best = [float(f"{value:.3g}") for value in min(found)[1:]]
    return best[0] if width is None else width, best[1] if amplitude is None else amplitude


def _contract(left: list[Array], right: list[Array], out: str, *vectors: Array) -> Array:
    """Σ_z leftᵢ(z) rightⱼ(z) vectorⱼ, summed over every index that is not in `out`."""
    terms = [f"{point}{axis}" for point in "ij" for axis in _AXES[: len(left)]]
    formula = f"{','.join(terms + ['jd'] * len(vectors))}->{out}"
    return jnp.einsum(formula, *left, *right, *vectors, optimize="optimal")
