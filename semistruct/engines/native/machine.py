"""Turning LLVM's text into machine code that XLA can call, where the system allows it."""

import ctypes
import hashlib
import os
import threading
import warnings
from functools import cache
from typing import Any, NamedTuple

import jax

from semistruct.engines.native import abi, handler
from semistruct.engines.native.code import Module

# Set to 0, it turns kernels off.
SWITCH = "SEMISTRUCT_KERNELS"

_lock = threading.RLock()
# By name, every target so far. XLA may call one at any later time, so none is ever freed.
_loaded: dict[str, Any] = {}


class Machine(NamedTuple):
    """A kind of processor, as LLVM names it."""

    triple: str
    processor: str
    features: str

    @property
    def vector_bytes(self) -> int:
        """The size of the vectors to compute on. Narrow registers are used in pairs."""
        return 64 if "+avx512vl" in self.features.split(",") else 32


@cache
def host() -> Machine:
    """This machine."""
    import llvmlite.binding as llvm

    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Machine(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def is_switched_on() -> bool:
    """Whether the environment allows kernels."""
    switch = os.environ.get(SWITCH, "")
    if switch not in ("", "0", "1"):
        raise ValueError(f"{SWITCH} must be 0 or 1; got {switch!r}")
    return switch != "0"


def obstacle() -> str | None:
    """Why there can be no kernels, or None if there can. It warns once if the system is why."""
    return _fault() if is_switched_on() else "kernels are off"


@cache
def _fault() -> str | None:
    if (fault := _first_fault()) is not None:
        warnings.warn(
            f"semistruct cannot run its CPU kernels: {fault}. Results are the same without them, "
            f"but slower. Set {SWITCH}=0 to skip this warning",
            RuntimeWarning,
            stacklevel=2,
        )
    return fault


def _first_fault() -> str | None:
    if (version := abi.installed_version())[:1] != abi.VERSION[:1]:
        return f"jaxlib has an unknown foreign function interface, {'.'.join(map(str, version))}"
    if ctypes.sizeof(ctypes.c_void_p) != 8 or os.name != "posix":
        return "they need a 64-bit system with POSIX's C library"
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()
    except ImportError as error:
        return f"llvmlite does not load ({error})"
    except OSError as error:
        return f"the system does not allow them ({error})"
    # A target is checked when it is registered only if the CPU is already set up.
    jax.local_devices(backend="cpu")
    try:
        loaded(handler.idle(), host())
    except RuntimeError as error:
        return f"XLA refuses them ({error})"
    return None


def optimised(text: str, machine: Machine) -> tuple[Any, Any]:
    """LLVM's module for some text, ready to become machine code, and LLVM's own machine."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(machine.triple).create_target_machine(
        machine.processor, machine.features, opt=1, jit=True
    )
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(target.target_data)
    # A malformed module would otherwise end the process.
    module.verify()
    options = llvm.create_pipeline_tuning_options(1)
    # The loops are on vectors already, and unrolled as far as pays.
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return module, target


def loaded(module: Module, machine: Machine) -> str:
    """The name under which XLA can call a module's handler.

    It is a hash of the code, so that a program in JAX's compilation cache finds the right one.
    """
    import llvmlite.binding as llvm

    text = str(module)
    name = f"semistruct_{hashlib.sha256(f'{machine}{text}'.encode()).hexdigest()[:32]}"
    with _lock:
        if name not in _loaded:
            engine = llvm.create_mcjit_compiler(*optimised(text, machine))
            engine.finalize_object()
            entry = ctypes.CFUNCTYPE(None)(engine.get_function_address(handler.NAME))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(entry), platform="cpu")
            _loaded[name] = engine
            # Python would free it on exit, when a thread of XLA's may still be running it.
            engine.detach()
    return name
