"""A graph as the text of LLVM's intermediate representation.

Each opcode has a template. In it, `{0}` is the first argument and `{t0}` its type, `{t}` is the
result's type, `{s}` that type as an intrinsic's name spells it and `{c}` its initial, `{a}` is the
attribute, `{w}` the number of lanes, and `{r}` the result's name. The last line of a template gives
the result. A target supplies the templates that depend on it, and the function around them all.
"""

import hashlib
import itertools
import re
import struct
from collections.abc import Mapping

from .graph import POINTER, Node, Region
from .opcodes import CONTROL, UNFUSED, Op

Templates = Mapping[Op, str]

# For floats, signed integers, and unsigned integers or flags.
_BINARY = {
    Op.ADD: ("fadd{contract}", "add", "add"),
    Op.SUBTRACT: ("fsub{contract}", "sub", "sub"),
    Op.MULTIPLY: ("fmul{contract}", "mul", "mul"),
    Op.DIVIDE: ("fdiv", "sdiv", "udiv"),
    Op.REMAINDER: ("", "srem", "urem"),
    Op.AND: ("", "and", "and"),
    Op.OR: ("", "or", "or"),
    Op.XOR: ("", "xor", "xor"),
    Op.SHIFT_LEFT: ("", "shl", "shl"),
    Op.SHIFT_RIGHT: ("", "ashr", "lshr"),
    Op.LESS: ("fcmp olt", "icmp slt", "icmp ult"),
    Op.LESS_EQUAL: ("fcmp ole", "icmp sle", "icmp ule"),
    Op.EQUAL: ("fcmp oeq", "icmp eq", "icmp eq"),
}
_INTRINSICS = {
    Op.FMA: "fma",
    Op.MULTIPLY_ADD: "fmuladd",
    Op.ABS: "fabs",
    Op.COPYSIGN: "copysign",
    Op.MAXIMUM: "maximum",
    Op.MINIMUM: "minimum",
    Op.SQRT: "sqrt",
    Op.FLOOR: "floor",
    Op.CEIL: "ceil",
    Op.ROUND: "round",
    Op.ROUND_EVEN: "roundeven",
    Op.COUNT_ONES: "ctpop",
}
_TEMPLATES: Templates = {
    Op.PLACEHOLDER: "add {t} 0, {a}",
    Op.COPY: "bitcast {t} {0} to {t}",
    Op.NEGATE: "fneg {t} {0}",
    Op.TRAILING_ZEROS: "call {t} @llvm.cttz.{s}({t} {0}, i1 true)",
    Op.SELECT: "select {t0} {0}, {t} {1}, {t} {2}",
    Op.BITCAST: "bitcast {t0} {0} to {t}",
    Op.GET: "load {t}, ptr {0}",
    Op.SET: "store {t1} {1}, ptr {0}",
    Op.SCRATCH: "getelementptr i8, ptr %scratch, i64 {a}",
    Op.UNIFORM_SCRATCH: "getelementptr i8, ptr %uniform, i64 {a}",
    Op.ADDRESS: "getelementptr [{a} x i8], ptr {0}, {t1} {1}",
    Op.LOAD: "load {t}, ptr {0}{unaligned}",
    Op.STORE: "store {t1} {1}, ptr {0}{unaligned}",
    Op.VOLATILE_LOAD: "load volatile {t}, ptr {0}",
    Op.VOLATILE_STORE: "store volatile {t1} {1}, ptr {0}",
    Op.ATOMIC_ADD: "atomicrmw add ptr {0}, {t} {1} monotonic",
}
_RARE = ', !prof !{!"branch_weights", i32 1, i32 30}'
_CALL = re.compile(r"call (.+?) (@llvm\.[\w.]+)\((.*)\)$", re.M)
_TYPE = re.compile(r"(?:^|, )(<.*?>|\w+) ")


def module(region: Region, templates: Templates, before: str, after: str) -> str:
    """A module that has the region's instructions between the text `before` and `after` them.

    That text must define `%scratch` and `%uniform`. The constant tables and the declarations of
    LLVM's intrinsics are added here.
    """
    writer = _Writer({**_TEMPLATES, **templates})
    writer.region(region, "")
    code = "\n".join([before, *writer.variables, *writer.lines, after])
    calls = {name: (result, args) for result, name, args in _CALL.findall(code)}
    declarations = [
        f"declare {result} {name}({', '.join(_TYPE.findall(args))})"
        for name, (result, args) in calls.items()
    ]
    return "\n".join([*writer.tables.values(), code, *declarations])


