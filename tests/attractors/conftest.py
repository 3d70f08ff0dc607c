import matplotlib.pyplot as plt
import pytest

import jaxchain as jc


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def fear():
    """A food chain whose prey breeds less near its predator. At k = 1.6 it has two cycles."""

    @jc.model(species={"x": 0.8, "y": 0.2, "z": 8.0}, params={"k": 1.6, "E": 0.0})
    def fear(t, u, p):
        x, y, z = u
        f, g = 5 * x / (1 + 3 * x), 0.1 * y / (1 + 2 * y)
        return x * (1 - x) / (1 + p.k * y) - f * y, f * y - g * z - 0.4 * y, g * z - (0.01 + p.E) * z

    return fear
