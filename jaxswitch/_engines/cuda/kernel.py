"""A program for one path, as a kernel that runs one in each thread.

A warp repeats a *round* of four stages: give each free thread the next path, run what precedes the
program's main loop, run that loop until enough threads have finished, and write those threads'
results. Before it, a setup kernel of one thread does the work that all paths share.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.graph import BOOL, F64, I32, I64, U32, Graph, Region, Traits, Unsupported, cost
from ..compiler.memory import Memory, Variable, argument
from ..compiler.opcodes import Op
from ..compiler.passes import eliminate_dead_code
from ..compiler.program import Program, WhileLoop
from ..compiler.tensors import TINY, Tensor, flat, indices
from ..compiler.translate import Scope
from ..compiler.values import Value
from . import division, passes, ptx, registers, uniform
from .main_loop import MainLoop
from .work_queue import WARP, WorkQueue

# With more working memory for a path, too few threads would fit in the workspace to use the card.
MAX_PATH_BYTES = 2**20
# A kernel's parameters may take 4,096 bytes, and five of them are our own.
_MAX_ARRAYS = 4096 // 8 - 5
# A larger graph has only the full step, since a second copy would double the assembler's seconds.
_MAX_NODES_WITH_ORDINARY_STEPS = 20_000
# Up to this size, division is written out. That takes some 20 operations for each.
_MAX_NODES_WITH_EXPANDED_DIVISION = 5000
# A thread runs about this many operations between two looks at the mailbox, which is some 20 ms on
# a full card. A look crosses the PCIe bus.
_POLL_COST = 2**22


class Source(NamedTuple):
    """A pair of kernels in LLVM IR. Costs are rough counts of operations.

    The setup kernel takes the launch's settings and the program's inputs, and writes the counters
    and the uniform values. The main kernel takes all those, and then the counters again, the
    workspace and the program's outputs.
    """

    setup: str
    main: str
    scratch_bytes: int  # For each warp.
    uniform_bytes: int
    size: int  # In operations.
    step_cost: int  # Of one pass through the main loop.
    width: int = WARP


def build(program: Program, poll_cost: int = _POLL_COST) -> Source:
    """The kernels that run a program, and look at the mailbox after each `poll_cost` operations.
    It raises `Unsupported` if there are none."""
    if len(program.per_path) + len(program.closed.out_avals) > _MAX_ARRAYS:
        raise Unsupported(f"a model of over {_MAX_ARRAYS} arrays on a GPU")
    try:
        return _build(program, poll_cost, with_ordinary_steps=True)
    except Unsupported:
        return _build(program, poll_cost, with_ordinary_steps=False)


def _build(program: Program, poll_cost: int, with_ordinary_steps: bool) -> Source:
    # A float64 run keeps even its float32 draws correctly rounded, and so equal to a CPU's.
    is_single = all(x.dtype != F64 for x in program.closed.out_avals)
    graph = Graph(Traits("cuda", WARP, widens=False, approximates=is_single, flushes=False), Value)
    with graph.when(graph.constant(True, BOOL), 1) as main:
        queue, loop = _rounds(graph, program, with_ordinary_steps)
    graph.entry.nodes.pop()
    if loop and loop.ordinary and graph.size > _MAX_NODES_WITH_ORDINARY_STEPS:
        raise Unsupported("two copies of so large a step")
    if graph.scratch_bytes > MAX_PATH_BYTES * WARP:
        size = graph.scratch_bytes // WARP
        raise Unsupported(f"a path that needs {size:,} bytes of working memory on a GPU")

    eliminate_dead_code(main)
    step_cost = cost(loop.full if loop else Region())
    queue.poll_interval.attribute = max(poll_cost // (step_cost if loop else cost(main)), 1)
    if loop:  # A refill pays once idle threads have wasted about half of what it costs.
        loop.idle_allowance.attribute = min(cost(main) * WARP // (2 * step_cost), 2**30)
    size = graph.size - (len(loop.ordinary[1].nodes) if loop and loop.ordinary else 0)
    _optimise(graph, main, queue, loop)
    limit = registers.limit(loop.variables, step_cost) if loop else None

    n, count = len(program.per_path), len(program.closed.out_avals)
    inputs, counters = [f"array{i}" for i in range(n + 1)], f"array{n + 1}"
    written = [counters, "workspace", *(f"array{n + 2 + i}" for i in range(count))]
    return Source(
        ptx.module(graph, graph.entry, [*inputs, counters, "uniform"]),
        ptx.module(graph, main, [*inputs, "aliased", "uniform", *written], limit),
        graph.scratch_bytes,
        graph.uniform_bytes,
        size,
        step_cost,
    )


def _rounds(
    graph: Graph, program: Program, with_ordinary_steps: bool
) -> tuple[WorkQueue, MainLoop | None]:
    """A thread's work. The graph's arguments are the settings, inputs, counters and outputs."""
    graph.lane, n, loop = graph.effect(Op.LANE, [], I32), len(program.per_path), None
    queue = WorkQueue(graph, argument(graph, 0, U32), argument(graph, n + 1, U32))
    running = Variable(graph.constant(False, BOOL))

    def array(position: int, dtype: np.dtype) -> Memory:
        return argument(graph, 1 + position, dtype)

    def arguments() -> list[Tensor]:
        number = (queue.first + queue.row.get()).to(I64)
        return program.arguments(array, number, number)

    before, main, after = program.parts()
    with graph.loop(weight=1):
        fresh = queue.refill()
        # Threads that keep their path compute its start again, which costs no more than not to.
        scope = Scope(graph, program.closed, arguments())
        scope.run(before)
        if main is not None:
            loop = MainLoop(queue, WhileLoop.of(scope, main), fresh, running)
            loop.run(with_ordinary_steps)
        with graph.when(finished := queue.occupied.get() & ~running.get(), 1):
            if main is not None and loop is not None:
                scope.values.update(zip(main.outvars, (x.get() for x in loop.carried), strict=True))
                # Found again, so that their addresses are not held through the loop.
                scope.values.update(zip(scope.jaxpr.invars, arguments(), strict=True))
            scope.run(after)
            row = queue.row.get().to(I64)
            for i, result in enumerate(scope.read(scope.jaxpr.outvars)):
                _write(argument(graph, n + 2 + i, result.dtype), row, result)
        # A round counts as a step, so that paths that take none still see the mailbox.
        queue.steps_to_poll.set(queue.steps_to_poll.get() - 1)
        queue.release(finished)
    return queue, loop


def _write(output: Memory, row: Value, result: Tensor) -> None:
    """Copy a result into its row. The position is a 64-bit number, as outputs can pass 2³¹."""
    for index in indices(row.graph, result.shape, TINY):
        output.write(
            row * result.size + flat(row.graph, index, result.shape).to(I64), result.at(index)
        )


def _optimise(graph: Graph, main: Region, queue: WorkQueue, loop: MainLoop | None) -> None:
    registers.drop_unread_variables(main)
    if graph.size <= _MAX_NODES_WITH_EXPANDED_DIVISION:
        division.expand(graph, main)
    if loop and loop.ordinary:
        addresses = [x.address for x in (*queue.variables, *loop.variables)]
        registers.demote_to_shared_memory(graph, main, addresses, loop.ordinary[1], loop.full)
    eliminate_dead_code(main)
    uniform.separate(graph, main)
    if loop and loop.ordinary:
        registers.hoist_within_budget(*loop.ordinary)
        passes.order_exits(loop.ordinary[1])
    for region in (graph.entry, main):
        eliminate_dead_code(region)
        passes.contract(graph, region)
        registers.order_by_demand(region)
