"""Mistakes that are refused at once, and faults that a bridge's weights cannot show."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from maths import problem

import pipeline
from pipeline import InputError
from pipeline.plan.read import script_job
from pipeline.record import prepare
from pipeline.stages import numerics
from pipeline.stages.evaluate import measures
from sdes import SDE

BRIDGE, SERIES = {"start": 0, "end": 1}, {"series": {"data": ([0, 1, 2], [1.0, 2, 3])}}
NOISY = {"series": SERIES["series"] | {"noise": {"gaussian": {"sd": 1}}}, "start": 1}


def unit(drift, dim=1):
    return SDE(dim, drift, lambda t, x: 1.0)


@pytest.mark.parametrize(
    ("sde", "keys", "words"),
    [
        ({"name": "ou"}, SERIES | {"likelihood": {"particles": 10**6}}, "Use at most"),
        ({"name": "ou"}, {"series": {"data": ([], [])}}, "has none"),
        ({"name": "ou", "sigma": 0.0}, SERIES, "diffusion is zero"),
        (unit(lambda t, x: jnp.sqrt(1.5 - t) * x), NOISY, "row 3.*not finite"),
        (SDE(1, lambda t, x: -x, lambda t, x: jnp.zeros((1, 0))), BRIDGE, r"shape \(1, 0\)"),
        (unit(lambda t, x: jnp.array([x[1], x[2]]), 2), BRIDGE, "index 2 out of bounds"),
        (unit(lambda t, x: np.random.normal() - x), BRIDGE, "changes from call to call"),
        (unit(lambda t, x: np.random.normal(size=9) - x, 9), BRIDGE, "changes from call to call"),
    ],
)
def test_a_mistake_is_named_before_any_work(sde, keys, words):
    with pytest.raises(InputError, match=words):
        prepare.plan(*script_job(sde, keys))


def test_models_that_only_look_like_those_are_accepted():
    from_zero = SDE(
        2, lambda t, x: jnp.array([x[-1], 1.0]), lambda t, x: jnp.sqrt(x[1]) * np.arange(2)
    )
    partly = {"series": SERIES["series"] | {"columns": ["x0"]}, "start": [1, 0]}
    solving = unit(lambda t, x: jnp.linalg.solve(np.eye(4) + 1, jax.nn.relu(x)), 4)
    for sde, keys in [
        (from_zero, partly),
        (unit(lambda t, x: jnp.sqrt(x - t)), NOISY),
        (solving, BRIDGE),
    ]:
        assert prepare.plan(*script_job(sde, keys)).stages


def test_the_rounds_store_counts_against_the_disk():
    job = {"sde": {"name": "ou", "dim": 200}, "start": 0, "end": {"point": 1}}
    with pytest.raises(InputError, match=r"rounds\.paths: the store needs"):
        prepare.preview(job, {"rounds.paths": 2**20, "rounds.steps": 1000}, "run")


@pytest.mark.parametrize(
    ("file", "change", "words"),
    [
        ("run.json", lambda _: b"{}", "damaged"),
        ("inferred.npz", lambda content: content[:999], "damaged"),
        ("job.yaml", lambda content: content.replace(b"seed: 1", b"seed: 2"), "was edited"),
    ],
)
def test_a_folder_that_was_harmed_says_how(file, change, words):
    run = Path(shutil.copytree(Path(__file__).parents[1] / "stored" / "format2-series", "run"))
    (run / file).write_bytes(change((run / file).read_bytes()))
    with pytest.raises(InputError, match=words):
        pipeline.load(run)


def said(sde, state, steps):
    paths = np.broadcast_to(np.float32(state), (1, steps + 1, sde.dim))
    return " ".join(numerics.on_paths(problem(sde, 0, 0, steps=steps), paths, 4))


def test_rounding_far_from_zero_is_told():
    assert "dtype=float64" in said(unit(lambda t, x: 1e6 - x), 1e6, 50)
    assert not said(unit(lambda t, x: 1e3 - x), 1e3, 50)


def test_steps_that_grow_where_the_sde_decays_are_told():
    """The fastest rate is 240, so Euler's rule needs over 120 steps."""
    heat = unit(lambda t, u: 60 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)), 64)
    assert "too stiff" in said(heat, 0, 100)
    assert not said(heat, 0, 130)
    assert not said(unit(lambda t, x: 20 * x), 0, 100)


def test_a_reference_that_disagrees_is_told():
    metrics = {"log_density": -2.0, "log_density_se": 0.01, "log_density_bias": 0.05}
    assert not list(measures.on_reference(metrics | {"log_density_grid": -2.1}))
    assert "-1.370" in next(measures.on_reference(metrics | {"log_density_grid": -1.37}))
