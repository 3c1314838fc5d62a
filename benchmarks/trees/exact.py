"""Default runs against exact answers: `exact [TREE TIPS COLUMN]`, by default on simulated data.

The answers come from the dense normal law of the tips, and from pruning on a fine grid.
"""

import sys
from typing import Any

import numpy as np
from scipy import linalg, stats

import pipeline
from benchmarks.trees import simulate
from pipeline.inputs.tips import read_traits
from pipeline.inputs.trees import Tree, newick, read_tree
from sdes import SDE
from sdes.numerics.arrays import Vector


def covariance(tree: Tree, rate: float = 0.0) -> Vector:
    """Between all nodes, for dX = rate (root − X) dt + dW."""
    shared = np.zeros((len(tree.names),) * 2)
    for node in range(1, len(shared)):
        shared[node, :node] = shared[:node, node] = shared[tree.parents[node], :node]
        shared[node, node] = tree.depths[node]
    if not rate:
        return shared
    apart = tree.depths[:, None] + tree.depths[None] - 2 * shared
    return np.exp(-rate * apart) * -np.expm1(-2 * rate * shared) / (2 * rate)


def on_grid(tree: Tree, y: Vector, root: float, sde: SDE, grid: Vector) -> float:
    """The log-likelihood of a chain that jumps between neighbouring points, with noise σ."""
    h, sigma = grid[1] - grid[0], float(np.asarray(sde.diffusion(0, 0)))
    slope = np.asarray(sde.drift(0, grid[1:] - h / 2)) * h / sigma**2
    rate, up, down = sigma**2 / (2 * h**2), np.exp(slope), np.exp(-slope)
    values, vectors = linalg.eigh_tridiagonal(
        -rate * (np.r_[up, 0] + np.r_[0, down]), np.full(len(slope), rate)
    )
    scale = np.exp(np.r_[0, np.cumsum(slope)])  # It makes the generator symmetric.
    below, total = np.ones((len(tree.names), len(grid))), 0.0
    below[tree.tips] = np.maximum(1 - abs(grid[None] - y[:, None]) / h, 0) / h
    for node in range(len(below) - 1, 0, -1):
        spectrum = np.exp(values * tree.lengths[node]) * (scale * below[node] @ vectors)
        above = below[tree.parents[node]] * np.maximum(vectors @ spectrum, 0)
        above /= scale
        below[tree.parents[node]], total = above / above.max(), total + np.log(above.max())
    return float(total + np.log(np.interp(root, grid, below[0])))


def learn(sde: Any, tree: Tree, y: Vector, **keys: Any) -> Any:
    tips = {"species": np.take(tree.names, tree.tips), "y": y}
    return pipeline.learn(sde, tree={"newick": newick(tree), "tips": tips}, **keys)


def show(name: str, found: Any, exact: float, more: str = "") -> None:
    value, error = found.metrics["log_likelihood"], found.metrics["log_likelihood_se"]
    print(f"{name}: {value:.6f} ± {error:.2g}, exactly {exact:.6f}. {more}", flush=True)


def gaussian(tree: Tree, y: Vector, rate: float) -> None:
    joint = covariance(tree, rate)
    tips, one = joint[np.ix_(tree.tips, tree.tips)], np.ones(len(y))
    root = one @ np.linalg.solve(tips, y) / (one @ np.linalg.solve(tips, one))
    variance = (y - root) @ np.linalg.solve(tips, y - root) / len(y)
    gain = np.linalg.solve(tips, joint[tree.tips]).T
    inner = np.unique(tree.parents[1:])[1:]
    mean = (root + gain @ (y - root))[inner]
    rooted = (1 - gain @ one) ** 2 / (one @ np.linalg.solve(tips, one))
    sd = np.sqrt(variance * (np.diagonal(joint - gain @ joint[tree.tips]) + rooted)[inner])

    fit = {"sde.sigma": {"low": 0}, "start": {}}
    sde = {"name": "brownian", "sigma": 0.4}
    if rate:
        sde, fit["sde.mean"] = sde | {"name": "ou", "rate": rate}, {"equals": "start"}
    found = learn(sde, tree, y, fit=fit)
    table, (sigma, start) = found.table().iloc[inner], found.estimates.values()
    misses = abs(table["y_mean"] - mean)
    show(
        f"OU with rate {rate}" if rate else "Brownian motion",
        found,
        stats.multivariate_normal(root * one, variance * tips).logpdf(y),
        f"σ² {sigma**2:.6f} ({variance:.6f}), root {start:.6f} ({root:.6f}). Ancestors' means are "
        f"off by at most {max(misses):.1g}, or {max(misses / table['y_mean_se']):.2g} of their "
        f"errors, and their SDs by {max(abs(table['y_sd'] / sd - 1)):.1%}.",
    )


def geometric(tree: Tree, y: Vector, sigma: float = 0.4, growth: float = 0.1) -> None:
    mean = y.mean() + (growth - sigma**2 / 2) * tree.depths[tree.tips]
    law = stats.multivariate_normal(mean, sigma**2 * covariance(tree)[np.ix_(tree.tips, tree.tips)])
    sde = {"name": "gbm", "sigma": sigma, "growth": growth}
    found = learn(sde, tree, np.exp(y), start=float(np.exp(y.mean())))
    show("Geometric Brownian motion", found, law.logpdf(y) - y.sum())


def optima(tree: Tree, y: Vector, pull: float, sigma: float = 0.5) -> None:
    (low, high), root = np.quantile(y, [0.3, 0.95]), float(y.mean())
    sde = SDE(1, lambda t, x: simulate.two_optima(x, low, high, pull), lambda t, x: sigma)
    ends = y.min() - 0.3 * (high - low), y.max() + 0.3 * (high - low)
    fine, coarse = (on_grid(tree, y, root, sde, np.linspace(*ends, n)) for n in (1600, 800))
    found = learn(sde, tree, y, start=root)
    show(f"Two optima, pull {pull}", found, fine, f"Half the grid gives {coarse:.4f}.")


if __name__ == "__main__":
    if sys.argv[1:]:
        tree = read_tree(sys.argv[1])
        tips = read_traits(tree, sys.argv[2], [sys.argv[3]])
        y = tips.values[np.argsort(tips.nodes), 0]
    else:
        tree = simulate.pure_birth(100, rng := np.random.default_rng(1))
        y = 2 + simulate.sizes(tree, rng)[tree.tips] / 2
    geometric(tree, y)
    optima(tree, y, pull=5)
    for rate in (2, 0, 1, 0.1):
        gaussian(tree, y, rate)
