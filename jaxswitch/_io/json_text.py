"""Settings as strict JSON, from which infinity and NaN still come back."""

import dataclasses
import functools
import json
import math
import operator
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._util.structure import Frozen

# The numbers that JSON lacks are stored as text. This entry lists where, so that a user's own
# text "inf" stays text.
_PLACES = "non_finite"


def dumps(document: dict[str, Any], indent: int | None = None) -> str:
    places: list[tuple] = []

    def spelled_out(x: Any, place: tuple) -> Any:
        if isinstance(x, dict):
            return {key: spelled_out(value, (*place, key)) for key, value in x.items()}
        if isinstance(x, list):
            return [spelled_out(value, (*place, i)) for i, value in enumerate(x)]
        if isinstance(x, float) and not math.isfinite(x):
            places.append(place)
            return str(x)
        return x

    try:
        return json.dumps(document, default=to_json, indent=indent, allow_nan=False)
    except ValueError:  # The walk is slow over a large array, so it is the last resort.
        plain = spelled_out(json.loads(json.dumps(document, default=to_json)), ())
        return json.dumps(plain | {_PLACES: places}, indent=indent)


def loads(text: str | bytes) -> dict[str, Any]:
    """It also reads a bare `Infinity` or `NaN`, which version 1 files hold. Damaged text raises
    JSONDecodeError or TypeError."""
    document = json.loads(text)
    try:
        for *parents, last in document.pop(_PLACES, ()):
            parent = functools.reduce(operator.getitem, parents, document)
            parent[last] = float(parent[last])
    except (AttributeError, LookupError, ValueError) as error:
        raise TypeError("its settings cannot be read") from error
    return document


def to_json(x: Any) -> Any:
    """What JSON stores for something that it does not know."""
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(x).tolist()
    if isinstance(x, jax.Array | np.ndarray | np.generic):
        return x.tolist()
    if isinstance(x, Frozen):
        return x.value
    if dataclasses.is_dataclass(x) and not isinstance(x, type):
        return {"type": type(x).__name__} | {
            f.name: getattr(x, f.name) for f in dataclasses.fields(x)
        }
    if isinstance(x, os.PathLike):
        return os.fspath(x)
    if callable(x):
        return getattr(getattr(x, "func", x), "__name__", type(x).__name__)
    raise TypeError(
        f"settings cannot hold a {type(x).__name__}. Use numbers, text, lists or dicts."
    )
