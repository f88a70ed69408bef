"""Fit the telomere model's c and a to a simulated survival curve, by gradient descent.

A cell line survives until its telomere first falls to a threshold. Whether it has by a given day
jumps in c and a, path by path, so only `expectation` has the derivative.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxswitch as jsw

jax.config.update("jax_enable_x64", True)
DAYS, STEPS = jnp.linspace(5.0, 100.0, 20), 200
TRUTH, GUESS = jnp.array([6.0, 0.4e-6]), jnp.array([3.5, 2e-6])


def survival(c_and_a: jax.Array, key: jax.Array, n_paths: int) -> jax.Array:
    """The share of telomeres of 1000 bp that have stayed above 700 bp, on each day."""
    return jsw.expectation(
        lambda path: (path.stop_index < 0) | (path.t > DAYS),
        jsw.models.telomere(*c_and_a),
        1000.0,
        DAYS[-1],
        key=key,
        n_paths=n_paths,
        mesh=jsw.FixedMesh(0.5),
        stop=lambda t, y, regime: y - 700,
    ).mean


data_key, training_key, plot_key = jax.random.split(jax.random.key(0), 3)
data = survival(TRUTH, data_key, 5000)
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, STEPS), b1=0.7, b2=0.9)


def loss(logs: jax.Array, key: jax.Array) -> jax.Array:
    # Two independent errors multiply to an unbiased square.
    errors = jax.vmap(lambda key: survival(jnp.exp(logs), key, 2000) - data)(jax.random.split(key))
    return errors.prod(axis=0).sum()


@jax.jit
def descend(logs: jax.Array, state: optax.OptState, key: jax.Array) -> tuple:
    updates, state = optimiser.update(jax.grad(loss)(logs, key), state)
    return optax.apply_updates(logs, updates), state


route, state = [jnp.log(GUESS)], optimiser.init(jnp.log(GUESS))
for key in jax.random.split(training_key, STEPS):
    logs, state = descend(route[-1], state, key)
    route.append(logs)
route = np.exp(route)
for name, (c, a) in {"guess": GUESS, "fit": route[-1], "truth": TRUTH}.items():
    print(f"{name:6} c = {c:.2f}, a = {a:.2e}")

figure, (curves, plane) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
curves.plot(DAYS, survival(GUESS, plot_key, 50_000), "--", color="#E69F00", label="first guess")
curves.plot(DAYS, survival(route[-1], plot_key, 50_000), color="#0072B2", label="fit")
curves.plot(DAYS, data, "ko", ms=4, label="simulated data")
curves.set(xlabel="day", ylabel="share above 700 bp", title="Survival")
plane.plot(*route.T, color="#0072B2", label=f"{STEPS} steps of Adam")
plane.plot(*GUESS, "s", color="#E69F00", label="first guess")
plane.plot(*TRUTH, "k+", ms=12, label="truth")
plane.set(xlabel="c (bp a day)", ylabel="a (per bp and day)", yscale="log", title="The descent")
for ax in curves, plane:
    ax.legend(frameon=False)
figure.savefig("survival_fit.png", dpi=90)
