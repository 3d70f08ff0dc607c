"""Learn a predator's functional response with a small neural network, in your own optax loop.

The weights are parameters of the model, and `jaxchain.simulate` is differentiated like any JAX function.
"""

import sys

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxchain as jc

updates = 200 if "--quick" in sys.argv else 2000
rng = np.random.default_rng(0)

# Noisy counts from predators with a Holling type II response, which the network is not told.
ts = np.linspace(0, 30, 61)
truth = jc.models.rosenzweig_macarthur.with_params(K=4.0).with_initial(x=3.5, y=0.3)
states = np.asarray(jc.simulate(truth, ts[-1], ts=ts).states)
observed = np.log(states) + 0.05 * rng.standard_normal(states.shape)


def attack_rate(prey, w):
    """A predator eats `prey` times this, so it eats nothing when there is nothing."""
    return jax.nn.softplus(w["out"] @ jnp.tanh(w["slope"] * prey + w["shift"]))


weights = {"slope": rng.normal(0, 0.5, 8), "shift": rng.normal(0, 1, 8), "out": np.zeros(8)}


@jc.model(species=dict(truth.initial), params=weights, per_capita=True)
def learned(t, u, p):
    prey, predator = u
    attack = attack_rate(prey, p)
    return 1 - prey / 4 - attack * predator, 0.5 * attack * prey - 0.25


def loss(weights, horizon):
    model = learned.with_params(**weights)
    run = jc.simulate(model, ts[-1], ts=ts, adjoint="reverse", solver=diffrax.Tsit5(), max_steps=500)
    return jnp.mean((run.log_states - observed) ** 2, where=(ts <= horizon)[:, None])


optimizer = optax.chain(
    optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.03, updates))
)


@jax.jit
def update(weights, state, horizon):
    value, gradient = jax.value_and_grad(loss)(weights, horizon)
    change, state = optimizer.update(gradient, state)
    return optax.apply_updates(weights, change), state, value


# The horizon grows, so that the cycle cannot trap the descent.
state = optimizer.init(weights)
for horizon in np.linspace(3, 2 * ts[-1], updates):
    weights, state, value = update(weights, state, horizon)
print(f"Root mean square residual: {np.sqrt(value):.3f}; the noise is 0.05")

prey = np.linspace(0, states[:, 0].max(), 100)
figure, ax = plt.subplots(layout="constrained")
ax.plot(prey, jc.responses.holling2(prey, 1.0, 1.0), "--", color="black", label="true")
ax.plot(prey, prey * jax.vmap(attack_rate, (0, None))(prey, weights), label="learned")
ax.set(xlabel="prey", ylabel="prey eaten per predator and unit of time")
ax.legend()
figure.savefig("neural_response.png", dpi=150)
