"""Rewrites of the graph for a GPU."""

import itertools

from ..compiler.graph import Graph, Node, Region, all_nodes
from ..compiler.opcodes import UNFUSED, Op
from ..compiler.passes import fused_operands, fusible_products


def order_exits(body: Region) -> None:
    """Order a loop's exits by how little each needs computed, so that a dropped step is cheap.

    An exit passes only pure values and other exits, so it changes nothing but the work done.
    """
    runs = itertools.groupby(body.nodes, lambda x: x.pure or x.op is Op.BREAK_UNLESS)
    body.nodes = [x for movable, run in runs for x in (_exits_first([*run]) if movable else run)]


def _exits_first(nodes: list[Node]) -> list[Node]:
    needs: dict[Node, int] = {}  # Bit i is set if the node needs nodes[i], or is it.
    for i, node in enumerate(nodes):
        needs[node] = 1 << i
        for x in node.args:
            needs[node] |= needs.get(x, 0)
    exits, order, done = [x for x in nodes if x.op is Op.BREAK_UNLESS], [], 0
    while exits:
        exits.remove(cheapest := min(exits, key=lambda x: (needs[x] & ~done).bit_count()))
        order += _marked(nodes, needs[cheapest] & ~done)
        done |= needs[cheapest]
    return order + _marked(nodes, ~done)


def _marked(nodes: list[Node], bits: int) -> list[Node]:
    return [x for i, x in enumerate(nodes) if bits >> i & 1]


def contract(graph: Graph, region: Region) -> None:
    """Fuse the products and sums that a CPU would fuse, and forbid the rest.

    Left to themselves, LLVM and NVIDIA's assembler also fuse a product that has several readers.
    """
    fused = fusible_products(all_nodes(region.nodes))

    def rewrite(region: Region) -> None:
        nodes, region.nodes = region.nodes, []

        def negated(x: Node) -> Node:
            return graph.inserted(region, Op.NEGATE, [x], x.dtype)

        for node in nodes:
            if node in fused:
                node.become(Op.FMA, *fused_operands(node, fused[node], lambda x: x, negated))
            elif node.op in (Op.ADD, Op.SUBTRACT, Op.MULTIPLY):
                node.attribute = UNFUSED
            elif node.body is not None:
                rewrite(node.body)
            region.nodes.append(node)

    rewrite(region)
