"""Division and square roots without branches.

A GPU has neither instruction, only estimates of 1/x and 1/√x. NVIDIA's assembler refines those, and
calls a subroutine for zeros and extreme exponents. The calls cut a step into short blocks and cost
it 16 registers. The same Newton iterations are written out here, with scaling and selection in
place of the calls. They also let a loop hoist the reciprocal of a divisor that does not change.

The last step of each corrects by an exact residual, so the result is the correctly rounded one
unless the true value is very near the midpoint of two floats. In float32, a numerator below 2⁻¹⁰²
can also cost the last bit, as its residual is flushed to 0.
"""

import numpy as np

from ..compiler.graph import F64, Graph, Region
from ..compiler.opcodes import Op
from ..compiler.values import Value, apply, fma, where

# An extreme operand is first moved inwards by this factor, which makes a subnormal one normal.
_SCALE = 2.0**60


def expand(graph: Graph, region: Region) -> None:
    """Replace each float `DIVIDE` and `SQRT` in a region."""
    nodes, region.nodes = region.nodes, []
    with graph.reopened(region):
        for node in nodes:
            if node.op in (Op.DIVIDE, Op.SQRT) and node.dtype.kind == "f":
                node.become(Op.COPY, (_sqrt if node.op is Op.SQRT else _divide)(*node.args))
            region.nodes.append(node)
    for node in nodes:
        if node.body is not None:
            expand(graph, node.body)


def _extreme(x: Value) -> float:
    """Beyond this size or its reciprocal, an estimate or a residual could underflow."""
    info = np.finfo(x.dtype)
    return 2.0 ** (info.maxexp - 2 * info.nmant - 12)


def _divide(a: Value, b: Value) -> Value:
    """With `e = 1 − b·r`, `r·(1 + e + e²)` triples the correct digits of a reciprocal `r`."""
    scale = where(
        abs(b) > _extreme(b), 1 / _SCALE, where(abs(b) < 1 / _extreme(b), _SCALE, b.like(1))
    )
    a, b = a * scale, b * scale
    estimate = apply(Op.ESTIMATE_RECIPROCAL, b)
    e = fma(-b, estimate, 1)
    r = fma(estimate, fma(e, e, e) if b.dtype == F64 else e, estimate)
    # Where an operand or the quotient is 0 or infinite, a correction would spoil the answer.
    r = where(r.is_nan, estimate, r)
    q = fma(fma(-b, a * r, a), r, a * r)
    return where(abs(q) > 0, q, a * r)


def _sqrt(x: Value) -> Value:
    """Goldschmidt's step doubles the correct digits of `g ≈ √x` and `h ≈ 1 / (2√x)` together, and
    then Newton's `g + h·(x − g²)` doubles them again."""
    tiny = x < 1 / _extreme(x)
    scaled = x * where(tiny, _SCALE, x.like(1))
    estimate = apply(Op.ESTIMATE_RECIPROCAL_SQRT, scaled)
    g, h = scaled * estimate, estimate * 0.5
    if x.dtype == F64:
        e = fma(-g, h, 0.5)
        g, h = fma(g, e, g), fma(h, e, h)
    root = fma(fma(-g, g, scaled), h, g) * where(tiny, _SCALE**-0.5, x.like(1))
    return where(x.equals(0) | x.equals(np.inf), x, root)
