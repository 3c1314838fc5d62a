import shutil
import warnings

import jax
import numpy as np
import pytest
from scipy.stats import norm
from support import WELL, run_here

import pipeline
from pipeline import engine
from pipeline.errors import Paused, RunError
from pipeline.record import prepare
from pipeline.record.folder import RunFolder
from pipeline.record.shards import Shards
from pipeline.stages import advice, trials
from pipeline.stages.learned import Learned
from sdes.learn import diagnostics
from sdes.smc.bridges import compiled


@pytest.fixture(scope="module")
def well(tmp_path_factory):
    return run_here(WELL, tmp_path_factory.mktemp("rounds") / "well")


def kept(folder):
    checkpoints = folder.checkpoints("rounds")
    leaves = jax.tree.leaves(checkpoints.read(checkpoints.latest())["kept"])
    return np.concatenate([a.ravel() for a in leaves])


def chain_density(start, steps=20, stiffness=5.0):
    """That of the job's Euler chain, summed over a grid."""
    x, dt = np.linspace(-2.2, 2.2, 441), 1 / steps
    step = norm.pdf(x, (x + stiffness * x * (1 - x**2) * dt)[:, None], dt**0.5) / 100
    row, column = (np.argmin(abs(x - at)) for at in (start, 1))
    return np.log(np.linalg.matrix_power(step, steps)[row, column] * 100)


def test_rounds_beat_the_adjoint_and_the_twist_and_give_the_exact_density(well):
    metrics = well.metrics()
    assert metrics["rounds"] == 24
    assert metrics["ess"] > max(0.8, metrics["ess_adjoint"], metrics["ess_twist"])
    assert metrics["path_kl"] < metrics["path_kl_twist"] / 5
    assert abs(metrics["log_density"] - chain_density(-1)) < 4 * metrics["log_density_se"]
    shift = chain_density(-1) - metrics["log_density_grid"]
    assert metrics["log_density_bias"] == pytest.approx(shift, abs=0.1)
    assert [event["round"] for event in well.history("round")] == list(range(25))
    assert len(Shards(str(well.path / "lessons.zarr")).table("complete")) == 3


def test_a_series_of_two_rows_and_a_tree_of_one_branch_give_the_bridges_density(well):
    metrics, keys = well.metrics(), {"steps": 64, "likelihood": {"groups": 16}}
    series = pipeline.learn(WELL["sde"], series=([0, 1], [-1, 1]), **keys)
    branch = {"newick": "(tip:1);", "data": {"name": ["tip"], "x": [1]}}
    tree = pipeline.learn(WELL["sde"], tree=branch, start=-1, **keys)
    found = [each.metrics["log_likelihood"] for each in (series, tree)]
    found.append(metrics["log_density"] - metrics["log_density_bias"])
    assert np.ptp(found) < 0.05
    assert found == pytest.approx(3 * [metrics["log_density_grid"]], abs=0.04)


def test_another_start_is_served_no_worse_than_by_the_adjoint(well):
    learned, starts = Learned(well.plan(), well), np.full((512, 1), 1.5)
    chosen = trials.best_from(learned, starts, grid := learned.problem.grid)
    own, theirs = (source.draw(1, starts, None, grid) for source in (chosen, learned.adjoint))
    assert own.ess >= theirs.ess - 0.03
    assert own.log_density[0] == pytest.approx(chain_density(1.5), abs=0.15)


def test_a_route_that_the_bridges_never_take_is_found(well):
    learned = Learned(well.plan(), well)
    good, params = trials.draw(learned), jax.tree.map(np.array, learned.params)
    params["last"]["bias"][0] -= 3  # This holds the bridges in the first well until the end.
    given = jax.random.key(0), good.paths[:, 0], None, learned.problem.grid, False
    late = compiled(learned.scorer)(params, learned.frame, *given)
    found = [
        list(diagnostics.unvisited(learned.scorer, own, learned.frame, draw, {"first": good}, 4096))
        for own, draw in [(params, jax.device_get(late)), (learned.params, good)]
    ]
    assert [len(signs) for signs in found] == [1, 0]
    learned.doubts = found[0]
    assert "lost a route" in next(advice.on_draw(learned, good))


