"""A running mean and variance, in NumPy or in JAX."""

from typing import Any, NamedTuple


class Moments(NamedTuple):
    """Sums over samples of a value `x` and a weight `w`.

    The mean is kept as `shift + offset`, with `shift` fixed by the first samples. A float32 mean
    held in one number would stop taking in new samples once there were many.
    """

    count: Any
    shift: Any
    offset: Any
    squares: Any  # Σ (x − mean)²
    weight: Any  # The mean of w.
    cross: Any  # Σ (x − mean)(w − weight)

    @property
    def mean(self) -> Any:
        return self.shift + self.offset

    @property
    def variance(self) -> Any:
        return self.squares / (self.count - 1)


def summarise(xp: Any, x: Any, kept: Any = None, w: Any = None) -> Moments:
    """The moments of the rows of `x` and `w` that `kept` marks. `xp` is NumPy or `jax.numpy`."""
    column = (-1, *[1] * (x.ndim - 1))

    def only(rows: Any) -> Any:
        return rows if kept is None else xp.where(kept.reshape(column), rows, 0)

    count = xp.asarray(len(x) if kept is None else kept.sum(), x.dtype)
    x, n = only(x), xp.maximum(count, 1)
    shift = x.sum(axis=0) / n
    spread = only(x - shift)
    # What rounding left out of the first sum. An infinite mean stays infinite.
    offset = xp.where(xp.isfinite(shift), spread.sum(axis=0) / n, 0)
    weight = cross = 0 * count
    if w is not None:
        w = only(w.reshape(column)).astype(x.dtype)
        weight = w.sum() / n
        cross = (spread * (w - weight)).sum(axis=0)
    return Moments(count, shift, offset, (spread**2).sum(axis=0), weight, cross)


def merge(xp: Any, a: Moments, b: Moments) -> Moments:
    """The moments of two sets of samples together, by Chan's formulas."""
    count = a.count + b.count
    share = b.count / xp.maximum(count, 1)
    shift = xp.where(a.count > 0, a.shift, b.shift)
    gap, weight_gap = (b.shift - shift) + b.offset - a.offset, b.weight - a.weight
    return Moments(
        count,
        shift,
        a.offset + share * gap,
        a.squares + b.squares + a.count * share * gap**2,
        a.weight + share * weight_gap,
        a.cross + b.cross + a.count * share * gap * weight_gap,
    )
