"""A structured state as JSON and named arrays. Reading one imports nothing and calls no class."""

import collections
import dataclasses
import functools
import keyword
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

Fields = tuple[tuple[str, bool], ...]  # Each field's name, and whether it is static.


def blueprint_of(tree: PyTree, store: Callable[[np.ndarray], str] | None = None) -> list:
    """`store` keeps an array, and returns its name. Keys and static fields hold none."""
    part = functools.partial(blueprint_of, store=store)
    if eqx.is_array(tree) and store is not None:
        return ["array", store(np.asarray(tree))]
    tree = tree.item() if isinstance(tree, np.generic) else tree
    if tree is None or isinstance(tree, str | int | float):
        return ["value", tree]
    if isinstance(tree, dict):
        return [
            "ordered dict" if isinstance(tree, collections.OrderedDict) else "dict",
            [[blueprint_of(key), part(value)] for key, value in tree.items()],
        ]
    if type(tree) in (list, tuple):
        return [type(tree).__name__, [*map(part, tree)]]
    if (fields := _fields(kind := type(tree))) is None:
        raise TypeError(
            f"A file cannot hold the {kind.__name__} in this state. Use dicts, named tuples or "
            "Equinox modules whose static fields are numbers or text, or store to_pandas()."
        )
    values = [
        [name, static, blueprint_of(getattr(tree, name), None if static else store)]
        for name, static in fields
    ]
    base = "named tuple" if isinstance(tree, tuple) else "module"
    return [base, [kind.__module__, kind.__qualname__, values]]


def built_from(blueprint: Any, read: Callable[[str], np.ndarray]) -> PyTree:
    """A blueprint that makes no sense raises TypeError."""
    part = functools.partial(built_from, read=read)
    match blueprint:
        case ["value", None | str() | int() | float() as value]:
            return value
        case ["array", str(name)]:
            return read(name)
        case ["dict" | "ordered dict" as kind, list(items)]:
            pairs = [(part(key), part(value)) for key, value in map(_entries(2), items)]
            if kind == "ordered dict":
                return collections.OrderedDict(pairs)
            return dict(sorted(pairs, key=lambda pair: pair[0]))
        case ["list" | "tuple" as kind, list(items)]:
            return (list if kind == "list" else tuple)(map(part, items))
        case ["named tuple" | "module" as base, [str(module), str(name), list(items)]]:
            items = [*map(_entries(3), items)]
            fields = tuple((field, bool(static)) for field, static, _ in items)
            kind = _class(tuple if base == "named tuple" else eqx.Module, module, name, fields)
            values = {field: part(value) for field, _, value in items}
            if issubclass(kind, tuple):
                return tuple.__new__(kind, values.values())
            vars(instance := object.__new__(kind)).update(values)
            return instance
    raise TypeError("the structure of its state cannot be read")


def _entries(count: int) -> Callable[[Any], list]:
    return lambda item: item if isinstance(item, list) and len(item) == count else [None] * count


def _fields(kind: type) -> Fields | None:
    if issubclass(kind, tuple) and hasattr(kind, "_fields"):
        return tuple((name, False) for name in kind._fields)  # pyright: ignore
    if dataclasses.is_dataclass(kind):
        return tuple((x.name, bool(x.metadata.get("static"))) for x in dataclasses.fields(kind))
    return None


def _class(base: type, module: str, name: str, fields: Fields) -> type:
    """The class as the program has last defined it, or else a stand-in with its fields."""
    same = [x for x in _descendants(base) if (x.__module__, x.__qualname__) == (module, name)]
    same = [x for x in same if _fields(x) == fields]
    return same[-1] if same else _stand_in(base, name.rpartition(".")[2], fields)


def _descendants(base: type) -> Iterator[type]:
    for kind in type.__subclasses__(base):
        yield kind
        yield from _descendants(kind)


@functools.cache
def _stand_in(base: type, name: str, fields: Fields) -> type:
    names = [field for field, _ in fields]
    for word in (name, *names):
        if not (isinstance(word, str) and word.isidentifier()) or keyword.iskeyword(word):
            raise TypeError("its state has a name that is not one")
    if len(set(names)) < len(names) or any(word.startswith("__") for word in names):
        raise TypeError("its state has a field that cannot be one")
    if base is tuple:
        return collections.namedtuple(name, names, rename=True)
    body = {field: eqx.field(static=True) for field, static in fields if static}
    return type(base)(name, (base,), body | {"__annotations__": dict.fromkeys(names, Any)})
