"""The function that XLA calls. It shares a kernel's work among XLA's own threads.

Work is handed out by tickets. The caller takes them too, and waits only for tickets that have been
taken, since a task may start late or never, and there may be no pool at all.
"""

import ctypes
from typing import Any, NamedTuple

import numpy as np

from semistruct.engines.native import abi
from semistruct.engines.native.code import INT32, INT64, POINTER, Function, Module, Value

NAME = "handle"
# The first numbers of every call. A block is a group of examples, and it runs in phases. Each
# thread has blocks of its own, unless there are too few. Then threads share each phase, in parts.
PLAN = "blocks", "phases", "threads", "parts"
# What the threads of a call share. It is on the heap, since a late task outlives the call.
_STATE = "next done users workers tickets parts phases frame fault".split()  # noqa: SIM905
# A thread that waits gives up its core after so many looks.
_SPINS = 2**19


class Task(NamedTuple):
    """The arguments of a kernel: the phases from `first` up to `stop`, of one part of a block."""

    frame: Value
    fault: Value
    worker: Value
    block: Value
    first: Value
    stop: Value
    part: Value
    parts: Value


def new_kernel(module: Module) -> Task:
    """Start a module's kernel."""
    return Task(*module.function("kernel", None, POINTER, POINTER, *[INT64] * 6).parameters)


def field(pointer: Value, path: str, dtype: np.dtype = POINTER) -> Value:
    """A field of one of XLA's structures."""
    return pointer.offset_by(abi.offset_of(path)).load(dtype)


def number(frame: Value, place: int) -> Value:
    """One of the numbers that a call carries as its only attribute."""
    numbers = field(field(frame, "CallFrame.attrs.attrs").load(POINTER), "Array.data")
    return numbers.offset_by(8 * place).load(INT64)


def idle() -> Module:
    """A module whose kernel does nothing."""
    module = Module()
    kernel = new_kernel(module).frame.function
    kernel.finish()
    return with_handler(kernel)


def with_handler(kernel: Function) -> Module:
    """The module of a finished kernel, with all that XLA needs to call it."""
    wait = _wait(kernel.module)
    work = _work(kernel, wait)
    function = kernel.module.function(NAME, POINTER, POINTER)
    (frame,), null = function.parameters, function.constant(0, POINTER)
    _answer_for_metadata(frame)
    blocks, phases, threads, parts = (number(frame, place) for place in range(len(PLAN)))
    available = function.stack("i64")
    available.store(function.constant(1))
    with function.when(threads > 1):
        _succeeds(frame, "ThreadPool_NumThreads", num_threads=available)
    threads = threads.min(available.load(INT64)).max(1)
    parts = parts.min(threads)
    tickets = (parts > 1).where(blocks * phases * parts, blocks)

    # Each field has a cache line of its own.
    state = function.call("calloc", POINTER, function.constant(len(_STATE)), function.constant(64))
    with function.when(state.equals(null)):
        function.finish(_error(frame, "semistruct: out of memory"))
    known = {"users": threads + 1, "tickets": tickets, "parts": parts, "phases": phases}
    for name, value in (known | {"frame": frame}).items():
        _shared(state, name).store(value)
    with function.loop(1, threads):
        is_scheduled = _succeeds(frame, "ThreadPool_Schedule", task=work.address, data=state)
        with function.when(~is_scheduled):
            _add(state, "users", -1)
    function.call(work.address, None, state)
    function.call(wait.address, None, state, tickets)
    fault = _shared(state, "fault").load(INT64)
    _release(state)
    with function.when(fault.differs(0)):
        function.finish(_error(frame, "semistruct: a kernel reached outside its buffers"))
    function.finish(null)
    return kernel.module


