import jax
import numpy as np
import pytest

from sdes.numerics import triangular


@pytest.mark.parametrize("n", [3, 5])
def test_batches_and_their_derivatives_are_right_and_reach_lapack_one_at_a_time(float64, n):
    random = np.random.default_rng(0)
    roots, values = random.normal(size=(7, n, n)), random.normal(size=(7, n, 1))
    matrices, change = roots @ roots.mT + np.eye(n), roots[0] + roots[0].T

    def plainly(step):
        moved = matrices + step * change
        return np.dstack([np.linalg.solve(a, values) for a in (moved, np.linalg.cholesky(moved))])

    def solved(matrix, value, solvers=(triangular.solve_twice, triangular.solve)):
        def solve(scale):
            lower = triangular.cholesky(matrix + (scale - 1) * change)
            return jax.numpy.hstack([f(lower, value) for f in solvers])

        return *jax.jvp(solve, (1.0,), (1.0,)), jax.grad(lambda s: solve(s).sum())(1.0)

    result, slope, reverse = jax.vmap(solved)(matrices, values)
    np.testing.assert_allclose(result, plainly(0))
    np.testing.assert_allclose(slope, (plainly(1e-6) - plainly(-1e-6)) / 2e-6, atol=1e-6)
    np.testing.assert_allclose(reverse, slope.sum(axis=(1, 2)))
    program = jax.jit(jax.vmap(solved)).lower(matrices, values).as_text()
    calls = [line for line in program.splitlines() if "lapack" in line and "custom_call" in line]
    assert bool(calls) == (n > triangular.TINY)
    assert not any(f"7x{n}x{n}" in call for call in calls)
