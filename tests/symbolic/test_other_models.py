"""Models of other kinds, the check of the formulas, and the limit on time."""

import concurrent.futures
import dataclasses
import itertools
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxchain as jc
from jaxchain._symbolic import symbolic as module
from jaxchain._symbolic import worker
from jaxchain._symbolic.algebra import Algebra

PREY = jc.models.rosenzweig_macarthur


def solved(text, names):
    found = jc.symbolic(jc.parse_model(text), time_limit=300, progress=False)
    return found, *map(found.symbols.get, names.split())


def same(first, second):
    return sympy.simplify(sympy.Matrix(first) - sympy.Matrix(second)).is_zero_matrix


def test_a_group_invades_as_one_and_a_total_is_held():
    text = """S' = w*R - b*S*I
        E' = b*S*I - k*E
        I' = k*E - g*I
        R' = g*I - w*R
        par b=2,k=1,g=1,w=.1
        init S=.9,I=.1"""
    found, b, k, g, w, T = solved(text, "b k g w T")
    assert found.totals == {"T": sum(found.symbols[name] for name in "SEIR")}
    free, endemic = found.equilibria
    assert free.state == (T, 0, 0, 0) and free.stable_if == (g > T * b)
    flow = (T - g / b) / (1 / k + 1 / g + 1 / w)
    assert same(endemic.state, (g / b, flow / k, flow / g, flow / w)) and endemic.exists == (T * b > g)
    assert sympy.degree(endemic.characteristic_polynomial, endemic.eigenvalue) == 3


def test_a_total_whose_weights_are_parameters():
    text = """N' = (m - v*N/(h + N))*P
        P' = e*(v*N/(h + N) - m)*P
        par v=1, h=.5, m=.1, e=.5
        init N=1, P=.3"""
    found, N, P, v, h, m, e, T = solved(text, "N P v h m e T")
    assert found.totals["T"] == N + P / e
    assert same(found.equilibria[-1].state, (h * m / (v - m), e * (T - h * m / (v - m))))


def test_exponentials_and_powers_are_undone():
    text = """x' = r*x*(1 - (x/K)^n) - f*y
        y' = (e*f - d)*y
        f = 1 - exp(-a*x)
        par r=1,K=8,n=2,e=1,d=.1,a=1
        init x=1,y=1"""
    found, r, K, n, e, d, a = solved(text, "r K n e d a")
    x, at = sympy.log(e / (e - d)) / a, {r: 0.7, K: 3, n: 1.5, e: 0.9, d: 0.2, a: 1.3}
    _, prey, both = found.equilibria
    assert prey.state == (K, 0)
    expected = sympy.Matrix([x, e * r * x * (1 - (x / K) ** n) / d]).subs(at)
    np.testing.assert_allclose(*(np.array(m, float) for m in (sympy.Matrix(both.state).subs(at), expected)))
    assert not both.exists.subs(at | {d: 1}) and not both.exists.subs(at | {K: 0.1}) and both.exists.subs(at)


def test_each_side_of_a_minimum_gives_an_equilibrium():
    text = """R' = D*(1 - R) - g*x
        S' = D*(1 - S) - c*g*x
        x' = (g - D)*x
        g = m*min(R/(k1 + R), S/(k2 + S))
        par D=.2, c=1.2, m=1, k1=1, k2=.8
        init x=1, R=1, S=1"""
    found, D, c, m, k1, k2 = solved(text, "D c m k1 k2")
    _, first, second = found.equilibria
    assert (first.state[0], second.state[1]) == (D * k1 / (m - D), D * k2 / (m - D))
    for ratio, limited in ((0.5, [True, False]), (2, [False, True])):
        at = {D: 0.2, c: ratio, m: 1, k1: 1, k2: 1}
        assert [point.exists.subs(at) for point in (first, second)] == limited


def test_a_corner_counts_from_the_side_next_to_an_absent_species():
    text = "x' = r*x*(1 - x) - h*min(x, c)\npar r=1, h=.1, c=.3\ninit x=1"
    found, r, h = solved(text, "r h")
    assert found.equilibria[0].stable_if == (h > r) and len(found.equilibria) == 4


def test_signed_variables_and_a_counter():
    text = """x' = s*(y - x)
        y' = r*x - y - x*z
        z' = x*y - b*z
        c' = z
        par s=10, r=28, b=8/3
        init x=-1, y=1, z=1"""
    found, s, r, b = solved(text, "s r b")
    origin, *wings = found.equilibria
    assert origin.state == (0, 0, 0, sympy.nan) and origin.stable_if == (r < 1)
    assert {wing.state[0] for wing in wings} == {sympy.sqrt(b * (r - 1)), -sympy.sqrt(b * (r - 1))}
    hopf = 10 * (10 + 8 / 3 + 3) / (10 - 8 / 3 - 1)
    assert [wings[0].stable_if.subs({s: 10, b: 8 / 3, r: hopf + step}) for step in (-1e-6, 1e-6)] == [
        True,
        False,
    ]


def test_what_has_no_formula_or_no_derivative_says_so():
    text = """x' = x*(a - x - y*exp(-x) - y/(x + y))
        y' = y*(x*exp(-y) - d - y)
        par a=2, d=.3
        init x=1, y=1"""
    found, x, y, a, d = solved(text, "x y a d")
    origin, *_, both = found.equilibria
    assert origin.stable_if is None and "no derivative" in origin.lacks
    assert both.state is None and both.exists is None and "no closed form" in both.lacks
    point = jc.equilibria(found.model)[-1]
    at = {a: 2, d: 0.3, x: point.state[0], y: point.state[1]}
    assert max(abs(equation.subs(at)) for equation in both.equations) < 1e-10
    assert bool(both.stable_if.subs(at)) == point.stable


