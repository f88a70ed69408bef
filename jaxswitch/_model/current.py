"""A model whose functions are traced, and so fixed at what they compute now."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp

from .._jax.traced_functions import fingerprint, trace_function
from .._jax.trees import replaced, take_apart
from .._util.per_path import one_of
from .jumps import each_part
from .sde import SwitchingSDE, all_params, example_params, jump_rates, regime_params


def as_it_is_now(model: SwitchingSDE, y: Any) -> SwitchingSDE:
    """The model for states shaped like `y`. Equal results share their compiled programs."""
    t, regime = jax.ShapeDtypeStruct((), y.dtype), jax.ShapeDtypeStruct((), jnp.int32)
    first = one_of(model)
    own, whole, changes = example_params(first), all_params(first), {}
    for name in ("drift", "diffusion"):
        if isinstance(functions := getattr(model, name), list):
            changes[name] = [trace_function(f"The {name}", f, t, y, own) for f in functions]
        else:
            changes[name] = trace_function(f"The {name}", functions, t, y, own)
    if callable(model.generator):
        changes["generator"] = trace_function("The generator", model.generator, t, y, whole)
    if model.on_switch is not None:
        arguments = t, y, regime, regime, whole, example_key()
        changes["on_switch"] = trace_function("on_switch", model.on_switch, *arguments)
    jumps = each_part(
        model.jumps, "fn", lambda f: trace_function("A jump", f, t, y, own, example_key())
    )
    rate = lambda f: trace_function("A jump's rate", f, t, y, own) if callable(f) else f  # noqa: E731
    return replaced(model, **changes, jumps=each_part(jumps, "rate", rate))


def meaning_of(model: SwitchingSDE, y: Any) -> Hashable:
    """All of a model but its own arrays, with its functions known by what they compute now."""

    def everything(model: SwitchingSDE, t: Any, y: Any, regime: Any, key: Any) -> list:
        own, whole = regime_params(model, regime), all_params(model)
        coefficients = [x if isinstance(x, list) else [x] for x in (model.drift, model.diffusion)]
        return [
            [[function(t, y, own) for function in functions] for functions in coefficients],
            model.generator(t, y, whole) if callable(model.generator) else None,
            None if model.on_switch is None else model.on_switch(t, y, regime, regime, whole, key),
            [jump.fn(t, y, own, key) for jump in model.jumps],
            jump_rates(model, t, y, regime),
        ]

    t, regime = jax.ShapeDtypeStruct((), y.dtype), jax.ShapeDtypeStruct((), jnp.int32)
    computed = fingerprint("The model", everything, model, t, y, regime, example_key())
    rest = replaced(model, drift=None, diffusion=None, generator=None, on_switch=None, jumps=[])
    return computed or object(), take_apart(rest)[1], tuple(x.rate is None for x in model.jumps)


def example_key() -> jax.ShapeDtypeStruct:
    """Like the keys that users' functions receive."""
    return jax.ShapeDtypeStruct((), _key_type())


@functools.cache
def _key_type() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")).dtype
