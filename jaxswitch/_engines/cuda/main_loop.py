"""The program's main loop, arranged so that the threads of a warp seldom diverge.

A branch that one step in 200 takes is taken by some thread of a warp at one step in 7, and the
other 31 then wait for it. So the step is translated twice:

- the *ordinary step* has no rare branch. A thread that needs one drops the step, and waits;
- the *full step* has them all, and the waiting threads take it together.

The warp takes ordinary steps until the waiting has cost about as much as a full step does, which
is the break-even rule of the ski-rental problem. Threads that save at the same times thus save
together. Which of the two computes a given step depends on that path alone, and so do its results.
"""

from ..compiler.graph import BOOL, I32, U32, Region
from ..compiler.memory import Variable
from ..compiler.opcodes import Op
from ..compiler.program import WhileLoop
from ..compiler.rules.control import Carried, advance, detached
from ..compiler.values import Value, where
from .work_queue import WARP, WorkQueue, ballot, count_ones

# In ordinary steps: the one that is dropped, the step again, and a branch of about the same cost.
# A loop that records to memory has dearer branches: on an H100, 8 in place of 3 saves it 14%.
_FULL_STEP_COST, _RECORDING_STEP_COST = 3, 8
# A run of ordinary steps ends by this length, so that the warp can see to its mailbox.
_LONGEST_RUN = 1024


class MainLoop:
    """A `while` that starts anew in the `fresh` threads, and goes on in the others.

    Attributes:
        idle_allowance: How many steps of idle threads are worth a refill. It is set once the costs
            are known.
        ordinary: The region around the loop of ordinary steps, and that loop's body.
        full: The full step's region.
    """

    def __init__(self, queue: WorkQueue, loop: WhileLoop, fresh: Value, running: Variable) -> None:
        self.queue, self.loop, self.graph, self.running = queue, loop, queue.graph, running
        self.idle_allowance = self.graph.effect(Op.PLACEHOLDER, [], I32)
        self.ordinary: tuple[Region, Region] | None = None
        self.full = Region()
        with self.graph.when(fresh, 1):
            self.carried = list(map(Carried, loop.first, loop.in_memory))
            running.set(loop.continues([x.get() for x in self.carried]))

    @property
    def variables(self) -> list[Variable]:
        """What the loop carries outside memory."""
        return [x for array in self.carried for x in array.variables]

    def run(self, with_ordinary_steps: bool) -> None:
        """Step until all threads have finished, a refill pays, or the mailbox is to be read."""
        graph, queue, allowance = self.graph, self.queue, self.queue.idle_allowance
        allowance.set(self.idle_allowance)
        with graph.loop(weight=0):
            at_work = count_ones(ballot(running := self.running.get()))
            enough = (allowance.get() < 0) | (queue.steps_to_poll.get() <= 0)
            graph.break_unless((at_work > 0) & ballot(enough).equals(0))
            threads = where(queue.has_more.get(), WARP, at_work)  # That could be stepping.
            waits, steps = Variable(running), Variable(graph.constant(1, I32))
            if with_ordinary_steps:
                with graph.when(running, 1) as outer:
                    self.ordinary = outer, self._ordinary_steps(threads, waits, steps)
            graph.effect(Op.RECONVERGE, [])
            idle = count_ones(ballot(~running & queue.has_more.get()))
            allowance.set(allowance.get() - steps.get() * idle)
            queue.steps_to_poll.set(queue.steps_to_poll.get() - steps.get())
            with graph.when(waits.get(), 1) as self.full:
                olds = [x.get() for x in self.carried]
                advance(self.carried, self.loop.step(olds), olds, None)
            with graph.when(running, 1):
                self.running.set(self.loop.continues([x.get() for x in self.carried]))

    def _ordinary_steps(self, threads: Value, waits: Variable, steps: Variable) -> Region:
        """Step until this thread `waits` for a full step, or too many of the `threads` have."""
        graph, befores = self.graph, [x.get() for x in self.carried]
        records = any(self.loop.in_memory)
        allowance = Variable(threads * (_RECORDING_STEP_COST if records else _FULL_STEP_COST))
        with graph.loop(weight=1) as body:
            olds = [x.get() for x in self.carried]
            graph.fast_path = body
            news = detached(self.loop.step(olds), olds, self.loop.in_memory)
            graph.fast_path = None
            for carried, before, old, new in zip(self.carried, befores, olds, news, strict=True):
                carried.set(new, None, old)
                if carried.buffer is None:
                    _read_once(before.entries(), old.entries(), new.entries())
            nows = [x.get() if x.buffer else new for x, new in zip(self.carried, news, strict=True)]
            waiting = threads - count_ones(graph.effect(Op.ACTIVE_LANES, [], U32))
            allowance.set(left := allowance.get() - waiting)
            steps.set(count := steps.get() + 1)
            waits.set(graph.constant(False, BOOL))
            graph.break_unless((left > 0) & (count < _LONGEST_RUN) & self.loop.continues(nows))
            waits.set(graph.constant(True, BOOL))
        return body


def _read_once(befores: list[Value], olds: list[Value], news: list[Value]) -> None:
    """What a step leaves as it was is read before the loop, which makes it a loop invariant."""
    for before, old, new in zip(befores, olds, news, strict=True):
        if new is old:
            old.become(Op.COPY, before)