def test_arrays_keep_their_names_and_signs_and_faces_can_be_chosen():
    model = jc.models.generalized_lotka_volterra(np.ones(2), np.array([[-1.0, -0.5], [-0.4, -1.0]]))
    found = jc.symbolic(model, faces=[model.species], time_limit=300)
    A = sympy.Matrix(2, 2, lambda i, j: found.symbols[f"A[{i},{j}]"])
    (point,) = found.equilibria
    assert not A[0, 1].is_positive and not A[0, 1].is_negative
    assert same(A * sympy.Matrix(point.state), [-found.symbols[f"r[{i}]"] for i in (0, 1)])
    assert json.loads(json.dumps(found.to_dict()))["equilibria"][0]["present"] == list(model.species)
    assert pickle.loads(pickle.dumps(found)).equilibria[0].state == point.state


def test_a_forced_model_has_rates_and_no_equilibria():
    @jc.model(species={"n": 1.0}, params={"r": 1.0})
    def forced(t, u, p):
        return p.r * jnp.sin(2 * jnp.pi * t) * jnp.arctan(u) - jnp.where(t % 1 > 0.25, u / 3, 0)

    found = jc.symbolic(forced)
    n, r, t = map(found.symbols.get, "nrt")
    assert found.rates[0].subs(t, sympy.Rational(9, 4)) == r * sympy.atan(n)
    assert same(found.jacobian.subs(t, sympy.Rational(3, 4)), [-r / (1 + n**2) - sympy.Rational(1, 3)])
    assert found.equilibria == () and "time" in found.lacks


def test_a_function_that_is_no_formula_is_refused():
    def solve(t, u, p):
        return jnp.linalg.solve(jnp.eye(2) + jnp.outer(u, u), -u)

    with pytest.raises(jc.InputError, match="cannot be written as formulas"):
        jc.symbolic(jc.model(species={"a": 1.0, "b": 1.0})(solve))
    with pytest.raises(jc.JaxchainError, match="disagree"):
        jc.symbolic(jc.model(species={"a": 1.0})(lambda t, u, p: u * (1 - jax.lax.stop_gradient(u))))


def spoiled(point, field):
    if field == "state":
        return [dataclasses.replace(point, state=(point.state[0], point.state[1] * 1.0001))]
    wrong = {"exists": sympy.true, "stable_if": sympy.true}
    wrong["characteristic_polynomial"] = point.characteristic_polynomial + 0.01
    return [dataclasses.replace(point, **{field: wrong[field]})] if field else []


@pytest.mark.parametrize("field", ["state", "exists", "stable_if", "characteristic_polynomial", None])
def test_a_wrong_or_missing_formula_is_caught(monkeypatch, field):
    right = module._on_face

    def on_face(*arguments):
        return [q for p in right(*arguments) for q in (spoiled(p, field) if len(p.present) == 2 else [p])]

    monkeypatch.setattr(module, "_on_face", on_face)
    _, prey, both = jc.symbolic(PREY, time_limit=300, progress=False).equilibria
    assert not prey.lacks and getattr(both, field or "state") is None
    assert ("disagreed" if field else "no formula gives") in both.lacks


def test_the_time_limit_kills_a_job_from_any_thread_and_keeps_what_it_had():
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert pool.submit(worker.within, 300, iter, [1, 2]).result() == 2
        process = worker._WORKER.process
        # The second item is one call into C, which nothing inside a process could interrupt.
        endless = pool.submit(worker.within, 2, map, sum, [[7], itertools.repeat(1)])
        with pytest.raises(worker.Unfinished, match="time limit") as caught:
            endless.result()
    assert caught.value.latest == 7 and process.poll() is not None
    assert worker.within(300, iter, [3]) == 3


def test_a_face_that_runs_out_of_time_says_what_it_lacks():
    with pytest.warns(jc.JaxchainWarning, match="Raise time_limit"):
        found = jc.symbolic(PREY, faces=["x+y"], time_limit=1e-4, progress=False)
    (point,) = found.equilibria
    assert point.state is None and "time limit" in point.lacks and found.jacobian.shape == (2, 2)


SYMBOLS = (*sympy.symbols("a b c", positive=True), sympy.Symbol("z", real=True))
FORMULAS = st.recursive(
    st.sampled_from([*SYMBOLS, sympy.S(1), sympy.S(-2), sympy.S.Half, sympy.exp(-SYMBOLS[0])]),
    lambda part: st.builds(
        lambda join, x, y: join(x, y),
        st.sampled_from([sympy.Add, sympy.Mul, lambda x, y: (x - y) ** 2, lambda x, y: x / (y**2 + 1) - y]),
        *[part] * 2,
    ),
    max_leaves=7,
)


@pytest.mark.quick
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(FORMULAS, st.lists(st.integers(1, 40), min_size=4, max_size=4))
def test_tidying_keeps_the_value_and_a_stated_sign_is_true(formula, numbers):
    algebra = Algebra(dict.fromkeys(SYMBOLS, 0.3), {SYMBOLS[1]: sympy.S(5)})
    at = {
        symbol: sympy.Rational(n, 9) - 2 * (not symbol.is_positive)
        for symbol, n in zip(SYMBOLS, numbers, strict=True)
    }
    assert abs((algebra.tidy(formula) - formula).subs(at).evalf(30)) < 1e-20
    factors = list(algebra.ratio(formula)[1])
    signs = {factor: sympy.sign(algebra.formula(factor).subs(at)) for factor in factors}
    for factor, fact in itertools.product(factors, repeat=2):
        assert not signs[fact] or algebra.sign(factor, [int(signs[fact]) * fact]) in (0, signs[factor])