def test_paused_rounds_go_on_to_the_same_result(well, monkeypatch):
    folder, log = RunFolder(shutil.copytree(well.path, "again")), RunFolder.log
    shutil.rmtree(folder.path / "rounds")
    folder.history_file.unlink()
    folder.update(rounds=None)

    def pausing(self, kind, **fields):
        log(self, kind, **fields)
        if fields.get("round") == 9:
            engine.pause.set()

    monkeypatch.setattr(RunFolder, "log", pausing)
    try:
        with pytest.raises(Paused):
            run_here(WELL, folder.path, command="train")
    finally:
        engine.pause.clear()
    with pytest.raises(pipeline.InputError, match="not trained"):
        run_here(WELL, folder.path, command="evaluate")
    run_here(WELL, folder.path, command="train")
    np.testing.assert_array_equal(kept(folder), kept(well))
    assert len(folder.history("round")) == 25


def test_the_count_can_only_be_raised(well):
    prepare.check(WELL, {"rounds.count": 40}, well.path)
    for keys in ({"rounds.count": 10}, {"rounds.width": 64}):
        with pytest.raises(pipeline.InputError, match="different job"):
            prepare.check(WELL, keys, well.path)


@pytest.mark.parametrize(("tilt", "cause"), [("none", "every adjoint path"), (50, "In a trial")])
def test_an_adjoint_that_blows_up_is_cut_short_unless_it_is_to_run_alone(tilt, cause):
    job = WELL | {"sde": {"name": "double_well", "stiffness": 1.0}, "start": 3.0}
    job |= {"end": {"point": 3.0}, "data": WELL["data"] | {"tilt": tilt, "substeps": 1}}
    with pytest.raises(RunError, match="every adjoint path"):
        run_here(job, "alone", {"rounds.count": 0})
    folder = run_here(job, "cut", {"rounds": None, "rounds.count": 2}, "train")
    assert cause in folder.record()["missed"]
    assert pipeline.load("cut").sample(0, n=4096).ess > 0.5


def test_a_measured_end_of_a_linear_model_needs_no_rounds_and_is_exact():
    end = {"observed": {"coordinates": [2], "value": 1.5, "sd": 0.1}}
    with warnings.catch_warnings(action="error"):
        bridge = pipeline.learn({"name": "brownian", "dim": 3}, start=0, end=end, steps=10)
        draw = bridge.sample(0, n=1600, smc=True)
    assert bridge.metrics["rounds"] == 0
    assert draw.log_density[0] == pytest.approx(norm.logpdf(1.5, 0, 1.01**0.5), abs=1e-3)
    np.testing.assert_allclose(draw.paths[:, -1].std(axis=0), [1, 1, 0.0995], rtol=0.08)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"end": {"observed": {"coordinates": [1], "value": 1}}}, "from 0 to 0"),
        ({"end": {"observed": {"matrix": [[1, 2]], "value": 1}}}, "each of 1 numbers"),
        ({"end": {"observed": {"coordinates": [0], "value": [1, 2]}}}, "has 2 numbers"),
        ({"end": {"observed": {"coordinates": [0], "value": 1, "sd": -1}}}, "0 or more"),
        ({"end": {"observed": {"coordinates": [0, 0], "value": 1}}}, "repeat"),
        ({"end": {"observed": {"coordinates": [0], "value": 1}}, "method": "paper"}, "weighted"),
        ({"end": {"range": {"low": 0, "high": 1}}}, "rounds.count: needs"),
    ],
)
def test_what_rounds_cannot_do_is_refused(keys, words):
    with pytest.raises(pipeline.InputError, match=words):
        prepare.plan(WELL | keys)
