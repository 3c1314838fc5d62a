from pathlib import Path

import numpy as np
import pytest

from pipeline import InputError
from pipeline.inputs.points import read_points
from pipeline.plan.read import bundled_jobs, read_job
from pipeline.plan.resolve import resolve

OWN = {"sde": {"factory": "model.py:build"}, "start": 1.0, "end": {"point": 1.0}}
MODEL = """import math
import jax.numpy as jnp
import sdes

def drift(t, x):
    return {drift}

def build():
    return sdes.SDE(2, drift, lambda t, x: {diffusion})
"""


def resolved(job, *overrides):
    return resolve(read_job(job, overrides))


@pytest.mark.parametrize("name", bundled_jobs())
def test_every_bundled_job_resolves_to_a_job_that_stays_as_it_is(name):
    first = resolved(name)
    assert resolve(first.job).portable.identity == first.portable.identity


def test_a_stored_job_used_again_with_another_seed_changes_every_seed():
    job = resolved(resolved("ou", "train.seed=7").portable.job, "seed=2").job
    assert (job.data.seed, job.train.seed, job.evaluate.seed) == (2, 7, 2)


def test_the_paper_method_has_the_published_settings():
    job = resolved("ou", "method=paper").job
    assert (job.data.paths, job.train.batch, job.train.steps) == (100_000, 100, 1000)
    assert (job.train.learning_rate, job.network.width, job.network.depth) == (0.01, 128, 2)


@pytest.mark.parametrize(
    ("job", "override", "message"),
    [
        ("ou", "sde.dimm=3", "sde.dimm: .*Did you mean 'dim'"),
        ("ou", "sde.name=benez", "Did you mean 'benes'"),
        ("ou", "sde.dim=2.5", "sde.dim: must be a whole number"),
        ("ou", "sde.dim=0", "dim must be a whole number of at least 1"),
        ("ou", "sde.dim=1000000000", "past the limit"),
        ("ou", "sde.sigma=0", "the diffusion is zero"),
        ("ou", "sde.rate=nan", "sde.rate: must be finite"),
        ("ou", "end.point=[1,2]", "end.point: has 2 numbers, but the SDE has 32"),
        ("ou", "data.shard_paths=4000000", "a shard would take"),
        ("ou", "network.kind=operator", "is for the kunita model"),
        ("gbm", "start=-1", "start: lies outside the model's domain"),
        ("circle", "sde.dim=3", "needs an SDE in 2 dimensions"),
        ("ou_range", "end.range.low=2", "low must be below high"),
        ("emoji", "sde.extent=[-0.5,0.5]", "does not cover the shapes"),
        ("emoji", "end.specimen=smilng", "Did you mean 'smiling'"),
        ("emoji", "shapes.points=5000", "at most 2,000 landmarks"),
    ],
)
def test_a_job_that_does_not_fit_its_model_is_refused(job, override, message):
    with pytest.raises(InputError, match=message):
        resolved(job, override)


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        ("x[:1]", "1.0", r"model.py, line 5: drift returns shape \(1,\), but must return \(2,\)"),
        ("x", "jnp.ones((3, 2))", r"model.py, line 9: diffusion returns shape \(3, 2\)"),
        ("x if t > 0 else -x", "1.0", "model.py, line 6: drift cannot be traced.*jnp.where"),
        ("x", "math.exp(t)", "model.py, line 9: diffusion cannot be traced"),
        ("x +", "1.0", "model.py, line 6: the import failed: SyntaxError"),
        ("x\nimport absent", "1.0", "model.py, line 7: the import failed: ModuleNotFoundError"),
        ("jnp.log(x - 2)", "1.0", "start: .*not finite"),
    ],
)
def test_a_faulty_model_is_named_with_its_line(drift, diffusion, message):
    Path("model.py").write_text(MODEL.format(drift=drift, diffusion=diffusion))
    with pytest.raises(InputError, match=message):
        resolved(OWN)


def test_the_paper_method_refuses_degenerate_noise():
    Path("model.py").write_text(MODEL.format(drift="x", diffusion="jnp.array([0, 1])"))
    with pytest.raises(InputError, match="singular"):
        resolved(OWN, "method=paper")


def test_an_edit_to_anything_that_the_model_uses_makes_another_job():
    model = MODEL.format(drift="-helper.RATE * x", diffusion="SIGMA")
    Path("model.py").write_text(f"import helper\nSIGMA = float(open('sigma.txt').read())\n{model}")
    Path("helper.py").write_text("RATE = 1")
    Path("sigma.txt").write_text("1")
    seen = [resolved(OWN)]
    assert sorted(Path(name).name for name in seen[0].portable.files) == [
        "helper.py",
        "model.py",
        "sigma.txt",
    ]
    for name in ("helper.py", "sigma.txt", "model.py"):
        Path(name).write_text(Path(name).read_text() + ("\n" if name == "model.py" else "0"))
        seen.append(resolved(OWN))
    assert len({run.portable.identity["sde.factory"] for run in seen}) == 4


@pytest.mark.parametrize(
    "text", ["1.5,2\n-3,4\n", "Ends\r\nx;y\r\n\r\n1,5;2\r\n-3;4", "x\ty\n1.5\t2\n-3\t4e0\n"]
)
def test_end_points_read_the_same_however_they_were_saved(text):
    Path("ends.csv").write_text(text, "utf-16")
    np.testing.assert_array_equal(read_points(Path("ends.csv"), 2), [[1.5, 2], [-3, 4]])


@pytest.mark.parametrize("text", ["1,2\n3\n", "1,2\n3,NA\n", "1,2\n3,four\n", "1,2\n3,4,5\n"])
def test_a_broken_end_point_is_named_with_its_line(text):
    Path("ends.csv").write_text(text)
    with pytest.raises(InputError, match="line 2"):
        read_points(Path("ends.csv"), 2)