def _work(kernel: Function, wait: Function) -> Function:
    """What each thread runs. Without a ticket it never touches the frame, which may be gone."""
    function = kernel.module.function("work", None, POINTER)
    (state,) = function.parameters
    tickets, parts, phases = (_shared(state, n).load(INT64) for n in ("tickets", "parts", "phases"))
    worker, is_shared = _add(state, "workers", 1), parts > 1
    with function.loop(0, 2**62):
        ticket = _add(state, "next", 1)
        with function.when(ticket >= tickets):
            _release(state)
            function.finish()
        turn, part = ticket // parts, ticket % parts
        with function.when(is_shared):
            function.call(wait.address, None, state, turn * parts)
        first = is_shared.where(turn % phases, 0)
        task = Task(
            _shared(state, "frame").load(POINTER),
            _shared(state, "fault"),
            is_shared.where(0, worker),
            is_shared.where(turn // phases, turn),
            first,
            is_shared.where(first + 1, phases),
            part,
            parts,
        )
        function.call(kernel.address, None, *task)
        _add(state, "done", 1)
    return function


def _shared(state: Value, name: str) -> Value:
    return state.offset_by(64 * _STATE.index(name))


def _add(state: Value, name: str, amount: int) -> Value:
    """A shared counter as it was before."""
    text = f"atomicrmw add {_shared(state, name)}, i64 {amount} seq_cst"
    return state.function.emit(text, INT64)


def _wait(module: Module) -> Function:
    """A function of the shared state and a number, which returns once so many tickets are done."""
    function = module.function("wait_for_tickets", None, POINTER, INT64)
    state, tickets = function.parameters
    with function.loop(0, 2**62) as looks:
        done = function.emit(f"load atomic i64, {_shared(state, 'done')} acquire, align 8", INT64)
        with function.when(done >= tickets):
            function.finish()
        with function.when(looks >= _SPINS):
            function.call("sched_yield", INT32)
    return function


def _release(state: Value) -> None:
    with state.function.when(_add(state, "users", -1).equals(1)):
        state.function.call("free", None, state)


def _answer_for_metadata(frame: Value) -> None:
    """Before any call, XLA asks which version of its interface the handler was written for."""
    function, extension = frame.function, field(frame, "CallFrame.extension_start")
    null, (major, minor) = function.constant(0, POINTER), min(abi.VERSION, abi.installed_version())
    with function.when(extension.differs(null)):
        kind = field(extension, "Metadata_Extension.extension_base.type", INT32)
        with function.when(kind.equals(abi.METADATA_EXTENSION)):
            metadata = field(extension, "Metadata_Extension.metadata")
            answers = {"api_version.major_version": major, "api_version.minor_version": minor}
            for name, answer in (answers | {"traits": 0}).items():
                place = metadata.offset_by(abi.offset_of(f"Metadata.{name}"))
                place.store(function.constant(answer, INT32))
            function.finish(null)


def _ask(frame: Value, name: str, result: np.dtype | None, **fields: Value) -> Any:
    """Call one of XLA's functions, with these fields in its structure of arguments."""
    function, size = frame.function, ctypes.sizeof(abi.STRUCTURES[f"{name}_Args"])
    arguments = function.stack(f"[{size} x i8]")
    head = {
        "struct_size": function.constant(size),
        "extension_start": function.constant(0, POINTER),
    }
    for key, value in (head | fields).items():
        arguments.offset_by(abi.offset_of(f"{name}_Args.{key}")).store(value)
    return function.call(
        field(field(frame, "CallFrame.api"), f"Api.XLA_FFI_{name}"), result, arguments
    )


def _succeeds(frame: Value, name: str, **fields: Value) -> Value:
    """Whether a request to the thread pool did. It fails where there is no pool."""
    error = _ask(frame, name, POINTER, ctx=field(frame, "CallFrame.ctx"), **fields)
    with frame.function.when(error.differs(0)):
        _ask(frame, "Error_Destroy", None, error=error)
    return error.equals(0)


def _error(frame: Value, message: str) -> Value:
    function = frame.function
    text = function.module.text(function, message)
    code = function.constant(abi.INTERNAL_ERROR, INT32)
    return _ask(frame, "Error_Create", POINTER, message=text, errc=code)
