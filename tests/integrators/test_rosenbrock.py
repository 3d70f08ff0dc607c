import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxchain._integrators.rosenbrock import Rosenbrock

pytestmark = pytest.mark.quick


def test_the_rosenbrock_step_has_its_orders():
    # y' = -y^2 cos t has the solution 1 / (2 + sin t).
    def field(t, y):
        return -(y**2) * jnp.cos(t)

    def exact(t):
        return 1 / (2 + jnp.sin(t))

    @jax.jit
    def errors(h):
        y = exact(1.0)[None]
        step = Rosenbrock().attempt(field, 1.0, h, y, field(1.0, y))
        inside = y + sum(power * 0.4 ** (k + 1) for k, power in enumerate(step.powers))
        return jnp.concatenate([step.y - exact(1 + h), inside - exact(1 + 0.4 * h), step.error])

    np.testing.assert_allclose(np.log2(errors(0.02) / errors(0.01)), [5, 4, 4], atol=0.15)
