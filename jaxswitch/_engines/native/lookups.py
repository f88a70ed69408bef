"""Look-ups in a table, made once where all lanes want the same row.

A model reads its covariates by the time, and on a fixed mesh the lanes often share that. A gather
costs as much as a load for each lane. So a loop first asks whether its lanes agree, and if they do,
it works out all that follows from the time alone as single numbers.
"""

import collections
from collections.abc import Iterator, Sequence
from typing import Any

from .graph import LOOP, MAX_NODES, Graph, Node, Region, walk
from .memory import FIRST_LANE, GATHER, LOAD, STORE
from .scalars import Value, count_lanes

_FUSED = "call {t} @llvm.fmuladd.{s}({t} {0}, {t} {1}, {t} {2})"


def share(graph: Graph) -> None:
    """Rewrite each loop of a pruned graph, as long as the kernel has room."""
    unlike: set[Node] = set()  # The values that can differ by lane.
    for x in walk(graph.entry.nodes):
        if x.varying and not (x.pure and x.args and unlike.isdisjoint(x.args)):
            unlike.add(x)
    for body in [x.body for x in walk(graph.entry.nodes) if x.text == LOOP and x.body]:
        for root, followers in _followers(body, unlike).items():
            fits = graph.size + 16 * len(followers) < MAX_NODES
            if fits and any(x.text == GATHER for x in followers):
                _fork(body, root, followers)


def _followers(body: Region, unlike: set[Node]) -> dict[Any, list[Node]]:
    """For each variable that a loop reads, the values that differ by lane only if it does."""
    roots, followers = {}, {}
    for node in body.nodes:
        if node.varying and node.text == LOAD:
            roots[node], followers[node] = node, []
        elif node.varying and node.pure:
            found = {roots.get(x) for x in node.args if x.region is body or x in unlike}
            if len(found) == 1 and (root := found.pop()) is not None:
                roots[node] = root
                followers[root].append(node)
    return followers


def _fork(body: Region, root: Value, followers: list[Node]) -> None:
    """Compute the `followers` just after their `root`, for one lane or for all."""
    graph, inside, place = root.graph, set(followers), body.nodes.index(root) + 1
    rest = [x for x in body.nodes[place:] if x not in inside]
    needed = {x for node in walk(graph.entry.nodes) if node not in inside for x in node.args}
    results = {x: graph.alloca(x.dtype, True) for x in followers if x in needed}
    uses = collections.Counter([*results, *(x for node in followers for x in node.args)])
    products = {x for x in followers if x.text.startswith("fmul contract") and uses[x] == 1}
    del body.nodes[place:]
    with graph.reopened(body):
        bits = root.bits if root.is_float else root
        agree = count_lanes(bits.equals(_first_lane(bits))).equals(graph.width)
        for flag, varying in ((agree, False), (~agree, True)):
            with graph.when(flag, weight=0.5):
                for x, copy in _copied(followers, products, varying):
                    if x in results:
                        graph.effect(STORE, [results[x], graph.spread(copy)])
    for x, address in results.items():
        x.text, x.args, x.pure = LOAD, (address,), False
    body.nodes += [*results, *rest]


def _copied(nodes: list[Node], products: set[Node], varying: bool) -> Iterator[tuple[Node, Value]]:
    """A path's numbers must not depend on its neighbours, so both copies must round alike. They
    fuse these `products` with their sums, and leave LLVM no choice about the rest."""
    copies: dict[Node, Value] = {}

    def copy(x: Any) -> Value:
        return copies[x] if x in copies else x if varying else _first_lane(x)

    def made(text: str, args: Sequence[Value], like: Node) -> Value:
        node = like.graph.effect(text, args, like.dtype, varying)
        node.pure = True
        return node

    for node in nodes:
        text, args = node.text.replace(" contract", ""), [*map(copy, node.args)]
        sides = [i for i, x in enumerate(node.args) if x in products]
        if sides and node.text.startswith(("fadd contract", "fsub contract")):
            side = sides[0]
            text, args = _FUSED, [*map(copy, node.args[side].args), args[1 - side]]
            if node.text.startswith("fsub"):
                taken = 0 if side else 2
                args[taken] = made("fneg {t} {0}", [args[taken]], node)
        copies[node] = made(LOAD if text == GATHER and not varying else text, args, node)
        yield node, copies[node]


def _first_lane(x: Value) -> Value:
    return x.graph.effect(FIRST_LANE, [x], x.dtype) if x.varying else x
