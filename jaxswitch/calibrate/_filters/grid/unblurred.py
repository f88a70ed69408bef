"""The filter for a state that is measured exactly. Gaps that are alike share a window."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._data.layout import Pieces
from ..._parameters.setup import Setup
from ..base import Filter, Filtered, Gaps, Tilt, over_regimes
from ..moments import Mixture, recomputed
from .motion import Motion, edges_of
from .nodes import Nodes, Window


def harm_of(lost: Array) -> Array:
    """The error for a share of the mass that left the window. It biases every row the same way."""
    return 50 * jnp.maximum(lost - 2e-5, 0)


class Block(NamedTuple):
    """Gaps from `x` at the time `t` to `y`, `h` later."""

    x: Float[Any, "*blocks rows"]
    y: Float[Any, "*blocks rows"]
    t: Float[Any, "*blocks rows"]
    h: Float[Any, "*blocks rows"]


class Unblurred(Filter):
    """A row that is far in a tail has its density from a second, tilted window of its own."""

    blocks: Block
    windows: Window
    usual: Int[Any, "steps lanes"]  # Where each piece is in the blocks.
    dense: Int[Any, "steps lanes"]  # Where its density is.
    motion: Motion
    size: int = eqx.field(static=True)
    # If the law is the same from every start, all gaps begin at 0, or for "geometric" at 1.
    form: str | None = eqx.field(static=True)

    def run(self, setup: Setup, pieces: Pieces, tilt: Tilt = None) -> Filtered:
        def across(pair: tuple[Block, Window]) -> Gaps:
            return _across(setup, self.motion, Nodes.of(pair[1], self.size), pair[0])

        def laid_out(x: Any, places: Array) -> Array:
            return jnp.moveaxis(x.reshape(-1, *x.shape[2:])[places], 1, -1)

        one = len(self.blocks.x) == 1
        found = lax.map(across if one else recomputed(across), (self.blocks, self.windows))
        kernel, error = (laid_out(x, self.dense) for x in (found.log_kernel, found.log_error))
        (weight, mean, variance), below = jax.tree.map(
            functools.partial(laid_out, places=self.usual), (found.predicted, found.below)
        )
        x = jnp.asarray(pieces.before)[:, None]
        if self.form == "geometric":
            kernel, error = kernel - jnp.log(x), error - jnp.log(x[:, 0])
            mean, variance = mean * x, variance * x**2
        mean = mean + x if self.form == "brownian" else mean
        predicted = Mixture(weight, mean[:, None], variance[:, None, None])
        return over_regimes(Gaps(kernel, predicted, below, error), setup, pieces, tilt)


def _across(setup: Setup, motion: Motion, nodes: Nodes, block: Block) -> Gaps:
    """The axes are the row, any later regime, and the earlier one."""
    (x, y, t, h), window, count = block, nodes.window, setup.n_regimes
    edges, ends = edges_of(setup, window), nodes.points[-2:]
    stuck, caught = (edges.absorbs & (value[:, None] == ends) for value in (x, y))
    start = jnp.concatenate([nodes.interpolation(x) * ~stuck.any(1)[:, None], stuck], axis=1)
    # Two more rows tell how well the law resolves as a function of its start.
    start = jnp.concatenate([start, np.pad(nodes.rule.highest, ((0, 0), (0, 2))).astype(x.dtype)])
    start = (start[:, None, None] * np.eye(count)[:, :, None]).reshape(len(start), count, -1)
    gaps = jnp.append(t, t[:2]), jnp.append(h, jnp.stack([h.min()] * 2))
    laws = motion.carrier(setup, nodes, h.max())(start, *gaps)
    laws = laws.reshape(len(start), count, count, -1).swapaxes(1, 2)
    laws, probes = laws[:-2], lax.stop_gradient(laws[-2:])

    density, gone, at_y = laws[..., :-2] / nodes.widths, laws[..., -2:], nodes.interpolation(y)
    atoms, is_atom = (gone * caught[:, None, None]).sum(-1), caught.any(1)[:, None, None]
    kernel = jnp.where(is_atom, atoms, (density * at_y[:, None, None]).sum(-1))

    laws, density, gone, held = lax.stop_gradient((laws, density, gone, kernel))
    error = nodes.roughness(density, y[:, None, None]).sum(1)
    error *= jnp.where(is_atom[:, 0], caught @ nodes.widths[np.array([0, -1])][:, None], 1)
    reading = jnp.concatenate([at_y / nodes.widths * ~is_atom[:, 0], caught], axis=1)
    unresolved = jnp.abs(jnp.einsum("kjin,rn->rkji", probes, reading)).sum((1, 2))
    error += unresolved * nodes.envelope(x)[:, None]
    lost = jnp.abs(gone * ~edges.absorbs).sum((1, 3)) / laws.sum((1, 3))
    error += harm_of(lost) * jnp.abs(held).sum(1)
    error += jnp.where(((y < ends[0]) | (y > ends[1]))[:, None], jnp.abs(held).sum(1), 0)
    # An exponential that has gone unstable can still be smooth, but it does not keep the mass.
    growth = jnp.abs(jnp.log(laws.sum((1, 3))))
    stable = growth <= jnp.sqrt(jnp.finfo(y.dtype).eps) * 100 + jnp.abs(window.tilt) / 4
    error += jnp.where(stable, 0, jnp.abs(held).sum(1))
    # What is below the grid's own error is unknown, and only has to stay finite.
    floor = jnp.maximum(1e-3 * error[:, None] / count, jnp.finfo(y.dtype).tiny ** 0.25)
    untilt = (window.tilt * (window.place(x) - window.place(y)) + window.decay * h)[:, None]
    log_kernel = jnp.log(jnp.where(kernel > floor, kernel, floor)) + untilt[:, None]

    weight = laws.sum(-1)
    shares = laws / jnp.where(weight > 0, weight, 1)[..., None]
    mean = shares @ nodes.points
    variance = (shares * (nodes.points - mean[..., None]) ** 2).sum(-1)
    below = ((density * nodes.stretch).sum(1) * (at_y @ nodes.rule.integrals)[:, None]).sum(-1)
    below += gone[..., 0].sum(1)
    on = (gone.sum(1) * caught[:, None]).transpose(2, 0, 1)
    below = jnp.stack([below - on[0], below + on[1]], axis=1)
    log_error = jnp.log(jnp.maximum(error, floor[:, 0])) + untilt
    return Gaps(log_kernel, Mixture(weight, mean, variance), below, log_error)
