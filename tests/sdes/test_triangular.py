import jax
import numpy as np

from sdes import triangular


def test_batches_and_their_derivatives_are_right_and_reach_lapack_one_at_a_time(float64):
    random = np.random.default_rng(0)
    roots, values = random.normal(size=(7, 3, 3)), random.normal(size=(7, 3, 1))
    matrices = roots @ roots.mT + np.eye(3)

    def solved(matrix, value):
        def solve(scale):
            return triangular.solve_twice(triangular.cholesky(scale * matrix), value)

        return jax.jvp(solve, (1.0,), (1.0,))

    result, slope = jax.vmap(solved)(matrices, values)
    np.testing.assert_allclose(result, np.linalg.solve(matrices, values))
    np.testing.assert_allclose(slope, -result)
    program = jax.jit(jax.vmap(solved)).lower(matrices, values).as_text()
    calls = [line for line in program.splitlines() if "lapack" in line and "custom_call" in line]
    assert calls
    assert not any("7x3x3" in call for call in calls)
