"""A graph as the text of an LLVM module."""

import itertools
import re
import struct
from typing import Any

from .graph import BREAK_UNLESS, LOOP, POINTER, WHEN, Graph, Node, Region

ENTRY = "kernel"

# XLA flushes numbers below the normal range to 0, which also spares a processor their slowness.
_FLUSHING = """
  %mode = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %mode)
  %before = load i32, ptr %mode
  %flush = or i32 %before, 32832
  store i32 %flush, ptr %mode
  call void @llvm.x86.sse.ldmxcsr(ptr %mode)
  call void @body(ptr %arrays, ptr %scratch)
  store i32 %before, ptr %mode
  call void @llvm.x86.sse.ldmxcsr(ptr %mode)"""
_CALL = re.compile(r"call (.+?) (@[\w.]+)\((.*)\)$", re.M)
_TYPE = re.compile(r"(?:^|, )(<.*?>|\w+) ")


def module(graph: Graph, x86: bool) -> str:
    """A module with the function `ENTRY(arrays, scratch)`."""
    writer = _Writer(graph.width)
    writer.region(Region(graph.allocas + graph.entry.nodes), "")
    head = "(ptr noalias %arrays, ptr noalias %scratch) #0 {"
    entry = _FLUSHING if x86 else "\n  call void @body(ptr %arrays, ptr %scratch)"
    text = "\n".join(
        [
            *(f"{name} = {value}" for name, value in graph.globals.items()),
            f"define internal void @body{head}",
            *writer.lines,
            f"  ret void\n}}\ndefine void @{ENTRY}{head}{entry}\n  ret void\n}}",
            'attributes #0 = { noinline nounwind alignstack=64 "prefer-vector-width"="512" }',
        ]
    )
    return "\n".join([text, *_declarations(text)])


def _declarations(text: str) -> list[str]:
    calls = {name: (result, args) for result, name, args in _CALL.findall(text) if name != "@body"}
    return [
        f"declare {out} {name}({', '.join(_TYPE.findall(args))})"
        for name, (out, args) in calls.items()
    ]


class _Writer:
    def __init__(self, width: int) -> None:
        self.width, self.lines = width, []
        self.names: dict[Node, str] = {}
        self.numbers = itertools.count()

    def region(self, region: Region, exit: str) -> None:
        """`exit` labels the end of the innermost loop."""
        for node in region.nodes:
            if node.text in (LOOP, WHEN, BREAK_UNLESS):
                self.control(node, exit)
                continue
            fields: dict[str, Any] = {f"t{i}": self.type(x) for i, x in enumerate(node.args)}
            if node.dtype is not None:
                fields |= {"t": self.type(node), "s": self.suffix(node)}
                self.names[node] = f"%v{next(self.numbers)}"
            line = node.text.format(*map(self.name, node.args), w=self.width, **fields)
            target = "" if node.dtype is None else f"{self.names[node]} = "
            self.lines.append(f"  {target}{line}")

    def control(self, node: Any, exit: str) -> None:
        start, end = (f"b{next(self.numbers)}" for _ in range(2))
        flag = node.args and self.name(node.args[0])
        if node.text == LOOP:
            self.lines.append(f"  br label %{start}\n{start}:")
            self.region(node.body, end)
            self.lines.append(f"  br label %{start}\n{end}:")
        elif node.text == WHEN:
            odds = "" if node.body.weight else ', !prof !{!"branch_weights", i32 1, i32 30}'
            self.lines.append(f"  br i1 {flag}, label %{start}, label %{end}{odds}\n{start}:")
            self.region(node.body, exit)
            self.lines.append(f"  br label %{end}\n{end}:")
        else:
            self.lines.append(f"  br i1 {flag}, label %{end}, label %{exit}\n{end}:")

    def name(self, node: Node) -> str:
        if node.value is None:
            return self.names[node]
        if node.dtype.kind == "f":
            text = "0x" + struct.pack(">d", float(node.value)).hex()
        else:
            text = str(int(node.value))
        return f"splat ({self.element(node)} {text})" if node.varying else text

    def element(self, node: Node) -> str:
        if isinstance(node.dtype, str):
            return POINTER if node.dtype == POINTER else f"i{self.width}"
        if node.dtype.kind == "f":
            return "float" if node.dtype.itemsize == 4 else "double"
        return "i1" if node.dtype.kind == "b" else f"i{8 * node.dtype.itemsize}"

    def type(self, node: Node) -> str:
        return f"<{self.width} x {self.element(node)}>" if node.varying else self.element(node)

    def suffix(self, node: Node) -> str:
        """How an intrinsic's name spells the type."""
        element = self.element(node)
        short = {"float": "f32", "double": "f64"}.get(element, element)
        return f"v{self.width}{short}" if node.varying else short
