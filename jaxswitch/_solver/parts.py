"""What an extension may build its hooks from."""

from typing import NamedTuple

from .._jax.types import Seed
from .noise import Noise
from .problem import Problem
from .switching import Clock


class Parts(NamedTuple):
    """The parts that every path has, whatever its hooks."""

    given: Problem  # As the caller gave it.
    problem: Problem  # As the extensions have prepared it.
    seed: Seed
    clock: Clock
    noise: Noise
    noise_shape: tuple[int, ...]  # The shape of W.
