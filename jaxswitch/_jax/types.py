"""Shapes that recur throughout the package."""

from jaxtyping import Array, Bool, Float, Int, UInt32

Time = Float[Array, ""]
Scalar = Float[Array, ""]
Y = Float[Array, "*state"]
Flag = Bool[Array, ""]
Index = Int[Array, ""]
Rates = Float[Array, "regimes regimes"]
Seed = tuple[UInt32[Array, ""], UInt32[Array, ""]]
