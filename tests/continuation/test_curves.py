"""Curves in two parameters, against closed forms, normal forms and the stability map."""

import numpy as np
import pytest

import jaxchain as jc


def curves_of(plane, kind):
    return [curve for curve in plane.curves if curve.kind == kind]


def points_of(plane):
    return [(str(point.kind), pytest.approx(point.values.tolist(), abs=1e-8)) for point in plane.points]


def test_the_curves_of_rosenzweig_macarthur():
    model = jc.models.rosenzweig_macarthur
    plane = jc.bifurcation_curves(model, {"K": (0.2, 8), "d": (0.02, 0.45)})
    assert [curve.kind for curve in plane.curves] == ["transcritical", "hopf"]
    assert not plane.points
    a, h, e = (model.params[name] for name in "ahe")
    for curve in plane.curves:
        capacity, death = curve.values.T
        prey = death / (a * (e - h * death))
        np.testing.assert_allclose(
            capacity, 2 * prey + 1 / (a * h) if curve.kind == "hopf" else prey, rtol=1e-9
        )
        np.testing.assert_allclose(curve.states[:, 0], prey, rtol=1e-9)
        assert curve.ends == ("range", "range")
        assert curve.others_stable.all()
    assert (plane.curves[1].l1 < 0).all()


def test_a_cusp():
    @jc.model(species={"x": 3.0}, params={"a": 0.0, "b": 0.0})
    def model(t, u, p):
        return p.a + p.b * (u - 3) - (u - 3) ** 3

    plane = jc.bifurcation_curves(model, {"a": (-1, 1.2), "b": (-1, 1.5)})
    assert points_of(plane) == [("cusp", [0, 0])]
    assert plane.points[0].state == pytest.approx([3], abs=1e-7)
    (fold,) = plane.curves
    np.testing.assert_allclose(27 * fold.values[:, 0] ** 2, 4 * fold.values[:, 1] ** 3, atol=1e-9)


def test_a_bogdanov_takens_point():
    @jc.model(species={"x": 3.0, "y": 3.0}, params={"a": 0.0, "b": 0.0})
    def model(t, u, p):
        x, y = u - 3
        return y, p.a + p.b * x + x**2 - x * y

    plane = jc.bifurcation_curves(model, {"a": (-0.7, 1), "b": (-1, 1.3)})
    assert points_of(plane) == [("bogdanov_takens", [0, 0])]
    (fold,), (hopf,) = curves_of(plane, "fold"), curves_of(plane, "hopf")
    np.testing.assert_allclose(4 * fold.values[:, 0], fold.values[:, 1] ** 2, atol=1e-10)
    np.testing.assert_allclose(hopf.values[:, 0], 0, atol=1e-10)
    np.testing.assert_allclose(hopf.omega**2, -hopf.values[:, 1], atol=1e-9)
    assert sorted(hopf.ends) == ["bogdanov_takens", "range"]


def test_a_generalised_hopf_point():
    @jc.model(species={"x": 3.0, "y": 3.0}, params={"a": 0.0, "b": 0.0})
    def model(t, u, p):
        x, y = u - 3
        growth = p.a - p.b**2 + (p.b - 0.25) * (x**2 + y**2) - (x**2 + y**2) ** 2
        return growth * x - 2 * y, growth * y + 2 * x

    plane = jc.bifurcation_curves(model, {"a": (-1, 2), "b": (-1, 1)})
    assert points_of(plane) == [("generalised_hopf", [0.0625, 0.25])]
    assert plane.points[0].omega == pytest.approx(2)
    (hopf,) = plane.curves
    np.testing.assert_allclose(hopf.l1, hopf.values[:, 1] - 0.25, atol=1e-9)


def test_a_zero_hopf_point_is_no_generalised_hopf_point():
    @jc.model(species={"x": 3.0, "y": 3.0, "z": 3.0}, params={"a": 0.0, "b": 0.0})
    def model(t, u, p):
        x, y, z = u - 3
        return (p.b + z) * x - y, (p.b + z) * y + x, p.a + z**2 + x**2 + y**2

    plane = jc.bifurcation_curves(model, {"a": (-1, 0.6), "b": (-0.8, 0.7)})
    assert points_of(plane) == [("zero_hopf", [0, 0])]
    assert plane.points[0].omega == pytest.approx(1)
    (hopf,) = curves_of(plane, "hopf")
    np.testing.assert_allclose(hopf.values[:, 0], -(hopf.values[:, 1] ** 2), atol=1e-10)


