"""Time and memory for 100 to 10,000 tips with two optima, each size in a process of its own.

By default the effort falls as a tree grows. So the time for a unit of effort is shown too.
"""

import resource
import subprocess
import sys
import time

import jax
import numpy as np

import pipeline
from benchmarks.trees import simulate
from pipeline.inputs.trees import newick
from sdes import SDE


def measure(size: int) -> None:
    tree = simulate.pure_birth(size, rng := np.random.default_rng(1))
    seen = simulate.sizes(tree, rng, 20)[tree.tips] + 0.1 * rng.normal(size=size)
    tips = {"species": np.take(tree.names, tree.tips), "size": seen}
    section = {"newick": newick(tree), "tips": tips, "noise": {"gaussian": {"sd": 0.1}}}
    sde = SDE(1, lambda t, x: simulate.two_optima(x, 3, 5, 3), lambda t, x: 0.9)
    compiling: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    began, wall = time.process_time(), time.perf_counter()
    found = pipeline.learn(sde, tree=section, start=3.5).metrics
    seconds = time.process_time() - began
    compiled = sum(compiling) * seconds / (time.perf_counter() - wall)
    work = found["steps"] * found["particles"] * found["groups"] * size
    print(
        f"{size:,} tips: {seconds:.0f} s, of which {compiled:.0f} compiling; "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB; "
        f"log-likelihood {found['log_likelihood']:.2f} ± {found['log_likelihood_se']:.2f} from "
        f"{found['steps']:.0f} steps and {found['groups']:.0f} groups of {found['particles']:.0f}; "
        f"{(seconds - compiled) / work * 1e6:.2f} µs for a particle, step and tip"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(int(sys.argv[1]))
    else:
        for size in (100, 1000, 10_000):
            subprocess.run([sys.executable, "-m", __spec__.name, str(size)], check=True)
