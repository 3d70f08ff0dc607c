import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchain as jc
from jaxchain._core.fingerprint import model_fingerprint

pytestmark = pytest.mark.quick

# That a fingerprint is the same in another process is shown by the sweep that is killed and resumed.


def model_of(function, **options):
    return jc.model(species={"x": 1.0, "y": 1.0}, params={"r": 1.0, "s": 1.0}, **options)(function)


def fingerprint(model):
    return model_fingerprint(model._definition)


def with_table(last):
    table = np.append(np.ones(5000), last)
    return model_of(lambda t, u, p: u * jnp.interp(t, jnp.arange(5001.0), table))


def with_rule(slope):
    link = jax.custom_jvp(lambda x: x)
    link.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return model_of(lambda t, u, p: link(u))


def with_callback(function):
    return model_of(lambda t, u, p: jax.pure_callback(function, u, u, vmap_method="expand_dims"))


def variants():
    plain = model_of(lambda t, u, p: p.r * u)
    return [
        plain,
        model_of(lambda t, u, p: p.s * u),
        model_of(lambda t, u, p: p.r * u[::-1]),
        model_of(lambda t, u, p: p.r * u, per_capita=True),
        model_of(lambda t, u, p: p.r * u, jumps=[1.0]),
        *(model_of(lambda t, u, p, c=c: jax.jit(lambda v: c * v)(u)) for c in (0.1, np.nextafter(0.1, 1))),
        *(model_of(lambda t, u, p, n=n: u**n) for n in (2, 3)),
        *(with_table(last) for last in (1.0, 2.0)),
        *(with_rule(slope) for slope in (1.0, 2.0)),
        with_callback(lambda u: 2 * u),
        with_callback(lambda u: 3 * u),
        *(plain.with_pulses(every=every, harvest={"x": 0.5}) for every in (1, 2)),
        *(plain.with_pulses([1], change=lambda t, u, p, c=c: c * u) for c in (0.5, 0.6)),
        *(plain.with_noise(environmental={name: 0.1}) for name in "xy"),
        *(plain.with_forcing(r=([0, 1], [1, end])) for end in (2, 3)),
    ]


def test_the_fingerprint_changes_with_what_is_computed_and_with_nothing_else():
    first, second = ([fingerprint(model) for model in variants()] for _ in range(2))
    assert len(set(first)) == len(first)
    assert first == second


def test_words_and_local_names_do_not_count():
    def documented(time, state, params):
        """Another name, and a docstring."""
        rate = params["r"]
        return rate * state

    assert fingerprint(model_of(documented, citation="A")) == fingerprint(model_of(lambda t, u, p: p.r * u))