def test_a_double_hopf_point():
    @jc.model(species=dict.fromkeys("xyvw", 3.0), params={"a": 0.0, "b": 0.0})
    def model(t, u, p):
        x, y, v, w = u - 3
        first, second = p.a - x**2 - y**2, p.b - p.a / 2 - v**2 - w**2
        return first * x - y, first * y + x, second * v - 1.7 * w, second * w + 1.7 * v

    plane = jc.bifurcation_curves(model, {"a": (-1, 0.7), "b": (-0.9, 1)})
    assert points_of(plane) == [("double_hopf", [0, 0])]
    assert sorted(curve.omega.mean() for curve in plane.curves) == pytest.approx([1, 1.7])


def test_a_fold_curve_ends_where_the_invasion_turns_backward():
    @jc.model(species={"x": 1.0}, params={"a": 0.0, "b": 0.0})
    def model(t, u, p):
        return u * (p.a + p.b * u - u**2)

    plane = jc.bifurcation_curves(model, {"a": (-1, 0.7), "b": (-1, 1.5)})
    assert points_of(plane) == [("fold_transcritical", [0, 0])]
    (fold,) = curves_of(plane, "fold")
    np.testing.assert_allclose(4 * fold.values[:, 0], -(fold.values[:, 1] ** 2), atol=1e-9)


def test_the_threshold_of_an_invader_with_two_stages():
    @jc.model(species={"food": 1.0, "young": 0.1, "adult": 0.1}, params={"K": 1.0, "d": 1.0})
    def model(t, u, p):
        food, young, adult = u
        return p.K - food - food * adult, food * adult - 2 * young, young - p.d**2 * adult

    (curve,) = jc.bifurcation_curves(model, {"K": (0.2, 4), "d": (0.1, 2)}).curves
    assert (curve.kind, curve.ends) == ("transcritical", ("range", "range"))
    np.testing.assert_allclose(curve.values[:, 0], 2 * curve.values[:, 1] ** 2, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "scenario", "ranges"),
    [
        ("allee_refuge", "sim4", {"theta": (0.01, 3), "m": (0, 0.7)}),
        ("crowley_martin", "two_interior", {"b1": (2, 4), "d2": (0.05, 0.6)}),
    ],
)
def test_curves_are_the_borders_of_the_stability_map(name, scenario, ranges):
    model, size = getattr(jc.models, name).scenario(scenario), 60
    plane = jc.bifurcation_curves(model, ranges)
    lows, widths = np.array(list(ranges.values()))[:, 0], np.ptp(list(ranges.values()), axis=1)
    shares = (np.arange(size) + 0.5) / size
    regime = jc.stability_map(
        model, jc.grid(**{n: lo + (hi - lo) * shares for n, (lo, hi) in ranges.items()})
    )
    codes = regime["regime"].transpose(*ranges).values

    # Wherever neighbouring cells differ, a curve passes between them.
    on_curves = np.vstack([(c.values[c.others_stable] - lows) / widths for c in plane.curves])
    borders = np.vstack([np.argwhere(np.diff(codes, axis=k)) + 0.5 + np.eye(2)[k] / 2 for k in (0, 1)]) / size
    assert len(borders) > size
    assert np.linalg.norm(borders[:, None] - on_curves, axis=2).min(axis=1).max() < 1 / size

    # And the regime differs between the two sides of each curve, a millionth of the plane apart.
    for curve in plane.curves:
        rows = np.flatnonzero(curve.others_stable[:-2] & curve.others_stable[2:])[5:-5:10] + 1
        along = (curve.values[rows + 1] - curve.values[rows - 1]) / widths
        across = along[:, ::-1] * [1, -1] / np.linalg.norm(along, axis=1, keepdims=True) * widths
        sides = np.vstack([curve.values[rows] + sign * 1e-6 * across for sign in (-1, 1)])
        if len(rows):
            found = jc.stability_map(model, dict(zip(ranges, sides.T, strict=True)))["regime"].values
            assert (found[: len(rows)] != found[len(rows) :]).all()
