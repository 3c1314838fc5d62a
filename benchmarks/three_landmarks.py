"""Bridges of three strongly coupled landmarks, against a long importance run.

The reference is written here in NumPy, from the flow's covariance alone. Arguments such as
`rounds.count=0` change the job, which else has the defaults.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import softmax

import pipeline
from pipeline.plan import syntax
from pipeline.plan.read import assign

SHAPES = np.array([[[0, 0], [0.3, 0], [0.1, 0.3]], [[0.1, 0.1], [0.55, 0.05], [0.05, 0.4]]])
WIDTH, AMPLITUDE, NUGGET, STEPS = 0.25, 0.15, 0.003, 100
REFERENCE_PATHS, LEARNED_PATHS = 40_000, 40_000


def plain_guide(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The points at mid-time of n paths with drift (y − x)/τ, and their normalised weights."""
    random, dt = np.random.default_rng(0), 1 / STEPS
    x, logs = np.tile(SHAPES[0], (n, 1, 1)), np.zeros(n)
    for left in range(STEPS, 0, -1):
        if left == STEPS // 2:
            middle = x.reshape(n, -1)
        squares = np.sum((x[:, :, None] - x[:, None]) ** 2, axis=-1)
        cov = AMPLITUDE**2 * (np.exp(-squares / (4 * WIDTH**2)) + NUGGET**2 * np.eye(3))
        root, z = np.linalg.cholesky(cov * dt), random.normal(size=x.shape) * (left > 1)
        move = (SHAPES[1] - x) / left + root @ z * np.sqrt(1 - 1 / left)
        logs += np.sum(z**2 - np.linalg.solve(root, move) ** 2, axis=(1, 2)) / 2
        x = x + move
    weights = np.exp(logs - logs.max()) / np.linalg.det(root) ** 2
    return middle, weights / weights.sum()


def statistics(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 6 means and 21 covariances, and their standard errors."""
    centred, (i, j) = x - weights @ x, np.triu_indices(x.shape[1])
    terms = np.hstack([x, centred[:, i] * centred[:, j]])
    return weights @ terms, np.sqrt(weights**2 @ (terms - weights @ terms) ** 2)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        np.save(file := Path(scratch) / "triangles.npy", SHAPES)
        job = {
            "sde": {"name": "kunita", "width": WIDTH, "amplitude": AMPLITUDE, "nugget": NUGGET},
            "steps": STEPS,
            "start": {"file": file, "specimen": 0},
            "end": {"file": file, "specimen": 1},
        }
        for key, _, value in (argument.partition("=") for argument in sys.argv[1:]):
            assign(job, key, syntax.parse(value, key))
        bridge = pipeline.learn(**job)
    print(bridge.metrics)
    draw = bridge.sample(0, n=LEARNED_PATHS)
    middle, shares = draw.paths[:, STEPS // 2], softmax(draw.log_weights.astype(float))
    plain, weights = plain_guide(REFERENCE_PATHS)
    wanted, error = statistics(plain, weights)
    print(f"The reference has {1 / np.sum(weights**2):,.0f} effective paths. In standard errors:\n")
    print("| Bridges | Means, RMS | Covariances, RMS | Largest |\n|---|---|---|---|")
    cases = {
        "with weights": (middle, shares),
        "without": (middle, None),
        "plain guide": (plain, None),
    }
    for name, (x, given) in cases.items():
        found, own = statistics(
            x.astype(float), np.full(len(x), 1 / len(x)) if given is None else given
        )
        z = (found - wanted) / np.hypot(error, own)
        means, covariances = (np.sqrt(np.mean(part**2)) for part in (z[:6], z[6:]))
        print(f"| {name} | {means:.1f} | {covariances:.1f} | {np.abs(z).max():.1f} |")


if __name__ == "__main__":
    main()
