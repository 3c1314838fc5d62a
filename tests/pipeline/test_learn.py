"""`pipeline.learn`: the same stages in this process."""

import os
import select
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, parameters, wait_until

import pipeline
import sdes
from pipeline.plan import methods
from pipeline.record.folder import RunFolder
from sdes.models.benes import benes

KEYS = {key: value for key, value in SMALL.items() if key != "sde"}
TINY = {
    "start": 1.0,
    "end": 0.0,
    "steps": 10,
    "data": {"paths": 2048, "shard_paths": 1024},
    "network": {"width": 4, "depth": 1},
    "train": {"steps": 10, "batch": 16, "steps_per_dispatch": 10},
    "evaluate": {"samples": 256, "refine": 1},
}


def ou(rate):
    return sdes.SDE(1, lambda t, x: -rate * x, lambda t, x: 1.0)


def test_it_gives_what_the_command_does_whatever_the_callers_settings(reference):
    own = {"jax_enable_x64": True, "jax_default_prng_impl": "rbg", "jax_debug_nans": True}
    before = {name: jax.config.values[name] for name in own}
    try:
        for name, value in own.items():
            jax.config.update(name, value)
        settings = dict(jax.config.values)
        bridge = pipeline.learn(benes(dim=3), **KEYS)
        score = bridge.score(0.5, [0.0, 1.0, 2.0])
        assert jax.config.values == settings
        assert jnp.zeros(()).dtype == np.float64
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
    wanted = RunFolder(reference.path).metrics()
    for key in bridge.metrics.keys() - {"seconds", "effective_per_second"}:
        assert bridge.metrics[key] == pytest.approx(wanted[key], rel=1e-4), key
    loaded = pipeline.load(reference.path)
    np.testing.assert_allclose(score, loaded.score(0.5, [0.0, 1.0, 2.0]), atol=1e-5)
    assert loaded.metrics == wanted
    assert bridge.plot()._repr_png_().startswith(b"\x89PNG")
    assert not list(Path().iterdir())


def test_a_kept_run_is_reopened_and_taken_further_with_the_same_model_only(undrawn):
    bridge = pipeline.learn(ou(1.0), out="run", **TINY)
    assert bridge.metrics["ess"] > 0.8
    assert pipeline.load("run", sde=ou(1.0)).score(0.5, [1]) == bridge.score(0.5, [1])
    with pytest.raises(pipeline.InputError, match=r"made in Python.*sde="):
        pipeline.load("run")
    with pytest.raises(pipeline.InputError, match="not the model"):
        pipeline.load("run", sde=ou(1.5))
    with pytest.raises(pipeline.InputError, match=r"different job: sde\.code"):
        pipeline.learn(ou(1.5), out="run", **TINY)
    before = parameters("run")
    pipeline.learn(ou(1.0), out="run", **TINY | {"train": TINY["train"] | {"steps": 20}})
    assert [event["step"] for event in RunFolder("run").history("train")] == [10, 20]
    assert np.any(parameters("run") != before)
    assert [path.name for path in Path().iterdir()] == ["run"]


@pytest.mark.parametrize(
    ("sde", "keys", "message"),
    [
        (ou, {}, "missing 1 required positional argument"),
        (3, {}, "must be an sdes.SDE or a function that returns one, not int"),
        (ou(1), {"horizn": 2}, "Did you mean 'horizon'"),
        (ou(1), {"end": jnp.ones(2)}, "end.point: has 2 numbers"),
        (ou(1), {"data": {"paths": 10**11}}, "GB of memory.*out="),
        (
            sdes.SDE(1, lambda t, x: np.sin(x), lambda t, x: 1),
            {},
            r"learn.py, line \d+: drift",
        ),
    ],
)
def test_what_cannot_be_learned_is_refused(sde, keys, message):
    with pytest.raises(pipeline.InputError, match=message):
        pipeline.learn(sde, **TINY | keys)


def test_an_interrupted_run_lets_go_of_its_store(monkeypatch):
    def interrupt(self, kind, **fields):
        log(self, kind, **fields)
        if kind == "shard" and fields["index"] == 0:
            os.kill(os.getpid(), signal.SIGINT)

    log, keys = RunFolder.log, TINY | {"data": {"paths": 2**17, "shard_paths": 1024}}
    monkeypatch.setattr(RunFolder, "log", interrupt)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        pipeline.learn(ou(1.0), out="run", **keys)
    wait_until(lambda: not any("make" in t.name for t in set(threading.enumerate()) - before), 30)


def test_progress_is_drawn_in_a_terminal_while_the_work_goes_on():
    code = "from pipeline.console import Bars\nwith Bars() as b: b.add('x', 9)(4); open(0).read()"
    xterm = os.environ | {"TERM": "xterm"}
    screen, terminal = os.openpty()
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=terminal, env=xterm
    ) as process:
        os.close(terminal)
        drawn = b""
        while b"4/9" not in drawn:
            assert select.select([screen], [], [], 60)[0], drawn
            drawn += os.read(screen, 4096)
        assert process.poll() is None
    os.close(screen)


def test_run_stays_a_function_when_its_module_is_imported():
    code = "import pipeline.studies.sweep; from pipeline import run; print(run.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "run\n"


STRAIGHT = '''
"""Bridges that only follow the plain guide."""

from pipeline.plan.method import Method
from sdes.adjoint.guides import plain_guide
from sdes.adjoint.method import Untrained


class Guide(Untrained):
    def tune(self, key):
        return None

    def score(self, params, frame, t, x, y):
        return plain_guide(self.problem)(t, x, y)


class Straight(Method):
    def build(self):
        return Guide(self.problem)


METHOD = Straight
'''


def test_a_method_is_one_file(undrawn, monkeypatch, tmp_path):
    (tmp_path / "straight.py").write_text(STRAIGHT)
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path)])
    job = TINY | {"sde": {"name": "brownian"}, "end": {"point": 0}, "tracking": {"uri": "none"}}
    metrics = pipeline.run(job | {"method": "straight"}, "run")
    assert metrics["ess"] == pytest.approx(1, abs=1e-4)  # That guide is Brownian motion's score.
    assert metrics["log_density"] == pytest.approx(-(1 + np.log(2 * np.pi)) / 2, abs=1e-4)
    assert np.all(pipeline.load("run").sample(0).paths[:, -1] == 0)
