"""Linear models against the dense normal law, and a slice of the calibration study."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import pipeline
from benchmarks.calibrate import study
from pipeline.inputs.landmarks import write_tps
from pipeline.inputs.trees import read_tree
from pipeline.plan.read import script_job
from pipeline.record import prepare
from sdes import SDE

TREE = "(((a:1e-7,b:0.6):0.4,c:1):0.5,((d:0.3,e:0.7):0.6,f:1.1):0.2);"
NODES = read_tree(TREE)
SHARED = NODES.depths[[[NODES.ancestor(a, b) for a in NODES.names] for b in NODES.names]]


def test_an_early_burst_has_the_estimates_and_the_ancestors_of_least_squares():
    """The data lie a million from 0, and the root is fitted, so ancestors include its error."""

    def burst(sigma=1.0, decay=0.8):
        return SDE(1, lambda t, x: 0 * x, lambda t, x: sigma * jnp.exp(-decay * t / 2))

    ys, tips = np.array([0.3, 0.9, -0.4, 1.6, 1.1, 2.0]), NODES.tips
    tree = {"newick": TREE, "data": {"species": list("abcdef"), "y": 1e6 + ys}}
    found = pipeline.learn(burst, tree=tree, fit={"sde.sigma": {"low": 0}})

    joint = -np.expm1(-0.8 * SHARED) / 0.8
    precision = np.linalg.inv(seen := joint[np.ix_(tips, tips)])
    root = precision.sum(0) @ ys / precision.sum()
    variance = (ys - root) @ precision @ (ys - root) / 6
    top = stats.multivariate_normal(cov=variance * seen).logpdf(ys - root)
    assert_allclose([*found.estimates.values()], [variance**0.5, 1e6 + root], 0, 1e-5)
    assert found.metrics["log_likelihood"] == pytest.approx(top, abs=1e-6)
    assert float(found.log_likelihood()) == pytest.approx(top, abs=1e-6)
    reach = np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / 6) * 6 * variance / precision.sum())
    assert found.metrics["fit.start_high"] - 1e6 == pytest.approx(root + reach, abs=1e-4)

    gain, table = joint[:, tips] @ precision, found.table()
    spread = np.diagonal(joint - gain @ joint[tips]) + (1 - gain.sum(1)) ** 2 / precision.sum()
    assert_allclose(table["y_mean"] - 1e6, root + gain @ (ys - root), atol=1e-5)
    assert_allclose(table["y_sd"] ** 2, variance * spread, rtol=1e-3, atol=1e-9)
    assert_allclose(found.draws()[..., 0].var(axis=0), variance * spread, rtol=0.15, atol=1e-9)


def test_aligned_shapes_are_fitted_in_their_tangent_space():
    kite = np.array([[0, 0], [2, 0.3], [1.5, 1], [0, 1.2]])
    write_tps("tips.tps", kite + np.random.default_rng(0).normal(size=(6, 4, 2)) / 20, "abcdef")
    tree = {"newick": TREE, "tips": "tips.tps", "noise": {"gaussian": {"sd": 0.01}}}
    found = pipeline.learn(
        {"name": "brownian", "sigma": 0.1}, tree=tree, shapes={"align": True}, fit=["sde.sigma"]
    )
    mean = (shapes := found._plan.tips.values).mean(axis=0) @ [1, 1j]
    tangent = linalg.null_space(
        np.array([1 + 0 * mean, 1j + 0 * mean, mean, 1j * mean]).view(float)
    )
    ys = shapes.reshape(6, -1) @ tangent

    def minus(sigma):
        covariance = sigma**2 * SHARED[np.ix_(NODES.tips, NODES.tips)] + 1e-4 * np.eye(6)
        shares = np.linalg.solve(covariance, np.ones(6))
        return (
            -stats.multivariate_normal(cov=covariance)
            .logpdf((ys - shares @ ys / shares.sum()).T)
            .sum()
        )

    best = optimize.minimize_scalar(minus, bounds=(0.01, 1), options={"xatol": 1e-9})
    assert abs(found.estimates["sde.sigma"]) == pytest.approx(best.x, rel=1e-4)
    assert found.metrics["aic"] == pytest.approx(2 * 5 + 2 * best.fun, abs=1e-5)
    assert found.table()["x_sd"].min() > 0.005


@pytest.mark.parametrize("seed", [1028, 1037])
def test_a_slice_of_the_calibration_study_is_right_with_no_warning(seed):
    found = study.outcome(seed)
    assert found.is_right and found.error < 0.02 and not found.warnings


def test_a_fitted_power_of_1_is_not_linear_and_a_fitted_dose_of_0_is_cut():
    def model(power=1, dose=0.0):
        return SDE(1, lambda t, x: dose * (abs(t - 0.5) < 0.01) - x**power, lambda t, x: 1.0)

    keys = {"series": {"data": ([0, 1], [1.5, 0.5])}, "fit": ["sde.power", "sde.dose"]}
    plan = prepare.plan(*script_job(model, keys))
    assert plan.stepping.scheme == "adapted"
    assert_allclose(plan.nodes.end, [0, 0.49, 0.51, 1])
