"""Fields and other large bridges, from a job's files to the paths on disk."""

from pathlib import Path

import jax
import numpy as np
import pytest
import xarray
from scipy import stats

import pipeline
from pipeline.cli.results import sample
from pipeline.plan.read import script_job
from pipeline.record import prepare
from pipeline.report import field_plots
from pipeline.stages import numerics
from sdes import SDE, Field
from sdes.model.ends import End, Point
from sdes.model.problem import Problem
from sdes.smc.bridges import walk
from sdes.twist.diagonal import DiagonalTwist

HEAT = {"sde": {"name": "heat", "points": 8}, "start": 0}


def test_sensors_off_the_grid_have_the_density_of_a_sum_over_waves(monkeypatch):
    """The start is cos x on another grid. The file is as a German spreadsheet saves it."""
    places, values = np.array([[0.5, 1.25], [3, 6], [4.5, 2]]), np.array([0.75, -0.5, 0.25])
    rows = [f"{value};{y};{x}" for (x, y), value in zip(places, values, strict=True)]
    Path("s.csv").write_text("\r\n".join(["Value;Y;X", *rows, ";1;1"]).replace(".", ","))
    np.save("u.npy", np.cos(np.arange(5) * 2 * np.pi / 5)[:, None] * np.ones(4))
    end = {"observed": {"file": "s.csv", "sd": 0.1}}
    with pytest.warns(UserWarning, match="1 sensors have no value"):
        pipeline.learn(
            {"name": "heat", "points": 9}, start={"file": "u.npy"}, end=end, steps=3, out="run"
        )

    k = np.stack(np.meshgrid(*[np.arange(-4, 5)] * 2)).reshape(2, -1)
    rates = 0.05 * (squares := np.sum(k**2, axis=0)) + 0.5
    variances = -np.expm1(-2 * rates) / (2 * rates) / (2 * np.pi * (1 + squares / 9)) ** 2
    covariance = np.cos((places[:, None] - places) @ k) @ variances + 0.01 * np.eye(3)
    law = stats.multivariate_normal(np.cos(places[:, 0]) * np.exp(-0.55), covariance)
    Path("s.csv").unlink()
    metrics = pipeline.load("run").metrics
    assert metrics["log_density"] == pytest.approx(law.logpdf(values), abs=1e-3)
    assert metrics["ess"] > 0.999 and Path("run/plots/field.png").exists()

    monkeypatch.setattr("pipeline.cli.results.become_driver", lambda *_: None)
    sample(Path("run"), n=512, out=Path("paths.zarr"))
    paths = xarray.open_zarr("paths.zarr", consolidated=False)["paths"]
    assert paths.dims == ("path", "time", "x", "y")
    np.testing.assert_allclose(paths[0, 0, :, 0], np.cos(paths["x"]), atol=1e-5)


def test_slow_modes_with_a_twist_of_their_own_leave_the_density_right():
    field = Field((24,), (4.0,), lambda k: -(k[0] ** 2), lambda t, u: u - u**3, lambda t, u: 0.8)
    keys = {"steps": 8, "rounds": {"count": 0}, "evaluate": {"refine": 2, "samples": 2048}}
    bridge = pipeline.learn(field, start=-0.8, end=0.8, **keys)
    assert 3 < bridge._plan.rounds.dim < 12
    starts, _, times = (problem := bridge._problem).ends(2**14)
    plain = jax.jit(
        lambda: walk(DiagonalTwist(problem.interval(times)), jax.random.key(0), starts)
    )()
    on_grid = bridge.metrics["log_density"] + bridge.metrics["log_density_bias"]
    assert on_grid == pytest.approx(plain.log_density[0], abs=0.05)
    assert bridge.metrics["ess"] > plain.ess


def test_an_exact_end_whose_faint_modes_are_lost_in_rounding_is_told_of():
    def told(power):
        field = Field((64,), (2 * np.pi,), spectrum=lambda k: (1 + k[0] ** 2) ** -power)
        problem = Problem(field, 1.0, 20, np.zeros(64), End(Point(np.ones(64))))
        return list(numerics.on_modes(problem, 1))

    assert "rounding" in told(2.0)[0] and not told(0.5)


def test_a_solid_field_of_two_components_is_drawn_on_its_middle_plane():
    field = Field((3, 4, 5), (1, 1, 1), boundary="neumann", components=2)
    job, model = script_job(
        field, {"start": 0, "end": {"observed": {"at": [[0.5] * 3], "value": 1}}}
    )
    paths = np.random.default_rng(0).normal(size=(3, 6, 2, 3, 4, 5))
    draw = pipeline.Draw(np.arange(6), paths.reshape(3, 6, -1), np.zeros(3))
    shown = (
        field_plots.overview(prepare.plan(job, model), draw, 1).axes[0].collections[0].get_array()
    )
    np.testing.assert_allclose(shown, paths[:, 0, 1, ..., 2].mean(axis=0).T)


def test_a_diagonal_sde_of_many_dimensions_needs_no_adjoint():
    bridge = pipeline.learn({"name": "ou", "dim": 300}, start=1, end=0.5, steps=10)
    keep = 1 - 1 / 40
    sd = np.sqrt((1 - keep**80) / (1 - keep**2) / 40)
    assert bridge.metrics["log_density"] == pytest.approx(
        300 * stats.norm.logpdf(0.5, keep**40, sd), abs=0.01
    )
    assert bridge.metrics["ess"] > 0.999 and "ess_adjoint" not in bridge.metrics


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"end": {"observed": {"at": [[1, 7]], "value": 1}}}, "outside the domain"),
        ({"end": {"observed": {"at": [[1, 2], [1, 2]], "value": 1}}}, "repeat each other"),
        ({"end": {"observed": {"at": [1], "value": 1}}}, "each of 2 numbers"),
        ({"end": {"observed": {"file": "s.csv"}}}, "needs the columns x, y, value"),
        ({"end": {"file": "u.npy"}}, "a grid of 2 axes"),
        ({"end": {"range": {"low": 0, "high": 1}}}, "that of a field is"),
        ({"end": {"point": 1}, "method": "paper"}, "cannot take a field's steps"),
        ({"end": {"point": 1}, "sde": {"name": "navier_stokes", "points": 6}}, "on every mode"),
        ({"end": {"file": "u.npy"}, "sde": {"name": "ou"}}, "unless the model is a sdes.Field"),
    ],
)
def test_what_is_wrong_with_a_fields_job_is_named(keys, words):
    Path("s.csv").write_text("x,value\n1,2\n3,4\n")
    np.save("u.npy", np.ones(5))
    with pytest.raises(pipeline.InputError, match=words):
        prepare.plan(HEAT | keys)


def test_where_every_path_explodes_the_stiffness_is_named():
    sde = SDE(300, lambda t, x: -1e4 * x**3 - 1e4 * x, lambda t, x: 1.0)
    with pytest.raises(pipeline.RunError, match=r"too stiff.*steps to at least 1000"):
        pipeline.learn(sde, start=0, steps=20, end={"observed": {"coordinates": [0], "value": 0}})
