"""The measured strong order of every scheme. It writes orders.png."""

import warnings
from functools import partial

import exact
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxswitch as jsw

jax.config.update("jax_enable_x64", True)
GENERATOR = [[-1.0, 1.0], [2.0, -2.0]]
study = partial(jsw.convergence_study, t1=1.0, key=jax.random.key(0), n_paths=896)
figure, axes = plt.subplots(1, 3, figsize=(12, 4.6), layout="constrained")

gbm = jsw.models.gbm([0.3, -0.3], [0.4, 0.6], GENERATOR)
cubic = jsw.models.ginzburg_landau([0.5, -0.3], [0.3, 0.6], [0.6, 0.9], GENERATOR)
problems = {"GBM": (gbm, exact.gbm(gbm)), "Ginzburg–Landau": (cubic, exact.ginzburg_landau(cubic))}
plain = [jsw.EulerMaruyama(), jsw.Milstein(), jsw.Taylor15()]
implicit = [jsw.ImplicitEuler(), jsw.ImplicitMilstein(), jsw.ImplicitTaylor15()]
kinds = (jsw.TamedEuler, jsw.ProjectedEuler, jsw.TruncatedEuler)
kinds += (jsw.TamedMilstein, jsw.ProjectedMilstein, jsw.TruncatedMilstein)

for scheme in [*plain, jsw.HeunMilstein(), *implicit] + [kind(scale=20.0) for kind in kinds]:
    name, row = type(scheme).__name__, []
    for ax, (title, (model, solution)) in zip(axes, problems.items(), strict=False):
        # The exact solution's quadrature is too rough to judge order 1.5 on the finest meshes.
        steps = 0.5 ** np.arange(4, 8 if scheme.order > 1 else 10)
        found = study(
            model, 1.0, exact=solution, scheme=scheme, h_max=steps, mesh=jsw.AdaptiveMesh(1, k=2)
        )
        row.append(
            f"{title} {found.order:.2f} ({found.interval[0]:.2f} to {found.interval[1]:.2f})"
        )
        if scheme in plain:
            jsw.plot.convergence(found, label=name, ax=ax).set(title=f"Switching {title}")
    print(f"{name:18} order {scheme.order}: {', '.join(row)}", flush=True)


def crossed(t: jax.Array, y: jax.Array, sigma: jax.Array) -> jax.Array:
    return sigma * jnp.array([[y[1], 0.0], [0.0, y[0]]])


# Declaring the noise commutative leaves the areas out, and rightly draws a warning.
for noise, label in (("general", "with Lévy areas"), ("commutative", "without")):
    model = jsw.SwitchingSDE(lambda t, y, p: -y / 4, crossed, GENERATOR, [0.5, 0.8], noise=noise)
    with warnings.catch_warnings(action="ignore" if noise == "commutative" else "default"):
        found = study(model, [1.0, 1.0], h_max=0.5 ** np.arange(4, 9))
    print(
        f"Milstein {label}: {found.order:.2f} ({found.interval[0]:.2f} to {found.interval[1]:.2f})"
    )
    jsw.plot.convergence(found, label=label, ax=axes[2]).set(
        title="Milstein, non-commutative noise"
    )
figure.savefig("orders.png", dpi=90)
