import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from maths import problem

from sdes import SDE
from sdes.model.model import Model
from sdes.model.observations import Gaussian, Row
from sdes.smc.bridges import walk
from sdes.smc.draws import Draw
from sdes.twist.auxiliary import Auxiliary
from sdes.twist.backward import twist_along


def ou(rate):
    return SDE(1, Partial(lambda rate, t, x: -rate * x, rate), lambda t, x: 1.0)


def test_a_model_is_differentiated_in_its_leaves():
    def total(model):
        seen = model.observation.log_density(Row(jnp.ones((1, 1)), np.ones(1, bool)), model.start)
        return seen + model.sde.ito_drift(0.0, model.start[0])[0]

    model = Model(ou(2.0), jnp.full((1, 1), 3.0), Gaussian(np.eye(1), 2.0))
    rate, start, sd = jax.tree.leaves(jax.jit(jax.grad(total))(model))
    assert (rate, start.item(), sd) == pytest.approx((-3, -2.5, 0), abs=1e-6)


def test_a_twist_and_its_draw_pass_through_jit():
    task, flat = problem(ou(0.0), 0, 1, steps=8), np.zeros((2, 1, 1))
    twist = jax.jit(lambda a: twist_along(task.interval(task.times), a))(Auxiliary(*[flat] * 4))
    draw = jax.jit(walk)(twist, jax.random.key(0), np.zeros((4, 1)))
    np.testing.assert_allclose(draw.log_weights, -(1 + np.log(2 * np.pi)) / 2, atol=1e-5)
    same = jax.jit(lambda draw: draw)(draw._replace(caveat="They are unlike."))
    assert isinstance(same, Draw) and same.caveat == "They are unlike."
