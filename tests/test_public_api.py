"""The public surface is a promise. stored/api.txt may gain lines and keywords, and never lose any.

Running this file prints today's surface.
"""

import dataclasses
import enum
import inspect
import subprocess
import sys
from pathlib import Path

import jaxswitch as jsw
from jaxswitch._cli import build_parser


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def describe(name, thing):
    if isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif not (isinstance(thing, type) and issubclass(thing, Warning)):
        yield name + signature(thing.__init__ if dataclasses.is_dataclass(thing) else thing)
    else:
        yield name
    if isinstance(thing, type):
        fields = (
            [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        for member in sorted({*vars(thing), *fields}):
            value = getattr(thing, member, None)
            if not member.startswith("_") and not isinstance(value, enum.Enum):
                yield f"{name}.{member}" + (signature(value) if inspect.isroutine(value) else "")


def surface():
    for module in (jsw, jsw.models, jsw.calibrate, jsw.plot):
        for name in sorted(set(module.__all__) - {"models"}):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in build_parser()._subparsers._group_actions[0].choices.items():
        for action in command._actions[1:]:
            flag = " ".join(action.option_strings) or action.dest
            choices = f" of {list(action.choices)}" if action.choices else ""
            yield f"jaxswitch {name} {flag} = {action.default!r}{choices}"


def test_signatures_and_flags_are_pinned():
    assert list(surface()) == (Path(__file__).parent / "stored/api.txt").read_text().splitlines()


def test_importing_changes_no_setting_and_needs_no_extra():
    code = """
import sys, jax
sys.modules.update(optax=None, pandas=None, xarray=None, openpyxl=None)
before = dict(jax.config.values)
import jaxswitch, jaxswitch.plot, jaxswitch._cli
assert all(jax.config.values[name] == value for name, value in before.items())
import jaxswitch.calibrate
"""
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "pip install" in error.splitlines()[-1] and "[calibrate]" in error.splitlines()[-1]


if __name__ == "__main__":
    print(*surface(), sep="\n")
