"""Series, from the user's table to the result."""

import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import run_here

import pipeline
from pipeline.engine import pause
from pipeline.errors import InputError, Paused
from pipeline.files import bundled
from pipeline.plan.read import read_job
from pipeline.record import prepare
from pipeline.record.folder import RunFolder
from pipeline.report.track.mirror import _curves
from sdes import SDE

TABLE = "t,y\n0,1.0\n1,1.5\n2,NA\n3,0.9\n"
JOB = {"sde": {"name": "gbm"}, "series": {"file": "y.csv"}}


def test_a_fit_goes_on_after_a_pause_and_finds_the_closed_form(monkeypatch, capsys):
    rng = np.random.default_rng(1)
    times = np.r_[0, np.cumsum(dt := rng.uniform(0.5, 1.0, 30))]
    moves = 0.05 * dt + 0.3 * np.sqrt(dt) * rng.normal(size=30)
    ys = np.exp(np.r_[0, np.cumsum(moves)])
    pd.DataFrame({"t": times, "=y": ys}).to_csv("y.csv", index=False)
    trend = moves.sum() / dt.sum()
    sigma = np.sqrt(np.mean((moves - trend * dt) ** 2 / dt))
    top = np.sum(stats.norm.logpdf(moves, trend * dt, sigma * np.sqrt(dt)) - np.log(ys[1:]))
    job = JOB | {"fit": {"sde.growth": {}, "sde.sigma": {"low": 0}}, "steps": 16}
    job["likelihood"] = {"starts": 2, "profiles": ["sde.sigma"], "groups": 8}

    with monkeypatch.context() as patch:
        keep = RunFolder.keep
        patch.setattr(RunFolder, "keep", lambda *given: (keep(*given), pause.set()))
        with pytest.raises(Paused):
            run_here(job, "run")
    pause.clear()
    folder = run_here(job, "run")
    assert [event["task"] for event in folder.history("task")].count("climb") == 2
    assert re.search(r"time from +'t'\n.*\nusual step .*\nrows +31 used", capsys.readouterr().out)

    found = pipeline.load("run")
    assert found.metrics == json.loads(Path("run/metrics.json").read_text())
    assert not found.warnings
    for key, value in {"sde.growth": trend + sigma**2 / 2, "sde.sigma": sigma}.items():
        assert abs(found.estimates[key] - value) < 0.1 * found.errors[key]
    assert found.errors["sde.sigma"] == pytest.approx(sigma / np.sqrt(60), rel=0.1)
    assert abs(found.metrics["log_likelihood"] - top) < 3 * found.metrics["log_likelihood_se"] < 0.2
    for end in ("low", "high"):
        ratio = sigma / found.metrics[f"fit.sde.sigma_{end}"]
        assert 30 * (ratio**2 / 2 - 0.5 - np.log(ratio)) == pytest.approx(1.92, abs=0.25)

    assert pd.read_csv("run/results/states.csv")["'=y_mean"].to_numpy() == pytest.approx(ys)
    worst = pd.read_csv("run/results/worst_rows.csv")["row"][:3].tolist()
    assert f"line {np.argmax((moves - trend * dt) / np.sqrt(dt)) + 3}" in worst
    assert {file.name for file in folder.plots.iterdir()} == {"path.png", "profiles.png"}
    trace = [x for key, x, *_ in _curves(folder.history()) if key == "search.sde.sigma"]
    assert (trace[0], trace[-1]) == pytest.approx((0.5, sigma), abs=0.4)
    assert abs(trace[-1] - sigma) < 0.1 * found.errors["sde.sigma"] < abs(trace[0] - sigma) / 10
    heights = [x for key, x, *_ in _curves(folder.history()) if key == "search.log_likelihood"]
    assert heights[0] + 1 < heights[-1] == pytest.approx(top, abs=0.3)
    with pytest.raises(InputError, match="different job: fit"):
        run_here(job, "run", {"fit.sde.growth": None})


def test_a_frame_with_the_users_own_noise_gives_a_likelihood_to_differentiate():
    def walk(sigma=0.5):
        return SDE(1, lambda t, x: 0 * x, lambda t, x: sigma)

    def blurred(sd=0.2):
        return lambda y, x: jax.scipy.stats.norm.logpdf(y, x, sd)

    def exact(sigma, sd):
        t = np.array([0, 1, 6]) / 12
        covariance = sigma**2 * np.minimum(t[:, None], t) + sd**2 * np.eye(3)
        return jax.scipy.stats.multivariate_normal.logpdf(ys[[0, 1, 3]], jnp.zeros(3), covariance)

    ys = np.array([0.1, 0.3, np.nan, -0.4])
    frame = pd.DataFrame({"y": ys}, pd.to_datetime(["2020-01", "2020-02", "2020-04", "2020-07"]))
    series = {"data": frame, "noise": {"factory": blurred}}
    found = pipeline.learn(walk, series=series, start=0, steps=4, likelihood={"groups": 8})
    assert not list(Path().iterdir())
    assert found.draws().shape[1:] == (len(found.table()), 1) == (4, 1)

    def ours(sigma, sd):
        return found.log_likelihood({"sde.sigma": sigma, "series.noise.sd": sd})

    with pytest.raises(InputError, match="float64"):
        jax.grad(ours)(0.7, 0.3)
    with jax.enable_x64():
        assert found.metrics["log_likelihood"] == pytest.approx(float(exact(0.5, 0.2)), abs=0.01)
        got, wanted = (jax.value_and_grad(f, (0, 1))(0.7, 0.3) for f in (ours, exact))
    np.testing.assert_allclose(jax.tree.leaves(got), jax.tree.leaves(wanted), atol=0.1)


