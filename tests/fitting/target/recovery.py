"""Recover stable interior equilibria, known in closed form, from parameters that are off."""

import numpy as np
from equilibria.closed_forms import exact_stability, exact_states, random_sets

import jaxchain as jc


def stable_interiors(name, count, rng):
    """Pairs of parameters and a stable equilibrium at which all species are present."""
    found = []
    while len(found) < count:
        params = random_sets(name, 2000, rng)
        states = exact_states(name, params)
        for row, candidate in np.argwhere(exact_stability(name, params, states) & (states > 0).all(axis=2)):
            found.append(({key: column[row] for key, column in params.items()}, states[row, candidate]))
    return found[:count]


def recovered(name, count, seed=0):
    """For each trial, whether the fit succeeded and `equilibria` finds the target, stable, to 1e-8."""
    rng, model, results = np.random.default_rng(seed), getattr(jc.models, name), []
    for truth, state in stable_interiors(name, count, rng):
        off = {k: min(v * 2 ** rng.uniform(-1, 1), model.param_info[k].bounds[1]) for k, v in truth.items()}
        fit = jc.fit_equilibrium(
            model.with_params(**off), dict(zip(model.species, state, strict=True)), list(off)
        )
        stable = jc.equilibria(fit.model).stable if fit.success else ()
        results.append(any(np.allclose(point.state, state, rtol=1e-8, atol=0) for point in stable))
    return np.array(results)
