"""The operations of the graph.

A *lane* is one of the `Graph.width` paths that execute an instruction together: an entry of a
vector register on a CPU, or a thread of a warp on a GPU. An operation's arguments have one type
unless its comment says otherwise, and that type decides between a float, a signed and an unsigned
instruction.
"""

import enum
from enum import auto


class Op(enum.Enum):
    """What a node does. Where it needs more than its arguments, that is its `attribute`."""

    CONSTANT = auto()
    SYMBOLIC_ZERO = auto()  # A constant 0 whose product with anything, even ∞ or NaN, is 0.
    PLACEHOLDER = auto()  # An integer whose value, the attribute, is set once the graph is built.
    COPY = auto()

    # A target may fuse a float product into a sum, unless the attribute is `UNFUSED`.
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()  # Integers round towards 0.
    REMAINDER = auto()  # Of integers.
    NEGATE = auto()
    FMA = auto()  # a·b + c, rounded once.
    MULTIPLY_ADD = auto()  # The same, but rounded twice where the processor has no FMA.
    ABS = auto()
    COPYSIGN = auto()
    MAXIMUM = auto()  # IEEE 754-2019's, which passes NaN on and puts −0 below +0.
    MINIMUM = auto()
    SQRT = auto()
    FLOOR = auto()
    CEIL = auto()
    ROUND = auto()  # Ties go away from 0.
    ROUND_EVEN = auto()

    # In float32, to 2 units in the last place, where `Traits.approximates` is set.
    APPROXIMATE_DIVIDE = auto()
    APPROXIMATE_SQRT = auto()
    APPROXIMATE_EXP2 = auto()
    APPROXIMATE_LOG2 = auto()  # Between ½ and 2, to 2⁻²².
    # To about 20 bits in float64 and 22 in float32, with a subnormal argument taken for 0.
    ESTIMATE_RECIPROCAL = auto()
    ESTIMATE_RECIPROCAL_SQRT = auto()

    AND = auto()
    OR = auto()
    XOR = auto()
    SHIFT_LEFT = auto()
    SHIFT_RIGHT = auto()
    COUNT_ONES = auto()
    TRAILING_ZEROS = auto()  # Of a number that is not 0.

    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    SELECT = auto()  # (flag, the value if it is set, the value if not)
    CONVERT = auto()  # The same number in the node's type, which must be able to hold it.
    BITCAST = auto()

    LANE = auto()  # The lane's own number.
    BALLOT = auto()  # An integer whose bit i is lane i's flag. Every lane must execute it.
    ACTIVE_LANES = auto()  # Likewise, which lanes happen to be executing this instruction.
    RECONVERGE = auto()  # Each lane waits until all have reached this statement.
    BROADCAST = auto()  # A vector with one number in every lane.
    FIRST_LANE = auto()  # Lane 0's value, for all lanes.

    VARIABLE = auto()  # A mutable local. Its attribute is a constant of the type that it holds.
    GET = auto()  # (variable)
    SET = auto()  # (variable, value)

    ARGUMENT = auto()  # The address of the kernel's array with this position.
    TABLE = auto()  # The address of a constant array, whose bytes are the attribute.
    SCRATCH = auto()  # The address of this byte in the working memory of a set of lanes.
    UNIFORM_SCRATCH = auto()  # Likewise, in the memory for what is the same for all paths.
    THREAD_SLOT = auto()  # The address of (offset, size), in a thread's part of on-chip memory.
    ADDRESS = auto()  # (address, index), for entries of this many bytes.
    LOAD = auto()  # (address). A vector's entries lie side by side.
    GATHER = auto()  # (a vector of addresses)
    STORE = auto()  # (address, value)
    # For memory that other threads, or the host, use at the same time.
    VOLATILE_LOAD = auto()
    VOLATILE_STORE = auto()
    ATOMIC_ADD = auto()  # (address, value). Its result is what was there before.

    WHEN = auto()  # (flag). It runs its body if the flag is set.
    LOOP = auto()  # It repeats its body until a `BREAK_UNLESS` leaves it.
    BREAK_UNLESS = auto()  # (flag). It leaves the innermost loop if the flag is not set.


UNFUSED = "unfused"
COMPARISONS = Op.LESS, Op.LESS_EQUAL, Op.EQUAL
CONTROL = Op.WHEN, Op.LOOP, Op.BREAK_UNLESS
