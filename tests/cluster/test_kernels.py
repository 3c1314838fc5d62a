"""Every kernel that a run compiles, lowered for a GPU that is not here."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from jax._src import compiler

import pipeline
from pipeline.plan.settings import settings
from sdes.numerics import compiling

pytestmark = pytest.mark.cluster  # It needs none, but takes a minute.
TINY = {
    "steps": 4,
    "data": {"paths": 128, "shard_paths": 64, "tilt": "none"},
    "train": {"steps": 2, "batch": 16},
    "evaluate": {"refine": 1},
}
JOBS = {
    "vectors": (
        {"sde": {"name": "benes", "dim": 5}, "start": 1.0, "end": 1.0}
        | {"rounds": {"count": 1, "paths": 16, "steps": 1, "width": 4, "depth": 1}},
        {"simulate", "_take_steps", "_targets", "sample", "score_rows"},
    ),
    "shapes": (
        {"sde": {"name": "kunita"}, "start": {"file": "a.txt"}, "end": {"file": "b.txt"}}
        | {"rounds": {"count": 0}},
        {"simulate", "_take_steps", "sample"},
    ),
}


def rounded(module):
    """The products that a GPU would take in TF32."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", module)
    return [p for p in products if "f32" in p and p.count("HIGHEST") < 2]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", JOBS)
def test_no_kernel_calls_the_host_or_strays_from_true_float32(name, monkeypatch):
    kernels, compiled, compile_ = {}, [], compiler.compile_or_get_cached

    def recording(function, _, keywords):
        static = np.atleast_1d(keywords.get("static_argnums", ())).astype(int).tolist()
        jitted = jax.jit(function, compiler_options=compiling._ONCE, **keywords)

        def call(*arguments):
            kernels.setdefault(function, (static, jax.device_get(arguments)))
            return jitted(*arguments)

        return call

    def watching(backend, module, *arguments, **keywords):
        compiled.append(str(module))
        return compile_(backend, module, *arguments, **keywords)

    monkeypatch.setattr(compiling, "_jit", recording)
    monkeypatch.setattr(compiler, "compile_or_get_cached", watching)
    angles = np.linspace(0, 2 * np.pi, 6)[:-1]
    for file, width in {"a.txt": 1, "b.txt": 1.2}.items():
        np.savetxt(Path(file), np.c_[width * np.cos(angles), np.sin(angles)])
    job, wanted = JOBS[name]
    pipeline.learn(**TINY, **job, network={"width": 4, "depth": 1}, out="run")
    bridge = pipeline.load("run")
    bridge.score(0.5, bridge.sample(0, n=4).paths[:, 1])
    assert any("dot_general" in module for module in compiled)
    assert not [product for module in compiled for product in rounded(module)]

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert wanted <= {getattr(f, "func", f).__name__ for f in kernels}
    for function, (static, arguments) in kernels.items():
        anew = jax.jit(lambda *given, f=function: f(*given), static_argnums=static)
        with settings("float32"):
            module = jax.export.export(anew, platforms=["cuda"])(*arguments).mlir_module()
        module = re.sub(r"(?m)^#loc.*", "", module)
        assert not re.findall(r"callback|lapack|[<x](?:b?f16|f64|tf32)>", module), function
        assert not rounded(module), function
