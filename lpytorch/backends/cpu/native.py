"""From LLVM IR to the address of machine code, through the disk cache."""

import os
import threading
from collections.abc import Callable

import llvmlite
import llvmlite.binding as llvm

from lpytorch.backends.cache import cached, digest

llvm.initialize_native_target()
llvm.initialize_native_asmprinter()

try:
    FEATURES = llvm.get_host_cpu_features().flatten()
except RuntimeError:  # LLVM cannot list them on some platforms.
    FEATURES = ""
TRIPLE = llvm.get_process_triple()
_HOST = (llvmlite.__version__, TRIPLE, llvm.get_host_cpu_name(), FEATURES)


def _machine() -> llvm.TargetMachine:
    # The small code model reaches constants without spending a register on each. It needs the sections of one object
    # to lie close together, which `use_lmm` guarantees.
    target = llvm.Target.from_triple(TRIPLE)
    return target.create_target_machine(llvm.get_host_cpu_name(), FEATURES, 3, reloc="pic", codemodel="small", jit=True)


_MACHINE = _machine()
_ENGINE = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(), use_lmm=True)
_addresses: dict[str, int] = {}
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # A child must not inherit a compilation that another thread has half done.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def _compile(source: str, entry: str, name: str) -> bytes:
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = TRIPLE, str(_MACHINE.target_data)
    for function in module.functions:
        if function.name == entry:
            function.name = name
        elif not function.is_declaration:
            function.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = False
    passes = llvm.create_pass_builder(_MACHINE, options)
    passes.getModulePassManager().run(module, passes)
    missing = [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
    if missing:  # LLVM would abort the process when it failed to link them.
        raise RuntimeError(f"compiled code needs a runtime: {', '.join(missing)}")
    return bytes(_MACHINE.emit_object(module))


def address_of(key: object, build: Callable[[], tuple[str, str]]) -> int:
    """Load the function that `key` determines. `build` gives its IR and its name there, if it has to be compiled."""
    name = f"cpu_{digest(key, _HOST)}"
    with _lock:
        if name not in _addresses:
            code = cached(name, lambda: _compile(*build(), name))
            _ENGINE.add_object_file(llvm.ObjectFileRef.from_data(code))
            _ENGINE.finalize_object()
            _addresses[name] = _ENGINE.get_function_address(name)
        return _addresses[name]
