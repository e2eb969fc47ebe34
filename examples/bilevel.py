"""Learn a ridge penalty with optax, by differentiating through the inner fit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import grnm_jax as grnm

rng = np.random.default_rng(1)
features = rng.normal(size=(206, 4))
targets = features @ [0.5, -0.3, 0.0, 0.2] + rng.normal(size=206)
train, held_out = slice(6), slice(6, None)


def error(weights, rows):
    return jnp.mean((features[rows] @ weights - targets[rows]) ** 2)


def held_out_error(log_penalty):
    fit = grnm.minimize(lambda w: error(w, train) + jnp.exp(log_penalty) * w @ w, jnp.zeros(4))
    return error(fit.x, held_out)


optimiser = optax.adam(0.2)


@jax.jit
def train_step(log_penalty, state):
    loss, gradient = jax.value_and_grad(held_out_error)(log_penalty)
    update, state = optimiser.update(gradient, state)
    return log_penalty + update, state, loss


log_penalty = jnp.float32(-4)
state, losses = optimiser.init(log_penalty), []
for _ in range(100):
    log_penalty, state, loss = train_step(log_penalty, state)
    losses.append(loss)
print(f"penalty {jnp.exp(log_penalty):.3f}; held-out error {losses[0]:.3f} -> {losses[-1]:.3f}")
print(f"share of the error left: {losses[-1] / losses[0]:.3f}")