def test_counts_agree_with_a_filter_on_a_grid():
    times = np.array([0, 0.5, 1.5, 2, 2, 2.75, 3])  # Two replicates at time 2.
    counts = np.array([3, 7, np.nan, 9, 6, 0, 2])
    x = np.linspace(0, 20, 401)
    law, total = 1.0 * np.isclose(x, 9), 0
    for keep, count in zip(np.exp(-np.diff(times, prepend=0)), counts, strict=True):
        if keep < 1:
            mean, sd = 10 + keep * (x[:, None] - 10), np.sqrt(2 * (1 - keep**2))
            law = law @ stats.norm.pdf(x, mean, sd) / 20
        if not np.isnan(count):
            law = law * stats.poisson.pmf(count, 0.4 * x)
            law, total = law / law.sum(), total + np.log(law.sum())

    found = pipeline.learn(
        {"name": "ou", "mean": 10.0, "sigma": 2.0},
        series={"data": (times, counts), "noise": {"poisson": {"scale": 0.4}}, "replicates": True},
        start=9,
        steps=16,
        likelihood={"particles": 128, "groups": 16},
    )
    assert found.metrics["log_likelihood"] == pytest.approx(total, abs=0.02)
    assert found.draws()[:, -1].mean() == pytest.approx(law @ x, abs=0.2)  # Unseen, it is 9.95.


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (TABLE.replace("0.9", "-0.9"), [], "line 5: this exact value lies outside"),
        (TABLE.replace("3,", "1,"), [], "line 5.*repeats"),
        ("t,y\n0,3\n1,-2\n", ["series.noise=poisson", "start=3"], "line 3.*not a count"),
        ("t,y\n01/02/2020,1\n03/02/2020,2\n", [], "line 2.*series.dates"),
        (TABLE, ["series.noise.gaussian.sd=0.1"], "start: is missing"),
        (TABLE, ["sde.dim=2"], "series.columns: the SDE has 2 dimensions"),
        (TABLE, ["fit.sde.sigm.low=0"], "Did you mean 'sde.sigma'"),
        (TABLE, ["fit.sde.sigma.low=1"], "starts at the job's value, 0.5"),
        (TABLE, ["fit=[start]"], "the data give this exactly"),
        (TABLE, ["horizon=2"], "horizon is a key of a bridge"),
        (TABLE, ["series.noise=poison"], "Did you mean 'poisson'"),
        (TABLE, ["sde={factory: m.py:build}", "fit=[sde.idle]"], "does not depend on it"),
        (TABLE, ["sde={factory: m.py:build}", "fit=[sde.v]"], "m.py, line 4.*jax.numpy"),
    ],
)
def test_what_is_wrong_is_named_before_any_work(table, keys, message):
    Path("y.csv").write_text(table)
    Path("m.py").write_text(
        "import math\nfrom sdes import SDE\ndef build(v=1.0, idle=2.0):\n"
        "    return SDE(1, lambda t, x: -x, lambda t, x: math.sqrt(v))"
    )
    with pytest.raises(InputError, match=message):
        prepare.check(JOB, keys, "run")
    assert not Path("run").exists()


def test_overrides_reach_into_the_dotted_keys_of_a_fit():
    fit = read_job("counts", ["fit.sde.rate.high=9", "fit.start=null", "fit.sde.x={}"]).fit
    assert list(fit) == ["sde.rate", "sde.capacity", "sde.sigma", "sde.x"]
    assert (fit["sde.rate"].low, fit["sde.rate"].high) == (0, 9)
    assert read_job("lizards", ["fit.sde.low.low=2"]).fit["sde.low"].low == 2


def test_a_run_folder_opens_with_a_long_frame_in_its_job():
    data = {"t": [f"{i:.400f}" for i in range(3000)], "y": ["1"] * 3000}
    folder = prepare.prepare({"sde": {"name": "brownian"}, "series": {"data": data}}, out="run")
    assert folder.job_file.stat().st_size > 2**20
    assert folder.job().series.data == data


def test_the_walk_through_shows_the_bundled_job():
    page = (Path(__file__).parents[2] / "docs" / "series.md").read_text()
    for block, suffix in zip(
        re.findall(r"(?s)```\w+\n(.*?)```", page), ["csv", "py", "yaml"], strict=False
    ):
        assert block in (bundled("jobs") / f"counts.{suffix}").read_text()
    assert len(prepare.plan("counts").parameters.names) == 4
