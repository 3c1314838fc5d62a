"""What a series and a tree share: a model of the data at their nodes, and what to fit of it."""

import hashlib
import json
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from pipeline.errors import InputError, suggestion
from pipeline.plan import schema
from pipeline.plan.code import Code
from pipeline.plan.kind import Plan, Portable
from pipeline.plan.noise import Noise
from pipeline.plan.parameters import Parameters
from pipeline.plan.rounds import GraphRounds
from sdes import SDE
from sdes.infer.budget import Budget
from sdes.infer.exact import ExactLikelihood
from sdes.infer.likelihood import Likelihood
from sdes.infer.program import Program, Scheme, Term
from sdes.infer.stepping import Stepping
from sdes.model.graph import Graph
from sdes.model.model import Model
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import once_jit
from sdes.numerics.tracing import jumps

STARTS, PROFILES = 3, 12
MAX_VALUES = 2**28  # In one of the filter's tables.
MAX_DIM = 2000  # The filter factors a matrix of this size at each step.
# States at which a model is tried, as multiples of a known one plus a constant.
SCALES, SHIFTS = (1.0, 1.0, 1.0, 0.01, 100.0, -1.0, 0.0), (0.0, 0.5, 1e6, 0.0, 1.0, 0.0, 0.3)


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed(Plan):
    """A kind reads its files into `data`. `changes` are job keys with new or traced values."""

    data: Graph
    places: Sequence[str]  # Each of the kind's own nodes, as a message names it.
    noise: Noise
    start: Vector  # (points, axes)
    held: Collection[str] = ()  # Names such as `start.0` that the data give exactly.

    report: ClassVar[str]  # The module of `pipeline.report` with its `table`, `files`, `figures`.

    @abstractmethod
    def read(self) -> dict[str, Any]:
        first = self.budget.first
        box = self.parameters.box
        bounds = zip(self.parameters.names, box.start, box.low, box.high, strict=True)
        fitted = {f"fit.{k}": f"from {x:g}, in [{low:g}, {high:g}]" for k, x, low, high in bounds}
        return fitted | {
            "scheme": first.scheme,
            "first_steps": first.steps,
            "first_particles": first.particles,
        }

    @property
    def stages(self) -> tuple[str, ...]:
        return ("infer",)

    @property
    def codes(self) -> dict[str, Code]:
        return super().codes | self.noise.codes

    def numbers(self) -> dict[str, Any]:
        """The keys that could be fitted, with the values that the job has."""
        arguments = self.factory.defaults() | self.job.sde.arguments
        start = self.start.item() if self.start.size == 1 else self.start.ravel()
        return {f"sde.{k}": v for k, v in arguments.items()} | {"start": start} | self.noise.given

    @cached_property
    def parameters(self) -> Parameters:
        positive = [self.noise.key] * self.noise.positive
        return Parameters.of(self.job.fit or {}, self.numbers(), self.held, positive)

    @property
    def unlisted(self) -> int:
        """How many numbers are fitted besides `parameters`."""
        return 0

    def sde_at(self, arguments: dict[str, Any]) -> SDE:
        return self.factory.build(arguments, check=False)

    def model_at(self, changes: Mapping[str, Any]) -> Model:
        own = {k.removeprefix("sde."): v for k, v in changes.items() if k.startswith("sde.")}
        start = jnp.asarray(changes.get("start", self.start)).reshape(self.start.shape)
        return Model(
            self.sde_at(self.job.sde.arguments | own), start, self.noise.observation(changes)
        )

    def model(self, x: Any) -> Model:
        """At a vector of the fitted parameters, or at `changes`, as its steps are taken."""
        return self.stepping.adapted(self.model_at(x) if isinstance(x, Mapping) else self.stated(x))

    def stated(self, x: Any) -> Model:
        """At such a vector, as the user stated it."""
        return self.model_at(self.parameters.changes(self.parameters.named(x)))

    @cached_property
    def stepping(self) -> Stepping:
        """What is fitted is an array, and is not 0: a power of 1 or a dose of 0 proves nothing."""
        with self.settings(), jax.core.eval_context():
            box = self.parameters.box
            some = np.where(
                box.high > 0, np.minimum(0.1, box.high / 2), np.maximum(-0.1, box.low / 2)
            )
            model = self.stated(np.where(box.start, box.start, some))
            model = replace(model, start=jnp.asarray(self.start))
            return Stepping.of(model, self.data, self.job.scheme == "euler")

    @property
    def nodes(self) -> Graph:
        """`data`, with any cuts that the model needs."""
        return self.stepping.graph

    def as_stored(self, scheme: Scheme) -> Self:
        """The plan by which a result was made. Up to its format 2, that was the Euler chain's."""
        if scheme != "euler" or self.job.scheme:
            return self
        return replace(self, job=self.job.model_copy(update={"scheme": scheme}))

    @property
    def term(self) -> Term:
        return None

    def program(self) -> Program:
        kind = ExactLikelihood if self.stepping.scheme == "exact" else Likelihood
        return kind(self.model, self.nodes, self.term)

    @property
    def doubts(self) -> list[str]:
        """Warnings about the result that the job alone gives cause for."""
        return []

    @property
    def roots(self) -> list[int]:
        """The parameters whose error the hidden path includes."""
        return []

    @property
    def effort(self) -> schema.Likelihood:
        return self.job.likelihood or schema.Likelihood()

    @cached_property
    def budget(self) -> Budget:
        steps = self.job.steps if "steps" in self.job.model_fields_set else None
        with self.settings():
            count = (self.job.rounds or schema.Rounds()).count
            given = steps, self.effort.particles, self.effort.groups, count, self.stepping.scheme
            rough = self.job.scheme == "euler" or self._is_smooth(), self.stepping.near_edge
            return Budget.of(self.model(self.parameters.box.start), self.nodes, *given, *rough)

    def _is_smooth(self) -> bool:
        """Whether nothing jumps with the state, or at a time that is fitted."""

        def coefficients(x: jax.Array, t: jax.Array, values: jax.Array) -> Any:
            sde = self.stated(values).sde
            return sde.ito_drift(t, x), sde.noise(t, x).variances()

        found = jumps(coefficients, self.start.ravel(), 0.0, self.parameters.box.start)
        return not any(0 in reaching or reaching == {1, 2} for reaching in found)

    @cached_property
    def rounds(self) -> GraphRounds:
        sizes = self.start.size, self.budget.first.steps
        return GraphRounds.of(self.job, self.model, self.nodes, *sizes)

    @property
    def starts(self) -> int:
        return self.effort.starts or STARTS

    @property
    def profiled(self) -> list[int]:
        """The parameters that get a profile."""
        names, wanted = self.parameters.names, self.effort.profiles
        if not isinstance(wanted, list):
            return list(range(len(names) * (len(names) <= PROFILES if wanted is None else wanted)))
        for key in wanted:
            if not any(f"{name}.".startswith(f"{key}.") for name in names):
                raise InputError(
                    f"likelihood.profiles: '{key}' is not fitted. {suggestion(key, names)}"
                )
        return [i for i, n in enumerate(names) if any(f"{n}.".startswith(f"{k}.") for k in wanted)]

    def check(self) -> None:
        if len(self.start) > MAX_DIM:
            raise InputError(
                f"sde: {len(self.start):,} dimensions are past the limit of {MAX_DIM:,}."
            )
        steps = self.job.steps if "steps" in self.job.model_fields_set else 16
        if (size := len(self.data) * steps * len(self.start) ** 2) > MAX_VALUES:
            raise InputError(
                f"steps: nodes × steps × dimensions² is {size:,}, past the limit of "
                f"{MAX_VALUES:,}. Use fewer of one of them."
            )
        self.noise.check(
            self.data.values, self.data.seen, lambda row: self.places[self.data.origin[row]]
        )
        if (size := (self.effort.particles or 0) * self._values_per_particle(steps)) > MAX_VALUES:
            most = MAX_VALUES // self._values_per_particle(steps)
            raise InputError(
                f"likelihood.particles: a group would hold {size:,} numbers, past the limit of "
                f"{MAX_VALUES:,}. Use at most {most:,}, and more likelihood.groups."
            )
        _ = self.profiled
        self._check_fitted()
        self._check_domain()
        _ = self.job.rounds and self.rounds

    def _values_per_particle(self, steps: int) -> int:
        """Up to eight states of each interval, and what the gradient keeps of one interval."""
        return (8 * len(self.data) + 16 * steps) * self.start.size

    def _check_fitted(self) -> None:
        """Each parameter can be traced, and the model reads it."""

        def used(x: list[jax.Array]) -> Any:
            model = self.stated(x)
            node = jax.tree.map(lambda a: jnp.asarray(a[0]), self.data)
            t, at = node.end, model.start
            with self.factory.blamed("the model cannot be traced by JAX in what is fitted"):
                seen = model.observation.log_density(node.row, at)
                noise = model.sde.noise(t, at.ravel()).factor()
                return model.sde.ito_drift(t, at.ravel()), noise, seen, at

        if names := self.parameters.names:
            traced = jax.make_jaxpr(used)([jnp.asarray(x) for x in self.parameters.box.start]).jaxpr
            _, needed = dce_jaxpr(traced, [True] * len(traced.outvars))
            for name in (name for name, is_read in zip(names, needed, strict=True) if not is_read):
                raise InputError(f"fit.{name}: the model does not depend on it.")

    def _check_domain(self) -> None:
        """The model holds at the start, and wherever the data give the whole state."""
        model, nodes = self.model_at({}), self.data
        sde = model.sde

        @once_jit
        def valid(nodes: Graph) -> tuple[jax.Array, ...]:
            def at(node: Graph) -> tuple[jax.Array, ...]:
                known, x = model.observation.pin(node.row, model.start)
                states = jnp.outer(jnp.array(SCALES), x.ravel()) + jnp.array(SHIFTS)[:, None]
                t = (node.begin + 2 * node.end) / 3
                drifts, variances = jax.vmap(
                    lambda x: (sde.ito_drift(t, x), sde.noise(t, x).variances())
                )(states)
                finite = jnp.isfinite(jnp.sum(drifts + variances, axis=1)).any()
                return known.all(), sde.holds(node.end, x), finite, jnp.any(variances != 0)

            return sde.holds(nodes.end[0], model.start), *jax.lax.map(at, nodes)

        at_start, known, holds, finite, noisy = jax.device_get(valid(nodes))
        at_nodes = ~known | holds
        fault = "outside the model's domain, or the drift or diffusion is not finite there."
        if not at_start:
            raise InputError(f"{self.places[0] if self.held else 'start'}: lies {fault}")
        if not at_nodes.all():
            raise InputError(
                f"{self.places[nodes.origin[np.argmin(at_nodes)]]}: this exact value lies {fault} "
                f"Mend it, or give {self.noise.key}."
            )
        if not finite.all():
            raise InputError(
                f"{self.places[nodes.origin[np.argmin(finite)]]}: shortly before this time the "
                "drift or diffusion is not finite, at any of the states that were tried."
            )
        if (nodes.seen & model.observation.exact).any() and not noisy.any():
            raise InputError(
                "sde: the diffusion is zero, so exact values have no density. "
                f"Give {self.noise.key}."
            )

    @cached_property
    def portable(self) -> Portable:
        """A key that is fitted with no bounds counts too, and data count by their digest."""
        job, files, identity = super().portable
        for key, value in identity.items():
            if isinstance(value, list) and (len(value) > 100 or ".data." in key):
                digest = hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]
                identity[key] = f"{len(value)} values with content {digest}"
        return Portable(job, files, identity | ({"fit": [*self.job.fit]} if self.job.fit else {}))
