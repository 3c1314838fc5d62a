"""What an inference keeps, as files that name no Python class; and the reading of format 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pipeline.record import packing
from sdes.infer.estimate import Estimate, Smoothed
from sdes.infer.fit import Fit, Found
from sdes.infer.profile import Side
from sdes.infer.program import Replicate, Resolution
from sdes.infer.routes import Routes
from sdes.infer.search import Optimum
from sdes.infer.tasks import FitOptions
from sdes.model.graph import Graph
from sdes.model.message import Information
from sdes.model.model import Model
from sdes.twist import forms
from sdes.twist.auxiliary import Auxiliary
from sdes.twist.backward import Filtered
from sdes.twist.correction import IntervalEnd, IntervalTables, NetworkCorrection
from sdes.twist.features import Features, Probed
from sdes.twist.learned import Learned
from sdes.twist.linear import LinearTwist, StepTerms
from sdes.twist.smoother import Forecast

# These names and the kinds' fields are the format. A class may be renamed, but they may not.
KINDS: dict[str, Any] = {
    "auxiliary": Auxiliary,
    "correction": NetworkCorrection,
    "ending": IntervalEnd,
    "estimate": Estimate,
    "fit": Fit,
    "fit_options": FitOptions,
    "forecast": Forecast,
    "found": Found,
    "information": Information,
    "interval_tables": IntervalTables,
    "optimum": Optimum,
    "probed": Probed,
    "replicate": Replicate,
    "resolution": Resolution,
    "routes": Routes,
    "side": Side,
    "smoothed": Smoothed,
}


class Format1Network(NamedTuple):
    """The `Correction` of format 1: one network for every interval, with features of its own."""

    params: Any
    centre: Array  # (d,): of the state
    scale: Array  # (d,): of the state
    pace: Array  # (d,): of the drift
    horizon: Array  # A usual interval.
    bend: Array  # The `nonlinearity` of its features.

    def auxiliary(self, model: Model, graph: Graph, times: Array, found: Auxiliary) -> Auxiliary:
        return found

    def twist(self, model: Model, index: Array, node: Graph, row: Filtered) -> Learned:
        from sdes.twist.network import corrector  # Flax is slow to import.

        base = LinearTwist(row.interval(model, node), row.auxiliary, row.messages)
        return Learned(base, corrector(self.params), _Format1View(self, node.goal, jnp.ones(())))


class _Format1View(NamedTuple):
    units: Format1Network
    goal: Array  # The time of the next node with data.
    trust: Array

    def form(self) -> forms.Plain:
        return forms.Plain()

    def features(self, base: LinearTwist, k: Array, x: Array, terms: StepTerms) -> Features:
        units, (t, dt) = self.units, base.interval.step(k)
        factor, share = base.interval.noise(t, x).dense(), dt / units.horizon
        missed = terms.missed / jnp.maximum(jnp.sum(factor**2, axis=1), 1e-100)
        views = [
            (x - units.centre) / units.scale,
            (base.auxiliary.path[-1, :, 0] - units.centre) / units.scale,
            terms.drift / units.pace,
            missed @ factor * jnp.sqrt(units.horizon) / 4,
            terms.pull / jnp.sqrt(share) / 4,
        ]
        padded = jnp.stack([jnp.pad(a, (0, max(factor.shape) - len(a))) for a in views])
        found = Features((self.goal - t) / units.horizon, share, units.bend, padded)
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.float32), found)

    def score(self, twist: Learned, k: Array, x: Array) -> Array:
        return twist.base.score(k, x)


# Format 1 named the classes of its day.
_KINDS_1: dict[str, Any] = {
    kind.__name__: kind for kind in (Estimate, Fit, Forecast, Found, Side, Smoothed)
}
_KINDS_1 |= {"Effort": Resolution, "Guide": Format1Network, "Summit": Optimum}
_FIELDS_1 = {
    "climbs": "optima",
    "effort": "resolution",
    "groups": "replicates",
    "guide": "correction",
}


def pack(value: Any) -> bytes:
    return packing.pack(value, {kind: name for name, kind in KINDS.items()})


def unpack(content: bytes, name: str) -> Any:
    def make(format: int, kind: str, fields: dict[str, Any]) -> Any:
        if format == 1:
            return _KINDS_1[kind](**{_FIELDS_1.get(key, key): a for key, a in fields.items()})
        return KINDS[kind](**fields)

    return packing.unpack(content, make, name)
