"""Fixed-step Euler–Maruyama against the adaptive method, on Ginzburg–Landau from far out."""

import warnings
from functools import partial

import jax

import jaxswitch as jsw

jax.config.update("jax_enable_x64", True)
study = partial(
    jsw.convergence_study, jsw.models.ginzburg_landau(), 40.0, 1.0, key=jax.random.key(0)
)

with warnings.catch_warnings(action="ignore"):  # They say what the table shows.
    print(f"Fixed steps\n{study(mesh=jsw.FixedMesh(1), scheme=jsw.EulerMaruyama())}\n")
print(f"The default mesh and schemes\n{study(h_max=[2.0**-n for n in range(4, 10)])}")
