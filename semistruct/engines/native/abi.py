"""The structures of XLA's foreign function interface, as far as kernels use them.

The contract is `xla/ffi/api/c_api.h`, which jaxlib ships. A minor version adds or renames fields,
and moves none.
"""

import re
from ctypes import Structure, c_int, c_int64, c_size_t, c_void_p
from pathlib import Path
from typing import Any

import jax

# The version whose structures these are.
VERSION = 0, 3
METADATA_EXTENSION, INTERNAL_ERROR = 1, 13


def _structure(*, is_headed: bool = True, **fields: Any) -> Any:
    head = {"struct_size": c_size_t, "extension_start": c_void_p} if is_headed else {}
    return type("Structure", (Structure,), {"_fields_": [*(head | fields).items()]})


def _pointers(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), c_void_p)


_VERSION = _structure(major_version=c_int, minor_version=c_int)
_EXTENSION = _structure(is_headed=False, struct_size=c_size_t, type=c_int, next=c_void_p)
# By their names in the header, after `XLA_FFI_`.
STRUCTURES = {
    "Api": _structure(
        api_version=_VERSION,
        internal_api=c_void_p,
        XLA_FFI_Error_Create=c_void_p,
        unused=c_void_p,
        XLA_FFI_Error_Destroy=c_void_p,
        unused_too=c_void_p * 8,
        **_pointers("XLA_FFI_ThreadPool_Schedule XLA_FFI_ThreadPool_NumThreads"),
    ),
    "CallFrame": _structure(
        **_pointers("api ctx"),
        stage=c_int,
        args=_structure(size=c_int64, **_pointers("types args")),
        rets=_structure(size=c_int64, **_pointers("types rets")),
        attrs=_structure(size=c_int64, **_pointers("types names attrs")),
    ),
    "Buffer": _structure(dtype=c_int, data=c_void_p, rank=c_int64, dims=c_void_p),
    "Array": _structure(is_headed=False, dtype=c_int, size=c_size_t, data=c_void_p),
    "Metadata": _structure(
        is_headed=False, struct_size=c_size_t, api_version=_VERSION, traits=c_int
    ),
    "Metadata_Extension": _structure(is_headed=False, extension_base=_EXTENSION, metadata=c_void_p),
    "Error_Create_Args": _structure(message=c_void_p, errc=c_int),
    "Error_Destroy_Args": _structure(error=c_void_p),
    "ThreadPool_Schedule_Args": _structure(**_pointers("ctx task data")),
    "ThreadPool_NumThreads_Args": _structure(**_pointers("ctx num_threads")),
}


def offset_of(path: str) -> int:
    """Where a field lies in its structure, for a path such as "CallFrame.args.size"."""
    name, *fields = path.split(".")
    structure, offset = STRUCTURES[name], 0
    for field in fields:
        offset += getattr(structure, field).offset
        structure = dict(structure._fields_)[field]
    return offset


def installed_version() -> tuple[int, ...]:
    """The version of the interface that jaxlib has, or () if its header cannot be read."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    except OSError:
        return ()
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))
