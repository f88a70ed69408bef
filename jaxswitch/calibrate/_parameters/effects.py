"""How covariates, and an individual's own draws, move a model's parameters."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._jax.tracing import namespace

Moved = dict[int, Any]  # Arrays that replace some of a `Setup`'s, by their position in it.
Design = Float[Any, "*rows columns"]
Draws = Float[Any, "*rows random"]  # Standard normal.
OF_THE_MEASUREMENT = "noise_sd", "initial_mean", "initial_sd"


class Link(NamedTuple):
    """A parameter that is moved, on the scale that its bounds give it."""

    name: str
    position: int
    ndim: int
    lower: float
    upper: float
    slopes: tuple[tuple[str, int], ...]  # Each coefficient's name, and its column of the design.

    @property
    def sd_name(self) -> str:
        return f"sd({self.name})"

    @property
    def is_of_the_model(self) -> bool:
        return self.name not in OF_THE_MEASUREMENT

    @property
    def is_linear(self) -> bool:
        return self.lower == -np.inf and self.upper == np.inf

    def scaled(self, value: Any) -> Any:
        """On the scale that offsets are added on. It is not finite on or beyond a bound."""
        xp = namespace()
        if self.is_linear:
            return value
        up = xp.log(value - self.lower) if self.lower > -np.inf else None
        down = xp.log(self.upper - value) if self.upper < np.inf else None
        return down if up is None else up if down is None else up - down

    def moved(self, value: Any, offset: Any) -> Any:
        """`offset` may have leading axes."""
        xp, (lower, upper) = namespace(), (self.lower, self.upper)
        if self.is_linear:
            return value + offset
        factor = xp.exp(xp.clip(offset, -300, 300))
        if upper - lower < np.inf:
            up, down = (value - lower) * factor, upper - value
            found = lower + (upper - lower) * up / (up + down)
        else:
            bound = lower if lower > -np.inf else upper
            found = bound + (value - bound) * factor
        if self.name != "generator":
            return found
        eye = np.eye(value.shape[-1])
        rates = xp.where(value > 0, found, 0)
        return rates - eye * rates.sum(axis=-1, keepdims=True)


class Effects(eqx.Module):
    """The `Setup` that holds these is that of the covariates `centres`, and of draws of 0."""

    values: dict[str, Any]  # The coefficients, and the draws' standard deviations.
    centres: dict[str, Float[Any, ""]]
    links: tuple[Link, ...] = eqx.field(static=True)

    @property
    def fixed(self) -> list[Link]:
        """Those that covariates move."""
        return [link for link in self.links if link.slopes]

    @property
    def random(self) -> list[Link]:
        return [link for link in self.links if link.sd_name in self.values]

    def offset(self, link: Link, design: Design | None, draws: Draws | None = None) -> Any:
        """It has the rows' axes and then the parameter's, or is None if nothing moves it."""
        xp, parts = namespace(), []
        for name, column in link.slopes if design is not None else ():
            x = design[..., column] - xp.asarray(self.centres[name])  # pyright: ignore
            parts.append(xp.tensordot(x, xp.asarray(self.values[name]), 0))
        if draws is not None and link in self.random:
            z = draws[..., self.random.index(link)] * xp.asarray(self.values[link.sd_name])
            parts.append(xp.reshape(z, (*xp.shape(z), *[1] * link.ndim)))
        return sum(parts) if parts else None

    def drawn(self, arrays: list, column: int) -> "Effects":
        """These, with the draws as more covariates, from that `column` of the design onwards."""
        values, centres, links = dict(self.values), dict(self.centres), []
        for link in self.links:
            if link in self.random:
                name, own = f"{link.name}:", column + self.random.index(link)
                values[name] = np.full(np.shape(arrays[link.position]), values.pop(link.sd_name))
                centres[name], link = (
                    np.zeros(()),
                    link._replace(slopes=(*link.slopes, (name, own))),
                )
            links.append(link)
        return Effects(values, centres, tuple(links))

    def parent_of(self, name: str) -> Link:
        return next(x for x in self.links if name == x.sd_name or name in dict(x.slopes))
