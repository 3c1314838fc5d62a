"""Any affine twist, as a network corrects it."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from sdes.twist import forms
from sdes.twist.protocol import AffineTwist, Twist

Network = Callable[[Any], tuple[Array, Array]]  # Features → the shift and the form of a step


class View(Protocol):
    """What a network is shown of a twist, and how its answers are read."""

    @property
    def trust(self) -> Array | None:
        """1, or 0 for the twist alone. None is 1, and spares a derivative the branch."""

    def form(self) -> forms.Plain: ...

    def features(self, base: Any, k: Array, x: Array, terms: Any) -> Any: ...

    def score(self, twist: "Learned", k: Array, x: Array) -> Array: ...


class Learned(Twist):
    """The base's step, with its noise z replaced by w = shift + form(z).

    Both come from the network, so this is a controlled SMC proposal (Heng, Bishop, Deligiannidis
    and Doucet, 2020) whose policy need not be Gaussian.
    """

    def __init__(self, base: AffineTwist[Any], network: Network, view: View) -> None:
        self.interval = base.interval
        self.together = base.together
        self.base = base
        self.network = network
        self.view = view
        self.form = view.form()

    def move(self, k: Array, x: Array, z: Array) -> tuple[Array, Array]:
        terms = self.base.terms(k, x)
        shift, form = self.correction(k, x, terms)
        noise, log_det = self.form.apply(form, z)
        new, log_weight = self.base.step(k, x, terms, shift + noise)
        return new, log_weight + jnp.sum(z**2) / 2 + log_det

    def correction(self, k: Array, x: Array, terms: Any) -> tuple[Array, Array]:
        def answer() -> tuple[Array, Array]:
            shift, form = self.network(self.features(k, x, terms))
            return shift.astype(x.dtype), form.astype(x.dtype)

        def nothing() -> tuple[Array, Array]:
            shift = jnp.zeros(self.noises, x.dtype)
            return shift, jnp.zeros(self.form.terms(shift).size, x.dtype)

        trust = self.view.trust
        return answer() if trust is None else jax.lax.cond(trust > 0, answer, nothing)

    def features(self, k: Array, x: Array, terms: Any = None) -> Any:
        return self.view.features(self.base, k, x, terms or self.base.terms(k, x))

    def normals(self, k: Array, x: Array, new: Array) -> Array:
        """The z that would take the k-th step from x to `new`."""
        terms = self.base.terms(k, x)
        shift, form = self.correction(k, x, terms)
        return self.form.undo(form, self.base.invert_step(k, x, terms, new) - shift)

    def score(self, k: Array, x: Array) -> Array:
        return self.view.score(self, k, x)

    def log_h(self, k: Array, xs: Array, alive: Array) -> Array:
        """The base's, if it has a closed form."""
        own = type(self.base).log_h is not Twist.log_h
        return self.base.log_h(k, xs, alive) if own else super().log_h(k, xs, alive)

    def landings(self, key: Array, xs: Array, zs: Array) -> tuple[Array, Array]:
        return self.base.landings(key, xs, zs)
