import jax
import pytest
from emulator import VARIANT

COMING = [x for x in ("jax_remat3", "jax_custom_vjp3", "jax_custom_jvp3") if x in jax.config.values]


@pytest.fixture(params=[False, True], ids=["today", "coming"])
def spelling(request):
    """JAX's present primitives for `checkpoint` and custom derivatives, and its coming ones."""
    before = {name: jax.config.values[name] for name in COMING}
    for name in COMING:
        jax.config.update(name, request.param)
    with VARIANT(("spelling", request.param)):
        yield
    for name, value in before.items():
        jax.config.update(name, value)
