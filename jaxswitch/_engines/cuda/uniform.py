"""Uniform work, which is done once by a setup kernel and not by each thread.

Its results reach the main kernel through memory, and are loaded in the region that uses them. Were
they computed at the start of each thread, every one would hold a register for the whole path.
"""

from ..compiler.graph import POINTER, Graph, Node, Region
from ..compiler.memory import Memory
from ..compiler.opcodes import Op
from ..compiler.values import Value

# These cost no more to repeat than to load, if they are pure.
_BASES = Op.ARGUMENT, Op.TABLE, Op.SCRATCH, Op.UNIFORM_SCRATCH, Op.THREAD_SLOT
_REPEATED = *_BASES, Op.ADDRESS, Op.LOAD
_LARGEST_VALUE = 8  # In bytes.


def separate(graph: Graph, main: Region) -> None:
    """Make `main` independent of the graph's entry, which stores what `main` needs of it."""
    reloaded: dict[Node, Node] = {}  # For each value that is stored, how to read it back.

    def through_memory(x: Value) -> Node:
        if x not in reloaded:
            address = graph.pure(Op.UNIFORM_SCRATCH, [], POINTER, False, graph.uniform_bytes)
            graph.uniform_bytes += _LARGEST_VALUE
            Memory(address, x.dtype).write(0, x)
            reloaded[x] = Memory(address, x.dtype).read(0, changes=False)
        return reloaded[x]

    def rewrite(region: Region) -> None:
        nodes, region.nodes, copies = region.nodes, [], {}

        def local(x: Value, is_read_back: bool = False) -> Node:
            if x.region is not graph.entry or x.value is not None or x.op is Op.VARIABLE:
                return x
            if x not in copies:
                is_repeated = is_read_back or x.pure and x.op in _REPEATED
                source = x if is_repeated else through_memory(x)
                args = [local(y, is_read_back or not is_repeated) for y in source.args]
                copies[x] = graph.inserted(region, source.op, args, source.dtype, source.attribute)
            return copies[x]

        for node in nodes:
            node.args = tuple(map(local, node.args))
            region.nodes.append(node)
            if node.body is not None:
                rewrite(node.body)

    with graph.reopened(graph.entry):
        rewrite(main)
