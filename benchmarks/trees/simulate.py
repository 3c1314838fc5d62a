"""Simulated trees and tips. As a program, it writes the data of the bundled job `lizards`."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.random import Generator

from pipeline.inputs.trees import Tree, newick, read_tree
from sdes.numerics.arrays import Vector


def pure_birth(tips: int, rng: Generator) -> Tree:
    """A tree of depth 1, whose tips are `t1`, `t2` and so on."""
    waits = rng.exponential(1 / np.arange(tips, 1, -1))
    clades = [(f"t{i + 1}", 0.0) for i in range(tips)]
    for age in np.cumsum(waits) / waits.sum():
        pair = [clades.pop(rng.integers(len(clades))) for _ in range(2)]
        clades.append((f"({','.join(f'{text}:{age - own:.7f}' for text, own in pair)})", age))
    return read_tree(clades[0][0] + ";")


def evolve(tree: Tree, root: Vector, move: Callable[[Vector, float], Vector], steps: int) -> Vector:
    """The state at every node, by `steps` calls of `move(x, dt)` on each branch."""
    states = [root]
    for parent, length in zip(tree.parents[1:], tree.lengths[1:], strict=True):
        x = states[parent]
        for _ in range(steps):
            x = move(x, length / steps)
        states.append(x)
    return np.array(states)


def two_optima(x: Vector, low: float, high: float, pull: float) -> Vector:
    """A drift that draws x to `low` or to `high`, near either at the rate `pull`."""
    return -2 * pull * (x - low) * (x - (low + high) / 2) * (x - high) / (high - low) ** 2


def sizes(tree: Tree, rng: Generator, steps: int = 100) -> Vector:
    """A trait with optima at 3 and 5, a pull of 3 and σ = 0.9, from a root at 3.5."""

    def move(x: Vector, dt: float) -> Vector:
        return x + two_optima(x, 3, 5, 3) * dt + 0.9 * np.sqrt(dt) * rng.normal()

    return evolve(tree, np.array(3.5), move, steps)


def outlines(
    tree: Tree, root: Vector, width: float, amplitude: float, sd: float, rng: Generator
) -> Vector:
    """Shapes at the tips under the Kunita flow, seen with an error of `sd`."""

    def move(x: Vector, dt: float) -> Vector:
        gaps = np.sum((x[:, None] - x[None]) ** 2, axis=2)
        lower = np.linalg.cholesky(np.exp(-gaps / (2 * width) ** 2) + 0.003**2 * np.eye(len(x)))
        return x + amplitude * np.sqrt(dt) * lower @ rng.normal(size=x.shape)

    shapes = evolve(tree, root, move, 100)[tree.tips]
    return shapes + sd * rng.normal(size=shapes.shape)


if __name__ == "__main__":
    rng, jobs = np.random.default_rng(3), Path(__file__).parents[2] / "jobs"
    tree = pure_birth(60, rng)
    truth, lines = sizes(tree, rng), ["species,size"]
    for tip in sorted(tree.tips, key=lambda tip: int(tree.names[tip][1:])):
        for value in truth[tip] + 0.1 * rng.normal(size=rng.integers(1, 4)):
            lines.append(f"{tree.names[tip]},{'NA' if rng.random() < 0.04 else f'{value:.3f}'}")
    (jobs / "lizards.nwk").write_text(newick(tree))
    (jobs / "lizards.csv").write_text("\n".join(lines) + "\n")
