"""Loops that read a table, where the lanes want the same row and where they do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from natively import natively, source_of

from jaxswitch._engines.cpu import lookups

RNG = np.random.default_rng(0)
TABLE = RNG.uniform(-1, 1, (100, 3))
KINDS = np.array([0.0, -0.0, 0.37, 1.5, 2.2, -4.0, 40.0, np.nan])  # Some are off the table.


def walk(t, y):
    def step(carry):
        count, t, y, _ = carry
        row = (10 * t).astype(jnp.int32)
        a, b, c = jnp.asarray(TABLE, t.dtype).at[row].get(mode="fill", fill_value=0.5)
        rate = jnp.exp(a * b - c) + jnp.sin(a - b * c) + (a * c - c * a) + jnp.copysign(1, t)
        rate = jnp.where(jnp.asarray(TABLE[:, 0] > 0)[row], rate, -rate)
        return count + 1, t + 0.1, y + rate * jnp.cos(y) / 16, b * c + a

    return lax.while_loop(lambda carry: carry[0] < 12, step, (0, t, y, y))[1:]


def twice(t, y):
    """The loop is not the kernel's main one."""
    return lax.fori_loop(0, 2, lambda _, carry: walk(*carry[:2]), (t, y, y))


@pytest.mark.parametrize(
    ("function", "dtype", "tolerance"), [(walk, "f8", 1e-13), (twice, "f4", 2e-5)]
)
def test_a_path_gets_the_same_bits_among_like_and_unlike_lanes(function, dtype, tolerance):
    t = KINDS.repeat(16).astype(dtype)
    y, order = RNG.normal(size=len(t)).astype(dtype), RNG.permutation(len(t))
    assert "fmuladd" in source_of(function, t, y)[0].text
    alike, mixed = natively(function, t, y), natively(function, t[order], y[order])
    for a, b, expected in zip(alike, mixed, jax.vmap(function)(t, y), strict=True):
        np.testing.assert_array_equal(a[order], b)
        np.testing.assert_allclose(a, expected, rtol=tolerance, atol=tolerance)


def test_a_kernel_without_room_for_two_copies_keeps_one(monkeypatch):
    monkeypatch.setattr(lookups, "MAX_NODES", 0)
    assert "fmuladd" not in source_of(walk, KINDS, KINDS)[0].text
