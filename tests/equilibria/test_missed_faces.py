import numpy as np

import jaxchain as jc


def test_a_map_finds_the_prey_alone_in_two_patches():
    @jc.model(species={"x1": 1.0, "y1": 1.0, "x2": 0.5, "y2": 1.2}, params={"K": 8.0})
    def patches(t, u, p):
        def local(x, y):
            return x * (1 - x / p.K) - x * y / (1 + x), y * (x / (1 + x) - 0.1)

        moves = 0.5 * (u[np.array([2, 3, 0, 1])] - u)
        return [rate + move for rate, move in zip((*local(*u[:2]), *local(*u[2:])), moves, strict=True)]

    # Nothing, the prey at K, and both species.
    assert (jc.stability_map(patches, {"K": np.linspace(0.5, 12, 24)})["n_equilibria"] == 3).all()


def test_any_number_of_susceptibles_rests_without_infection():
    @jc.model(species={"S": 0.99, "I": 0.01, "R": 0.0})
    def sir(t, u, p):
        infections = 2 * u[0] * u[1]
        return -infections, infections - u[1], u[1]

    assert [point.state[1] for point in jc.equilibria(sir) if point.continuum and point.state[0] > 0] == [0]


def test_a_focus_inside_two_rings_is_stable():
    @jc.model(species={"x": 0.1, "y": 0.1})
    def rings(t, u, p):
        x, y = u
        g = (x * x + y * y - 0.25) * (1 - x * x - y * y)
        return x * g - y, y * g + x

    (origin,) = jc.equilibria(rings)
    assert origin.stable
    np.testing.assert_allclose(origin.eigenvalues, [-0.25 + 1j, -0.25 - 1j])
