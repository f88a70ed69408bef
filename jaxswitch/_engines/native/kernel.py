"""A program for one path, as a kernel that runs many in its vector lanes.

The kernel goes round four stages: give each free lane the next path, run what precedes the
program's main loop, run that loop until enough lanes have finished, and write those lanes' results.
It keeps its state in scratch memory and returns now and then, so that it can be interrupted.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import subjaxprs

from . import emit, llvm, lookups
from . import rules as rules  # It fills the translator's table.
from .graph import Graph, Region, Unsupported, cost, prune
from .lanes import Lanes
from .main_loop import MainLoop
from .memory import FIRST_LANE, Buffer, Memory, argument, counting, each_lane, lane_numbers
from .scalars import Value, count_lanes
from .schedule import weave
from .tensors import TINY, Tensor, dtype_of, in_memory, scalar
from .translate import Scope

# The queue and the thread's status come before the program's own arrays.
_FIRST_ARRAY = 2


class Source(NamedTuple):
    """A kernel that is ready to compile. Costs are rough counts of operations."""

    text: str
    width: int
    scratch_bytes: int
    size: int
    step_cost: int  # Of one pass through the main loop.
    round_cost: int  # Of the other stages.


def build(closed: Any, own: Sequence[bool], width: int, numbered: bool = False) -> Source:
    """The kernel for a jaxpr.

    Its arguments come from arrays, with a row for each path where `own` says so, and each of its
    results is a row of an array. If it is `numbered`, it takes the path's number before the rest.
    """
    try:
        return _build(Graph(width, Value), closed, own, numbered)
    except RecursionError as error:
        raise Unsupported("a program that is nested so deeply") from error


def _build(graph: Graph, closed: Any, own: Sequence[bool], numbered: bool) -> Source:
    lanes, eqns, step = Lanes(graph), closed.jaxpr.eqns, Region()
    main = _main_loop(eqns)
    with graph.loop(weight=1) as round_:
        path, occupied, fresh = lanes.refill()
        # Lanes that keep their path compute its start again, which costs no more than not to.
        with graph.under(occupied):
            args = [scalar(lanes.number(path).to(dtype_of(x))) for x in closed.in_avals[:numbered]]
            for i, (aval, each) in enumerate(zip(closed.in_avals[numbered:], own, strict=True)):
                array = argument(graph, _FIRST_ARRAY + i, dtype_of(aval))
                start = path * math.prod(aval.shape) if each else None
                args.append(in_memory(array, aval.shape, start))
            scope, finished = Scope(graph, closed, args), occupied
            scope.run(eqns[:main])
            for eqn in eqns[main : main + 1]:
                loop = MainLoop(lanes, eqn.params, scope.read(eqn.invars), fresh)
                results, running, step = loop.run()
                scope.values.update(zip(eqn.outvars, results, strict=True))
                finished = occupied & ~running
        with graph.under(finished):
            scope.run(eqns[main + 1 :])
            _write(path, scope.read(closed.jaxpr.outvars), _FIRST_ARRAY + len(own))
        lanes.release(occupied, finished)
    prune(graph)
    lookups.share(graph)
    prune(graph)
    weave(graph.entry, 8 * graph.width / llvm.processor().vector_bits)
    costs = [1 + min(int(cost(region)), 2**40) for region in (step, round_)]
    lanes.set_costs(*costs)
    text = emit.module(graph, llvm.processor().x86)
    return Source(text, graph.width, graph.scratch_bytes, text.count("\n"), *costs)


def _main_loop(eqns: Sequence) -> int:
    """Any loop would give the right results. The largest is the one that paths spend time in."""

    def size(jaxpr: Any) -> int:
        return len(jaxpr.eqns) + sum(map(size, subjaxprs(jaxpr)))

    loops = {
        i: size(eqn.params["body_jaxpr"].jaxpr)
        for i, eqn in enumerate(eqns)
        if eqn.primitive.name == "while" and not eqn.params["cond_jaxpr"].out_avals[0].shape
    }
    return max(loops, key=loops.__getitem__, default=len(eqns))


def _write(path: Value, results: list[Tensor], position: int) -> None:
    """Copy the results of the lanes at work into their paths' rows."""
    graph = path.graph
    first = graph.pure(FIRST_LANE, [path], path.dtype, varying=False)
    outputs = [(argument(graph, position + i, x.dtype), x) for i, x in enumerate(results)]
    numbers = [(array, x) for array, x in outputs if x.size == 1]
    values = [graph.spread(*x.entries()) for _, x in numbers]
    # Short paths tend to end together, and then their numbers lie side by side.
    in_place = (path - lane_numbers(graph).to(path.dtype)).equals(first)
    together = count_lanes(graph.mask & in_place).equals(graph.width)
    with graph.when(together):
        for (array, _), value in zip(numbers, values, strict=True):
            array.write(first, value)
    for mask, some in (
        (graph.mask & ~together, numbers),
        (graph.mask, [(array, x) for array, x in outputs if x.size != 1]),
    ):
        if some:
            _write_by_lane(mask, path, some)


def _write_by_lane(mask: Value, path: Value, outputs: list[tuple[Memory, Tensor]]) -> None:
    graph, results = path.graph, [x for _, x in outputs]
    values = [value for x in results if x.size <= TINY for value in x.entries()]
    buffers = {x: x.copy_to(Buffer(graph, x.size, x.dtype)) for x in results if x.size > TINY}
    with each_lane(mask, [path, *values]) as (lane, (path, *values)):
        supply = iter(values)
        for array, x in outputs:
            start = path * x.size
            if x not in buffers:
                for k in range(x.size):
                    array.write(start + k, next(supply))
                continue
            with counting(graph, x.size) as k:
                value = buffers[x].memory.read(k * graph.width + lane)
                array.write(start + k.to(start.dtype), value)
