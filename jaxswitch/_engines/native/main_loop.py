"""The loop whose lanes are refilled.

Most of what it carries changes only in rare branches. So the steps run in an inner loop that ends
when such a branch is taken. Whatever depends on those values alone is computed outside that loop,
and so is the question of which lanes are still at work.
"""

from typing import Any

from .graph import I64, Node, Region
from .lanes import Lanes
from .memory import Buffer, Variable
from .rules.control import at_hand, detached, goes_on, store, written_in_place
from .scalars import Value, count_lanes, in_any_lane, maximum, minimum, where
from .tensors import SMALL, Tensor, in_buffer, of_values
from .translate import translate


class MainLoop:
    """A `while` that starts anew in the `fresh` lanes, and goes on in the others."""

    def __init__(
        self, lanes: Lanes, params: dict[str, Any], args: list[Tensor], fresh: Value
    ) -> None:
        self.lanes, self.graph = lanes, lanes.graph
        self.cond, self.body = params["cond_jaxpr"], params["body_jaxpr"]
        first, both = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        self.cond_consts, self.body_consts = at_hand(args[:first]), at_hand(args[first:both])
        self.shapes = [x.shape for x in args[both:]]
        in_place = written_in_place(self.body, both - first, len(self.shapes))
        self.large = [a or x.size > SMALL for a, x in zip(in_place, args[both:], strict=True)]
        with self.graph.under(fresh):
            self.buffers = [x.copy_to(Buffer(self.graph, x.size, x.dtype)) for x in args[both:]]

    def run(self) -> tuple[list[Tensor], Value, Region]:
        """What the loop carries when it is left, the lanes that are still in it, and its body."""
        graph, lanes, budget = self.graph, self.lanes, self.lanes.budget
        # A refill pays once idle lanes have wasted about half of what it costs.
        patience = Variable(lanes.round_cost * graph.width // (lanes.step_cost * 2), varying=False)
        has_more = lanes.has_more()
        with graph.loop(weight=0) as outer:
            olds = self._carried()
            running = graph.mask & self._wanted(olds)
            graph.break_unless(in_any_lane(running) & (patience.get() >= 0) & (budget.get() > 0))
            idle, allowed = where(has_more, graph.width - count_lanes(running), 0), budget.get()
            until_refill = patience.get() * lanes.step_cost // maximum(idle, 1)
            allowed = where(idle > 0, minimum(allowed, until_refill), allowed)
            with graph.under(running):
                steps, body = self._steps(outer, olds, allowed)
            patience.set(patience.get() - steps * idle)
            budget.set(budget.get() - steps * lanes.step_cost)
        results = self._carried()
        return results, self._wanted(results), body

    def _carried(self) -> list[Tensor]:
        stored = map(in_buffer, self.buffers, self.shapes)
        return [
            x if large else _like(x, x.entries())
            for x, large in zip(stored, self.large, strict=True)
        ]

    def _wanted(self, carried: list[Tensor]) -> Value:
        return goes_on(self.graph, self.cond, [*self.cond_consts, *carried])[0]

    def _steps(self, outer: Region, olds: list[Tensor], allowed: Value) -> tuple[Value, Region]:
        """Take one step, and more while nothing rare happens and their cost is `allowed`.

        Lanes that are not at work step too. Their values are dropped afterwards.
        """
        graph, small = self.graph, [i for i, large in enumerate(self.large) if not large]
        variables = {x: Variable(x) for i in small for x in olds[i].entries()}
        count = Variable(graph.constant(0, I64), varying=False)
        with graph.loop(weight=1) as body:
            nows = list(map(in_buffer, self.buffers, self.shapes))
            for i in small:
                nows[i] = _like(olds[i], [variables[x].get() for x in olds[i].entries()])
            wanted = self._wanted(nows)
            news = translate(graph, self.body, [*self.body_consts, *nows])
            news = detached(news, nows, self.large)
            for i in (i for i, large in enumerate(self.large) if large):
                store(self.buffers[i], news[i], nows[i])

            count.set(steps := count.get() + 1)
            again = steps * self.lanes.step_cost <= allowed
            for i in small:
                entries = (x[i].entries() for x in (olds, nows, news))
                for old, now, new in zip(*entries, strict=True):
                    branches = _branches_between(now, new)
                    if branches is None:
                        variables[old].set(new)
                        continue
                    now.text, now.args, now.pure = "bitcast {t} {0} to {t}", (old,), True
                    for taken in branches:
                        again &= ~taken
            _hoist(body, outer)
            graph.break_unless(again & (wanted.region is not body))
        for i in small:
            store(self.buffers[i], news[i], nows[i])
        return steps, body


def _like(x: Tensor, values: list[Value]) -> Tensor:
    return of_values(x.graph, x.shape, x.dtype, values)


def _branches_between(old: Node, new: Node) -> list[Any] | None:
    """The branches that can turn `old` into `new`, or None if it changes without one."""
    branches = []
    while new is not old:
        if new.unless is None:
            return None
        taken, new = new.unless
        branches.append(taken)
    return branches


def _hoist(body: Region, outer: Region) -> None:
    """Move what does not change in a loop to just before it."""
    for node in body.nodes:
        if node.pure and all(x.region is not body for x in node.args):
            node.region = outer
            outer.nodes.append(node)
    body.nodes = [node for node in body.nodes if node.region is body]
