"""The order of a kernel's operations.

A step is a few long chains, such as a cipher, a logarithm and a square root, in which each
operation waits for the last. A processor looks only a little way ahead for other work, so the
chains are woven together here.
"""

import bisect
import collections
import itertools

from .graph import BREAK_UNLESS, Node, Region

# How many operations compete for each place. More would leave too many values out of registers.
_CHOICES = 12
# About how many cycles a result takes, and how many each register's worth holds up other work.
_DIVISION, _FLOAT, _INTEGER = (36, 0.5), (7, 0.3), (2, 0.3)
# A value that fills this many registers keeps the processor busy by itself.
_WIDE = 4


def weave(region: Region, registers_per_byte: float) -> None:
    """Reorder each run of operations between two branches."""
    runs = itertools.groupby(region.nodes, lambda x: x.body is not None or x.text == BREAK_UNLESS)
    region.nodes = [
        node
        for branches, run in runs
        for node in (run if branches else _woven(list(run), registers_per_byte))
    ]
    for node in region.nodes:
        if node.body is not None:
            weave(node.body, registers_per_byte)


def _woven(nodes: list[Node], registers_per_byte: float) -> list[Node]:
    """Take the first operation whose arguments have arrived, or else the one that waits least."""
    place, users = {x: i for i, x in enumerate(nodes)}, collections.defaultdict(list)
    missing, arrival, last_effect = [0] * len(nodes), [0.0] * len(nodes), []
    for i, node in enumerate(nodes):
        for earlier in [place[x] for x in node.args if x in place] + last_effect * (not node.pure):
            users[earlier].append(i)
            missing[i] += 1
        last_effect = last_effect if node.pure else [i]

    ready, order, clock = [i for i, count in enumerate(missing) if not count], [], 0.0
    while ready:
        clock, i = min((max(arrival[i], clock), i) for i in ready[:_CHOICES])
        ready.remove(i)
        order.append(nodes[i])
        latency, busy = _cycles(nodes[i], registers_per_byte)
        for user in users[i]:
            arrival[user], missing[user] = max(arrival[user], clock + latency), missing[user] - 1
            if not missing[user]:
                bisect.insort(ready, user)
        clock += busy
    return order


def _cycles(node: Node, registers_per_byte: float) -> tuple[float, float]:
    if not node.varying or node.text.startswith(("load", "store", "bitcast")):
        return 0, 0
    size = registers_per_byte * max(getattr(x.dtype, "itemsize", 8) for x in (node, *node.args))
    if node.text.startswith("fdiv") or "sqrt" in node.text:
        return _DIVISION[0], _DIVISION[1] * size
    latency, busy = _FLOAT if getattr(node.dtype, "kind", "") == "f" else _INTEGER
    return latency * (size < _WIDE), busy * size
