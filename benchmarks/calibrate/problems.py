"""A random problem for each seed, as a user would state it, with its own units and origin.

Each is drawn in a variable z of order 1, and the job is for x = origin + scale z.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from benchmarks.calibrate import answers
from benchmarks.calibrate.answers import Design, Dose, Scalar
from sdes import SDE

# By the seed's remainder. `scalar` is a series or a tree that needs particles.
KINDS = ["linear", "scalar"] * 4 + ["linear", "bridge"]


class Problem(NamedTuple):
    kind: str  # bridge, series or tree
    model: str
    sde: SDE
    keys: dict[str, Any]
    right: float


class Units(NamedTuple):
    scale: float
    origin: float
    time: float

    def sde(self, dim: int, drift: Callable, factor: Callable, domain: Callable | None) -> SDE:
        def z(x: Any) -> Any:
            return (x - self.origin) / self.scale

        return SDE(
            dim,
            lambda t, x: drift(t / self.time, z(x)) * (self.scale / self.time),
            lambda t, x: factor(z(x)) * (self.scale / self.time**0.5),
            domain=domain and (lambda x: domain(z(x))),
        )

    def of(self, z: Any) -> Any:
        return self.origin + self.scale * z


def problem(seed: int) -> Problem:
    rng, kind = np.random.default_rng([seed, 1]), KINDS[seed % len(KINDS)]
    scale, far = _between(rng, 1e-6, 1e6), rng.choice([-1, 0, 0, 1]) * _between(rng, 1, 1e6)
    units = Units(float(scale), float(scale * far), float(_between(rng, 1e-3, 1e3)))
    shape = "bridge" if kind == "bridge" else rng.choice(["series", "tree"])
    return (_linear if kind == "linear" else _scalar)(rng, str(shape), units)


def _between(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _design(rng: np.random.Generator, shape: str, most: int) -> Design:
    """Intervals of 1 to 4 ticks, with a few long gaps and empty rows."""
    n, tick = 2 if shape == "bridge" else rng.integers(4, most), _between(rng, 0.05, 0.5)
    ticks = rng.integers(1, 5, n) * np.where(rng.random(n) < 0.1, 5, 1)
    if shape == "tree":
        parents = np.r_[0, 0, 0, rng.integers(1, np.arange(3, n))]
        return Design(parents, ticks, tick, ~np.isin(np.arange(n), parents))
    seen = (np.arange(n) > 0) & (rng.random(n) > 0.15) | (np.arange(n) == 1)
    return Design(np.r_[0, : n - 1], ticks, tick, seen)


def _linear(rng: np.random.Generator, shape: str, units: Units) -> Problem:
    """Rates from 0.01 to 10,000, coupled by a random basis, with noise of any rank."""
    design, dim = _design(rng, shape, 60), int(rng.integers(1, 4))
    rates, basis = _between(rng, 0.01, 1e4, dim), np.eye(dim) + rng.normal(size=(dim, dim)) / 3
    slope = basis @ np.diag(-rates) @ np.linalg.inv(basis)
    factor = rng.normal(size=(dim, rng.integers(1, dim + 1))) * np.sqrt(1 + rates)[:, None]
    dose = Dose(
        rng.uniform(0, design.times.max()), _between(rng, 1e-4, 0.1), 3.0 * (rng.random() < 0.3)
    )
    start, columns = rng.normal(size=dim), rng.integers(1, factor.shape[1] + 1)
    sds = _between(rng, 1e-3, 1, columns) * (rng.random(columns) < 0.6)
    values, right = answers.linear(rng, design, slope, factor, start, dose, sds)

    def drift(t: Any, z: Any) -> Any:
        during = (t >= dose.begin) & (t < dose.begin + dose.width)
        return slope @ z + (
            np.eye(dim)[0] * during * dose.amount / dose.width if dose.amount else 0
        )

    keys = _keys(
        shape,
        design,
        units,
        start,
        units.of(values),
        {"gaussian": {"sd": (sds * units.scale).tolist()}},
    )
    right -= np.isfinite(values).sum() * np.log(units.scale)
    return Problem(shape, "linear", units.sde(dim, drift, lambda z: factor, None), keys, right)


def _scalar(rng: np.random.Generator, shape: str, units: Units) -> Problem:
    a, sigma = float(_between(rng, 0.3, 5)), float(_between(rng, 0.4, 1.4))

    def even(z: Any, xp: Any) -> Any:
        return sigma + 0 * z if xp is np else sigma

    def line(low: float, high: float) -> Callable:
        return lambda w: low + (high - low) * w

    def crowded(w: Any) -> Any:
        return np.sinh(line(-5.8, 5.8)(w)) / 20

    def positive(z: Any) -> Any:
        return z > 0

    models = {
        "wells": Scalar(lambda z, xp: a * (z - z**3), even, line(-3.5, 3.5), 0.36),
        "stiff": Scalar(lambda z, xp: -8 * a * (z + z**3), even, line(-1.8, 1.8), 0.55),
        "jump": Scalar(lambda z, xp: -(1 + a / 2) * xp.sign(z), even, crowded, 0.7),
        "wall": Scalar(lambda z, xp: -0.3 * z - 0.2, even, line(0, 8), 0.08, positive),
        "walls": Scalar(lambda z, xp: xp.sin(a * z), even, line(-2, 2), 0.7, lambda z: abs(z) < 2),
        "growth": Scalar(
            lambda z, xp: (a + sigma**2) * z * (1 - z),
            lambda z, xp: sigma * z,
            lambda w: np.exp(line(-11, 3)(w)),
            0.7,
            positive,
        ),
        "root": Scalar(
            lambda z, xp: (a + sigma**2) * (1 - z),
            lambda z, xp: sigma * xp.sqrt(z),
            lambda w: (3.5 * w) ** 2,
            0.3,
            positive,
        ),
        "wide": Scalar(
            lambda z, xp: -a * z,
            lambda z, xp: sigma * xp.sqrt(1 + z**2),
            lambda w: np.sinh(line(-8, 8)(w)),
            0.53,
        ),
    }
    name, design = str(rng.choice([*models])), _design(rng, shape, 14)
    model = models[name]
    noise = str(rng.choice(["exact", "gaussian", "poisson"][: 2 + (model.domain is positive)]))
    size = float(_between(rng, 3, 30) if noise == "poisson" else _between(rng, 0.08, 0.6))
    units = units._replace(origin=0.0) if noise == "poisson" else units
    start, values, right = answers.scalar(rng, design, model, noise, size)
    if noise == "poisson":
        section = {"poisson": {"scale": size / units.scale}}
    else:
        section = {"gaussian": {"sd": size * units.scale}} if noise == "gaussian" else None
        values, right = units.of(values), right - design.seen.sum() * np.log(units.scale)
    sde = units.sde(1, lambda t, z: model.drift(z, jnp), lambda z: model.sd(z, jnp), model.domain)
    keys = _keys(shape, design, units, np.array([start]), values[:, None], section)
    return Problem(shape, name, sde, keys, right)


def _keys(
    shape: str, design: Design, units: Units, start: np.ndarray, values: np.ndarray, noise: Any
) -> dict[str, Any]:
    times, keys = design.times * units.time, {"start": units.of(start).tolist()}
    if shape == "bridge":
        seen = {"observed": {"coordinates": [0], "value": values[1].tolist(), "noise": noise}}
        return keys | {"horizon": float(times[1]), "end": seen if noise else values[1].tolist()}
    names = [f"y{i}" for i in range(values.shape[1])]
    section = {"columns": {name: i for i, name in enumerate(names)}} | (
        {"noise": noise} if noise else {}
    )
    if shape == "series":
        return keys | {
            "series": section | {"data": {"time": times, **dict(zip(names, values.T, strict=True))}}
        }

    def newick(node: int) -> str:
        children = [child for child in np.flatnonzero(design.parents == node) if child]
        text = f"({','.join(map(newick, children))})" if children else f"n{node}"
        return f"{text}:{float(times[node] - times[design.parents[node]])!r}"

    data = {"species": [f"n{node}" for node in np.flatnonzero(design.seen)]}
    data |= dict(zip(names, values[design.seen].T, strict=True))
    return keys | {"tree": section | {"newick": newick(0) + ";", "data": data}}