class _Writer:
    """Collects the instructions of a function, with a name for each value."""

    def __init__(self, templates: Templates) -> None:
        self.templates, self.numbers = templates, itertools.count()
        self.lines: list[str] = []
        self.variables: list[str] = []
        self.tables: dict[str, str] = {}
        self.names: dict[Node, str] = {}

    def region(self, region: Region, exit: str) -> None:
        """`exit` labels the end of the innermost loop."""
        for node in region.nodes:
            if node.op in CONTROL:
                self._control(node, exit)
            elif node.op is Op.TABLE:
                self._table(node)
            else:
                self._instruction(node)

    def _instruction(self, node: Node) -> None:
        fields = {f"t{i}": _type(x) for i, x in enumerate(node.args)}
        fields["contract"] = "" if node.attribute == UNFUSED else " contract"
        fields["unaligned"] = ", align 1" * any(x.varying for x in (node, *node.args))
        if node.dtype is not None:
            self.names[node] = f"%v{next(self.numbers)}"
            fields |= {"t": _type(node), "s": _suffix(node), "r": self.names[node]}
            fields["c"] = _element(node)[0]
        *first, last = (
            self._template(node)
            .format(*map(self._name, node.args), a=node.attribute, w=node.graph.width, **fields)
            .split("\n")
        )
        result = "" if node.dtype is None else f"{self.names[node]} = "
        self.lines += [f"  {line}" for line in (*first, result + last)]

    def _template(self, node: Node) -> str:
        if node.op in self.templates:
            return self.templates[node.op]
        if node.op in _BINARY:
            return _BINARY[node.op]["fiu".find(node.args[0].dtype.kind)] + " {t0} {0}, {1}"
        if node.op is Op.CONVERT:
            return _conversion(node) + " {t0} {0} to {t}"
        listed = ", ".join(f"{{t}} {{{i}}}" for i in range(len(node.args)))
        return f"call {{t}} @llvm.{_INTRINSICS[node.op]}.{{s}}({listed})"

    def _control(self, node: Node, exit: str) -> None:
        start, end = (f"b{next(self.numbers)}" for _ in range(2))
        flag = node.args and self._name(node.args[0])
        if node.body is None:
            self.lines.append(f"  br i1 {flag}, label %{end}, label %{exit}\n{end}:")
        elif node.op is Op.LOOP:
            self.lines.append(f"  br label %{start}\n{start}:")
            self.region(node.body, end)
            self.lines.append(f"  br label %{start}\n{end}:")
        else:
            odds = "" if node.body.weight else _RARE
            self.lines.append(f"  br i1 {flag}, label %{start}, label %{end}{odds}\n{start}:")
            self.region(node.body, exit)
            self.lines.append(f"  br label %{end}\n{end}:")

    def _table(self, node: Node) -> None:
        data = node.attribute
        self.names[node] = name = f"@table.{hashlib.sha256(data).hexdigest()[:32]}"
        spelled = "\\" + data.hex("\\") if data else ""
        self.tables[name] = f'{name} = private constant [{len(data)} x i8] c"{spelled}", align 8'

    def _name(self, node: Node) -> str:
        if node.op is Op.VARIABLE and node not in self.names:
            self.names[node] = f"%v{next(self.numbers)}"
            self.variables.append(f"  {self.names[node]} = alloca {_type(node.attribute)}")
        if node.value is None:
            return self.names[node]
        if node.dtype.kind == "f":
            text = "0x" + struct.pack(">d", float(node.value)).hex()
        else:
            text = str(int(node.value))
        return f"splat ({_element(node)} {text})" if node.varying else text


def _conversion(node: Node) -> str:
    old, new = node.args[0].dtype, node.dtype
    if new == POINTER:
        return "inttoptr"
    if old.kind == "f" and new.kind == "f":
        return "fpext" if new.itemsize > old.itemsize else "fptrunc"
    if old.kind == "f":
        return "fptosi" if new.kind == "i" else "fptoui"
    if new.kind == "f":
        return "sitofp" if old.kind == "i" else "uitofp"
    if new.itemsize < old.itemsize:
        return "trunc"
    return "sext" if old.kind == "i" else "zext"


def _element(node: Node) -> str:
    if node.dtype == POINTER:
        return "ptr"
    if node.dtype.kind == "f":
        return "float" if node.dtype.itemsize == 4 else "double"
    return "i1" if node.dtype.kind == "b" else f"i{8 * node.dtype.itemsize}"


def _type(node: Node) -> str:
    return f"<{node.graph.width} x {_element(node)}>" if node.varying else _element(node)


def _suffix(node: Node) -> str:
    element = _element(node)
    short = {"float": "f32", "double": "f64"}.get(element, element)
    return f"v{node.graph.width}{short}" if node.varying else short
