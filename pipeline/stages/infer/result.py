"""What was inferred from a series or a tree, for use from Python."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pipeline import report
from pipeline.errors import InputError
from pipeline.plan.observed import Observed
from pipeline.record import Record
from pipeline.report import estimates
from sdes.infer.fit import Found
from sdes.numerics.arrays import Vector, as_key, is_traced

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Inference:
    """Estimates, a log-likelihood and the hidden path.

    Attributes:
        metrics, warnings: As in the run folder.
        estimates, errors: The fitted values and their standard errors, by key.
        covariance: That of the estimates, in their order.
    """

    def __init__(self, plan: Observed, found: Found, record: Record) -> None:
        self._plan, self._found = plan, found
        self.metrics = record.metrics()
        self.warnings: list[str] = list(record.record()["warnings"])
        self.estimates: dict[str, float] = plan.parameters.named(found.values.tolist())
        self.errors = {key: self.metrics.get(f"fit.{key}_se", np.nan) for key in self.estimates}
        self.covariance = found.fit.covariance if found.fit else np.zeros((0, 0))

    def __repr__(self) -> str:
        table = report.named("table")
        return table.render(table.of_run(self.metrics))

    def table(self) -> "DataFrame":
        """The hidden state at each row of a series, or each node of a tree."""
        return _frame(report.named(self._plan.report).table(self._plan, self._found))

    def profiles(self) -> "DataFrame":
        """The log-likelihood along each parameter, with the others fitted again."""
        return _frame(estimates.profiles(self._plan, self._found))

    def draws(self) -> Vector:
        """Joint draws of the state at the rows of `table`: (draws, rows, dim), equally weighted."""
        states = self._found.draws[:, self._plan.nodes.rows, -1]
        return states.reshape(*states.shape[:2], -1)

    def plot(self) -> "Figure":
        """The hidden path with its band, and the data."""
        figures = report.named(self._plan.report).figures(self._plan, self._found)
        return next(iter(figures.values()))

    def log_likelihood(self, parameters: Any = None, key: Array | int = 0) -> Array:
        """An estimate from one group of particles, for `jax.jit`, `jax.grad` and `jax.vmap`.

        Args:
            parameters: Values by job key, as `{"sde.kappa": 0.2}`, or a vector in the order of
                `estimates`. What is left out keeps its estimate, or the job's value.
            key: A JAX key, or a seed. With the same one, the same noise is used.
        """
        plan = self._plan
        if is_traced(parameters, key) and jnp.result_type(float) != jnp.float64:
            raise InputError(
                'log_likelihood needs float64 under JAX: jax.config.update("jax_enable_x64", True).'
            )
        with plan.settings():
            if not (parameters is None or isinstance(parameters, Mapping)):
                if (vector := jnp.asarray(parameters, float)).shape != (len(self.estimates),):
                    raise InputError(f"parameters: must be one for each of {[*self.estimates]}.")
                parameters = plan.parameters.named(vector)
            changes = plan.parameters.changes(self.estimates | dict(parameters or {}))
            return self._function(changes, as_key(key))

    @cached_property
    def _function(self) -> Any:
        plan, found = self._plan, self._found
        program, resolution = plan.program(), plan.budget.for_fit(found.resolution, np.inf)

        def function(changes: dict[str, Any], key: Array) -> Array:
            model = plan.model_at(changes)
            if resolution.is_exact and not model.sde.is_linear(jnp.zeros(()), model.start.ravel()):
                raise InputError(
                    f"parameters: the model is linear only at the job's values of {[*changes]}. "
                    "Write those in the job with a decimal point, or put them under `fit`."
                )
            return program.function(resolution, found.limit, changes, key)

        return jax.jit(function)


def _frame(columns: dict[str, Any]) -> "DataFrame":
    from pandas import DataFrame

    return DataFrame(columns)
