"""Effective bridges a second on two models: ours after training, against guided pCN.

The chains run 2,048 at once, with the best ρ that trial runs find and the best of our compiler
options. Their burn-in is not charged. Short chains are timed, and long ones show how they mix.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

from benchmarks.speed.timing import JITS, Row, bridges, compiled, fastest
from pipeline.record.folder import RunFolder
from pipeline.stages.learned import Learned
from sdes.rivals import pcn
from sdes.rivals.guided import Guided
from sdes.smc.bridges import sample as sample_of

BRIDGES, CHAINS, BURN_IN, ITERATIONS, TIMED = 16384, 2048, 200, 600, 60
RIVALS = {"end": "as in the paper, linearised at the end", "mean": "linearised around its mean"}


def rows() -> Iterator[Row]:
    for job in ("cell", "mueller_brown"):
        with tempfile.TemporaryDirectory() as scratch:
            bridges("run", job, "tracking.uri=none", "--out", out := Path(scratch) / "run")
            learned = Learned(RunFolder(out).plan(), RunFolder(out))
        yield from against_pcn(job, learned)


def against_pcn(job: str, learned: Learned) -> Iterator[Row]:
    problem, key = learned.problem, jax.random.key(0)
    sample = partial(sample_of, learned.scorer, learned.params, learned.frame)
    draw, compiling = compiled(sample, key, *problem.ends(BRIDGES))
    for around, words in RIVALS.items():
        guided = Guided(problem, BURN_IN, around)
        run, ends = partial(guided.chains, guided.tune(key)), problem.ends(CHAINS)
        rivals = [compiled(partial(run, iterations=TIMED), key, *ends, jit=jit) for jit in JITS]
        own, *others = fastest(draw, *(call for call, _ in rivals), rounds=2)
        best = others.index(other := min(others))
        trace = JITS[best](partial(run, iterations=ITERATIONS))(key, *ends)[1]
        share = pcn.effective_share(np.asarray(trace.watched)[BURN_IN:])
        ours, theirs = BRIDGES * draw().ess / own, CHAINS * (TIMED + 1) * share / other
        yield Row(
            f"Effective bridges, {job}",
            f"Guided pCN {words}",
            f"{ours / theirs:.1f} times as many",
            f"{ours:,.0f}/s",
            f"{theirs:,.0f}/s",
            f"{compiling:.1f} s and {rivals[best][1]:.1f} s",
        )
