"""Which path each lane of a kernel holds."""

from .graph import BOOL, I32, I64, Graph
from .memory import Variable, argument, each_lane, lane_numbers, scratch
from .scalars import Value, count_lanes, minimum

# The entries of the queue that all threads share. A thread takes GRAIN paths off it at a time, and
# the program sees FIRST as the number of path 0.
NEXT, TOTAL, GRAIN, FIRST = range(4)
# The entries of a thread's own status. BUDGET is the operations that one call may run.
BUDGET, FINISHED, OCCUPIED = range(3)


class Lanes:
    """The kernel's side of the queue."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self._at = graph, [graph.constant(i, I32) for i in range(4)]
        self._queue, self._status = argument(graph, 0, I64), argument(graph, 1, I64)
        self._paths, self._occupied = (scratch(graph, graph.width, kind) for kind in (I64, BOOL))
        self._claimed = scratch(graph, 2, I64)  # This thread's next path, and the end of its share.
        self.budget = Variable(self._status.read(self._at[BUDGET]))
        self.step_cost, self.round_cost = (graph.effect("", [], I64) for _ in range(2))

    def set_costs(self, step: int, round_: int) -> None:
        """They are known only once the rest of the kernel is built."""
        self.step_cost.text, self.round_cost.text = f"add i64 0, {step}", f"add i64 0, {round_}"

    def number(self, path: Value) -> Value:
        return path + self._setting(FIRST)

    def has_more(self) -> Value:
        return self._claimed.read(self._at[0]) < self._setting(TOTAL)

    def refill(self) -> tuple[Value, Value, Value]:
        """Each lane's path, whether it has one, and whether that is new. If no lane has one, the
        kernel returns. An empty lane keeps the number of some path, so that it can read a row."""
        graph, zero, total, grain = self.graph, self._at[0], *map(self._setting, (TOTAL, GRAIN))
        before = self._occupied.read_lanes(zero)
        start, end = (Variable(self._claimed.read(at)) for at in self._at[:2])
        enough = minimum(end.get(), total) - start.get() >= graph.width
        with graph.when(whole := enough & count_lanes(before).equals(0)):
            self._paths.write(zero, start.get() + lane_numbers(graph).to(I64))
            self._occupied.write(zero, ~before)
            start.set(start.get() + graph.width)
        with each_lane(~before & ~whole) as (lane, _):
            with graph.when((start.get() >= end.get()) & (start.get() < total)):
                take = "atomicrmw add ptr {0}, i64 {1} monotonic"
                start.set(first := graph.effect(take, [self._queue.address, grain], I64))
                end.set(first + grain)
                self._claimed.write(self._at[1], first + grain)
            graph.break_unless((path := start.get()) < total)
            self._paths.write(lane, path)
            self._occupied.write(lane, graph.constant(True, BOOL))
            start.set(path + 1)
        self._claimed.write(zero, start.get())
        occupied = self._occupied.read_lanes(zero)
        self._status.write(self._at[OCCUPIED], count_lanes(occupied))
        graph.break_unless(count_lanes(occupied) > 0)
        return self._paths.read_lanes(zero), occupied, occupied & ~before

    def release(self, occupied: Value, finished: Value) -> None:
        """Free the finished lanes. If its budget is spent, the kernel returns."""
        self._occupied.write(self._at[0], occupied & ~finished)
        done = self._status.read(self._at[FINISHED]) + count_lanes(finished)
        self._status.write(self._at[FINISHED], done)
        self.budget.set(left := self.budget.get() - self.round_cost)
        self.graph.break_unless(left > 0)

    def _setting(self, position: int) -> Value:
        return self._queue.read(self._at[position], changes=False)
