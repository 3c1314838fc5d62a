"""A stochastic PDE on a grid, as an SDE."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sdes.model.basis import Basis, Boundary
from sdes.model.noise import Dense, Noise, Root
from sdes.model.sde import SDE

Symbol = Callable[[tuple[Any, ...]], ArrayLike]
Pointwise = Callable[[Array, Array], ArrayLike]


@dataclass(frozen=True, eq=False)
class Equation:
    """A field's own terms. Values and modes have the shape (components, *grid)."""

    basis: Basis
    components: int
    linear: Symbol | None
    drift: Pointwise | None
    diffusion: Pointwise | None
    spectrum: Symbol | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.components, *self.basis.shape

    def symbol(self) -> Array:
        """L on each mode. It is made Hermitian, as the highest order of an even grid is not."""
        symbol = self._on_modes(self.linear, 0.0)
        if not jnp.iscomplexobj(symbol):
            return symbol
        if self.basis.boundary != "periodic":
            raise ValueError("a complex symbol needs periodic boundaries: put advection in drift")
        return (symbol + jnp.conj(self.basis.mirrored(symbol))) / 2

    def sizes(self) -> Array:
        """Of the noise on each mode."""
        return jnp.abs(self._on_modes(self.spectrum, 1.0)) * self.basis.live[None]

    def term(self, name: str, t: Array, values: Array) -> Array:
        """`drift` or `diffusion`, with a 1 in its shape wherever it does not vary."""
        own = values if self.components > 1 else values[0]
        function, absent = getattr(self, name), float(name == "diffusion")
        found = jnp.asarray(function(t, own) if function else absent, values.dtype)
        if np.broadcast_shapes(found.shape, own.shape) != own.shape:
            raise ValueError(f"{name} returns shape {found.shape}, but the field's is {own.shape}")
        return found.reshape((1,) * (values.ndim - found.ndim) + found.shape)

    def _on_modes(self, function: Symbol | None, absent: float) -> Array:
        found = jnp.asarray(function(self.basis.waves) if function else absent)
        return jnp.broadcast_to(1.0 * found, self.shape)


class Field(SDE):
    """du = (L u + drift(t, u)) dt + diffusion(t, u) dW, on a grid of one to three axes.

    Its state is the grid's values, flattened in C order.

    Args:
        shape, length: The point with index j is at j × length / shape.
        linear: L by its symbol, which may be complex. k has an array of angular wave numbers for
            each axis.
        drift: u has the grid's shape, after a first axis if there are several components.
        diffusion: It multiplies the noise point by point. By default 1.
        spectrum: W = Σ spectrum(k) β_k e_k, with e_k orthonormal in L². By default white.
        boundary: `periodic`, or `dirichlet` or `neumann`, by sine or cosine modes.
    """

    _static = (*SDE._static, "_equation")
    _equation: Equation

    def __init__(
        self,
        shape: Sequence[int],
        length: Sequence[float],
        linear: Symbol | None = None,
        drift: Pointwise | None = None,
        diffusion: Pointwise | None = None,
        spectrum: Symbol | None = None,
        boundary: Boundary = "periodic",
        components: int = 1,
    ) -> None:
        points, sides = np.ravel(shape), np.ravel(length).astype(float)
        if not (1 <= len(points) <= 3 and points.dtype.kind in "iu" and points.min() >= 2):
            raise ValueError(f"shape must be one to three whole numbers from 2, not {shape!r}")
        if len(sides) != len(points) or not np.all((sides > 0) & (sides < np.inf)):
            raise ValueError(f"length must be a positive number for each axis, not {length!r}")
        if boundary not in get_args(Boundary):
            raise ValueError(f"boundary must be one of {get_args(Boundary)}, not {boundary!r}")
        if not isinstance(components, int | np.integer) or components < 1:
            raise ValueError(f"components must be a whole number from 1, not {components!r}")
        basis = Basis(tuple(points.tolist()), tuple(sides.tolist()), boundary)
        own = Equation(basis, int(components), linear, drift, diffusion, spectrum)

        def whole_drift(t: Array, x: Array) -> Array:
            u = x.reshape(own.shape)
            spread = basis.synthesise(basis.multiply(own.symbol(), basis.analyse(u)))
            return (spread + own.term("drift", t, u) * basis.live[None]).ravel()

        def noise(t: Array, x: Array) -> Noise:
            return Spectral(basis, own.sizes(), own.term("diffusion", t, x.reshape(own.shape)))

        super().__init__(math.prod(own.shape), whole_drift, noise)
        vars(self)["_equation"] = own


def equation_of(sde: SDE) -> Equation | None:
    return sde._equation if isinstance(sde, Field) else None


@dataclass(frozen=True)
class Spectral(Noise):
    """σz = scale · Σ sizes_k z_k e_k"""

    basis: Basis
    sizes: Array
    scale: Array

    @property
    def size(self) -> int:
        return self.sizes.size

    def apply(self, z: Array) -> Array:
        return (
            self.scale * self.basis.synthesise(self.sizes * z.reshape(self.sizes.shape))
        ).ravel()

    def covariance(self, v: Array) -> Array:
        return self.apply(*jax.linear_transpose(self.apply, v)(v))

    def variances(self) -> Array:
        """With the modes' squares averaged over the domain."""
        total = jnp.sum(self.sizes**2, self.basis.axes, keepdims=True) / math.prod(
            self.basis.length
        )
        return (total * self.scale**2 * self.basis.live[None]).ravel()

    def root(self) -> Root:
        return Dense(self.dense()).root()

    def is_degenerate(self) -> Array:
        """On the modes that there are."""
        return jnp.any((self.sizes == 0) & self.basis.live[None]) | jnp.any(self.scale == 0)
