"""Rewrites that lower a kernel's need for registers.

A multiprocessor has 65,536 of them. So the number that a thread needs, at the kernel's worst point,
sets how many warps can hide each other's latency: 24 at 80 registers, 16 at 128, and 8 at 255.
"""

import math
from collections.abc import Iterable

from ..compiler.graph import POINTER, Graph, Node, Region, all_nodes
from ..compiler.memory import Variable
from ..compiler.opcodes import Op
from ..compiler.passes import hoist_invariants

# The most bytes of loaded values that a loop keeps in registers: 48 of a thread's 255.
_HOISTED_BYTES = 192
# A thread's part of shared memory. With more, the oldest cards could not hold 1,024 threads.
SLOT_BYTES = 64
# In 32-bit words and in operations, from what `ptxas` gives for the built-in models.
_MIDDLING_STATE, _SHORT_STEP = range(24, 65), 2000


def limit(state: Iterable[Variable], step_cost: int) -> int | None:
    """The most registers for a thread, or None to leave that to the assembler.

    The assembler passes 128 for the sake of a rare branch, such as the backstop with tangents, even
    where 128 would do with next to no spills. With a small state it stays below that by itself, and
    would spend any more that it was allowed. With a large state or step, it needs them.
    """
    words = sum(math.ceil(x.dtype.itemsize / 4) for x in state)
    return 128 if words in _MIDDLING_STATE and step_cost <= _SHORT_STEP else None


def demote_to_shared_memory(
    graph: Graph, main: Region, variables: Iterable[Node], hot: Region, lazy: Region
) -> None:
    """Move to shared memory those `variables` that the `hot` region leaves alone, while they fit.

    In the `lazy` region a load counts as pure, so that `order_by_demand` can put it off until it is
    needed. A store there lists that load among its arguments, which keeps them in order.
    """
    used, slots, offset = {x for node in all_nodes(hot.nodes) for x in node.args}, {}, 0
    for variable in sorted(variables, key=lambda x: x.attribute.dtype.itemsize < 8):  # To align.
        size = max(variable.attribute.dtype.itemsize, 4)
        if variable not in used and offset + size <= SLOT_BYTES:
            slots[variable] = graph.inserted(
                graph.entry, Op.THREAD_SLOT, [], POINTER, (offset, size)
            )
            offset += size
    loads: dict[Node, list[Node]] = {x: [] for x in slots}
    for node in all_nodes(main.nodes):
        if node.op in (Op.GET, Op.SET) and (variable := node.args[0]) in slots:
            if node.op is Op.GET:
                node.become(Op.VOLATILE_LOAD, slots[variable], pure=node.region is lazy)
                loads[variable] += [node] * node.pure
            else:
                earlier = loads[variable] if node.region is lazy else []
                node.become(Op.VOLATILE_STORE, slots[variable], node.args[1], *earlier, pure=False)


def drop_unread_variables(region: Region) -> None:
    """A branch sets a variable for all that it is given, but reads only those that it changed. The
    others would count as needed there."""
    read = {x.args[0] for x in all_nodes(region.nodes) if x.op is Op.GET}
    for each in (region, *(x.body for x in all_nodes(region.nodes) if x.body)):
        each.nodes = [x for x in each.nodes if x.op is not Op.SET or x.args[0] in read]


def hoist_within_budget(outer: Region, body: Region) -> None:
    """Move a loop's invariants before it. Once the budget is spent, loads stay in the loop."""
    spent = 0

    def allowed(node: Node) -> bool:
        nonlocal spent
        spent += node.dtype.itemsize * (node.op is Op.LOAD)
        return node.op is not Op.LOAD or spent <= _HOISTED_BYTES

    place = [x.body for x in outer.nodes].index(body)
    outer.nodes[place:place] = hoist_invariants(body, outer, allowed)


def order_by_demand(region: Region) -> None:
    """Compute each pure value just before it is first needed, depth first.

    The translation works on an array at a time, so with n tangents it holds n of every intermediate
    value. In this order, one tangent is finished before the next is begun.
    """
    waiting, order = {x: None for x in region.nodes if x.pure}, []

    def place(root: Node) -> None:
        needs = [x for node in all_nodes([root]) for x in node.args]
        stack = [(root, iter(needs))]
        while stack:
            if (x := next((x for x in stack[-1][1] if x in waiting), None)) is None:
                order.append(stack.pop()[0])
            else:
                del waiting[x]
                stack.append((x, iter(x.args)))

    for node in region.nodes:
        if not node.pure:
            place(node)
        if node.body is not None:
            order_by_demand(node.body)
    region.nodes = order
