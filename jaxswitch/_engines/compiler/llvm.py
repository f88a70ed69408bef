"""LLVM itself, by way of llvmlite, which is imported only when a kernel is first wanted."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from .graph import Unsupported

# LLVM's command-line options belong to the whole process, so one module is compiled at a time.
LOCK = threading.Lock()
_OLDEST = 20  # The first LLVM that llvmlite shipped with `splat` constants.


@functools.cache
def binding() -> ModuleType:
    """`llvmlite.binding`, with its targets registered. It raises `Unsupported` if there is none."""
    if os.name != "posix":
        raise Unsupported("a system other than Linux or macOS")
    try:
        from llvmlite import binding
    except (ImportError, OSError) as error:
        raise Unsupported(f"an installation without llvmlite ({error})") from error
    if binding.llvm_version_info[0] < _OLDEST:
        raise Unsupported("an llvmlite older than 0.45")
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


@contextlib.contextmanager
def option(name: str, value: bool) -> Iterator[None]:
    """Set one of LLVM's flags, whose default is the opposite. The caller must hold `LOCK`."""
    binding().set_option("", f"-{name}={int(value)}")
    try:
        yield
    finally:
        binding().set_option("", f"-{name}={int(not value)}")


def optimised(text: str, machine: Any, context: Any) -> Any:
    """The module with this text, ready for a target `machine`'s code generator.

    The graph has already shared its values and placed them, so LLVM's full pipeline would add only
    time, and on a GPU registers. These passes put variables in registers and tidy up after that.
    """
    llvm = binding()
    module = llvm.parse_assembly(text, context)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module
