"""The SDE type."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sdes.model.noise import Dense, Diagonal, Noise
from sdes.numerics.calculus import derivative, over_axes
from sdes.numerics.pytree import Pytree
from sdes.numerics.tracing import depends_on, is_affine


@dataclass(frozen=True)
class SDE(Pytree):
    """dX = drift(t, X) dt + diffusion(t, X) dW in `dim` dimensions.

    Args:
        drift: (t, x) → (d,).
        diffusion: (t, x) → a scalar, a (d,) diagonal or a (d, m) matrix.
        calculus: how the noise term is read.
        domain: x → whether x is a valid state. Paths that leave are given no weight.
        adjoint: (t, x) → (α, c) in closed form, in place of automatic differentiation.

    It is a pytree. Its functions are static, unless they are pytrees themselves.
    """

    _static: ClassVar[tuple[str, ...]] = ("dim", "calculus")

    dim: int
    drift: Callable[[Array, Array], ArrayLike]
    diffusion: Callable[[Array, Array], ArrayLike | Noise]
    _: KW_ONLY
    calculus: Literal["ito", "stratonovich"] = "ito"
    domain: Callable[[Array], ArrayLike] | None = None
    adjoint: Callable[[Array, Array], tuple[ArrayLike, ArrayLike]] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.dim, bool) or not hasattr(self.dim, "__index__") or self.dim < 1:
            raise ValueError(f"dim must be a whole number of at least 1, not {self.dim!r}")
        if self.calculus not in ("ito", "stratonovich"):
            raise ValueError(f"calculus must be 'ito' or 'stratonovich', not {self.calculus!r}")

    def noise(self, t: Array, x: Array) -> Noise:
        """σ(t, x), in the structure that `diffusion` gave it."""
        value = self.diffusion(t, x)
        if isinstance(value, Noise):
            return value
        sigma = jnp.asarray(value, x.dtype)
        return Dense(sigma) if sigma.ndim == 2 else Diagonal(jnp.broadcast_to(sigma, x.shape))

    def is_additive(self, t: Array, x: Array) -> bool:
        """Whether the noise is the same at every state."""
        return not depends_on(lambda x: self.noise(t, x).variances(), x)

    def is_linear(self, t: Array, x: Array) -> bool:
        """Whether the noise is additive and the drift affine. With no domain, p is Gaussian."""
        return self.is_additive(t, x) and is_affine(lambda x: self.ito_drift(t, x), x)

    def ito_drift(self, t: Array, x: Array) -> Array:
        """f: `drift`, plus ½ Σₖ (σₖ · ∇) σₖ over the columns of σ if it is Stratonovich's."""
        drift = jnp.asarray(self.drift(t, x), x.dtype)
        if self.calculus == "ito" or self.is_additive(t, x):
            return drift

        def self_transport(unit: Array) -> Array:
            def column(x: Array) -> Array:
                return self.noise(t, x).apply(unit)

            return derivative(column, column(x))(x)

        noises = jnp.zeros(self.noise(t, x).size, x.dtype)
        return drift + jnp.sum(over_axes(self_transport, noises), axis=0) / 2

    def admits(self, x: Array) -> Array:
        """Whether x is in the domain."""
        return jnp.asarray(True) if self.domain is None else jnp.all(self.domain(x))

    def contains(self, x: Array) -> Array:
        """Whether x is in the domain, and small enough to be squared and summed."""
        return self.admits(x) & jnp.all(jnp.abs(x) < jnp.sqrt(jnp.finfo(x.dtype).max) / 1e4)

    def holds(self, t: Array, x: Array) -> Array:
        """Whether x is in the domain, and the drift and the noise are finite there."""
        x = jax.lax.stop_gradient(x).ravel()
        total = jnp.sum(self.ito_drift(t, x)) + jnp.sum(self.noise(t, x).variances())
        return self.contains(x) & jnp.isfinite(total)
