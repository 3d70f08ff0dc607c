"""Learn a predator's functional response with a small neural network, in your own optax loop.

The network is a parameter of the model, and `jaxchain.simulate` is differentiated like any JAX function.
"""

import sys

import diffrax
import equinox as eqx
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


# A predator eats the prey times this attack rate, so it eats nothing when there is nothing.
net = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, jax.nn.softplus, key=jax.random.key(0))


@jc.model(species=dict(truth.initial), params={"attack": net}, per_capita=True)
def learned(t, u, p):
    prey, predator = u
    attack = p.attack(prey)
    return 1 - prey / 4 - attack * predator, 0.5 * attack * prey - 0.25


def loss(net, horizon):
    # Forward sensitivities suit 25 weights. For hundreds, add adjoint="reverse".
    run = jc.simulate(learned.with_params(attack=net), ts[-1], ts=ts, solver=diffrax.Tsit5())
    return jnp.mean((run.log_states - observed) ** 2, where=(ts <= horizon)[:, None])


optimizer = optax.chain(
    optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.03, updates))
)


@eqx.filter_jit
def update(net, state, horizon):
    value, gradient = eqx.filter_value_and_grad(loss)(net, horizon)
    change, state = optimizer.update(gradient, state)
    return eqx.apply_updates(net, change), state, value


# The horizon grows, so that the cycle cannot trap the descent.
state = optimizer.init(eqx.filter(net, eqx.is_array))
for horizon in jnp.linspace(3, 2 * ts[-1], updates):
    net, state, value = update(net, state, horizon)
print(f"Root mean square residual: {np.sqrt(value):.3f}; the noise is 0.05")

prey = np.linspace(0, states[:, 0].max(), 100)
figure, ax = plt.subplots(layout="constrained")
ax.plot(prey, jc.responses.holling2(prey, 1.0, 1.0), "--", color="black", label="true")
ax.plot(prey, prey * jax.vmap(net)(prey), label="learned")
ax.set(xlabel="prey", ylabel="prey eaten per predator and unit of time")
ax.legend()
figure.savefig("neural_response.png", dpi=150)
