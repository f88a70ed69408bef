"""Machine code from the text of an LLVM module. Only this module uses llvmlite."""

import functools
import os
import platform
import sys
import threading
from typing import Any, NamedTuple

from .graph import Unsupported

_LOCK = threading.Lock()
_OLDEST = 20  # The first LLVM that llvmlite shipped with `splat` constants.


class Code(NamedTuple):
    """A compiled function. Its address is valid while `owner` is alive."""

    address: int
    owner: Any


class Processor(NamedTuple):
    x86: bool
    vector_bits: int


@functools.cache
def _binding() -> Any:
    if os.name != "posix":
        raise Unsupported("a system other than Linux or macOS")
    try:
        from llvmlite import binding
    except (ImportError, OSError) as error:
        raise Unsupported(f"an installation without llvmlite ({error})") from error
    if binding.llvm_version_info[0] < _OLDEST:
        raise Unsupported("an llvmlite older than 0.45")
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def _features() -> Any:
    try:
        return _binding().get_host_cpu_features()
    except RuntimeError:  # Where LLVM cannot list them, the processor's name implies them.
        return _binding().FeatureMap()


def processor() -> Processor:
    """The host's processor. It raises `Unsupported` where there is no LLVM to use."""
    bits = 512 if _features().get("avx512f") else 256 if _features().get("avx2") else 128
    return Processor(platform.machine().lower() in ("x86_64", "amd64"), bits)


def compile(text: str, name: str) -> Code:
    """The function `name` of a module."""
    llvm = _binding()
    with _LOCK:
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            llvm.get_host_cpu_name(), _features().flatten(), opt=2, jit=True
        )
        context = llvm.create_context()  # Its own, so that its constants are freed with it.
        module = llvm.parse_assembly(text, context)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        # The graph has already shared and hoisted its values, so a full pipeline adds only time.
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_aggressive_dce_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        engine = llvm.create_mcjit_compiler(module, machine)
        # LLVM's scheduler would undo the kernel's order. The option is the whole process's.
        llvm.set_option("", "-enable-misched=false")
        try:
            engine.finalize_object()
        finally:
            llvm.set_option("", "-enable-misched=true")
        return Code(engine.get_function_address(name), _Owner(engine, context))


class _Owner:
    """Frees an engine before the context that it lives in."""

    def __init__(self, engine: Any, context: Any) -> None:
        self.engine, self.context = engine, context

    def __del__(self, exiting: Any = sys.is_finalizing) -> None:
        if not exiting():
            self.engine.close()
