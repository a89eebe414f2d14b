"""Whether marked kernels, which XLA itself compiles, are safe on this version of it.

They rest on a mark that XLA does not document, and a version that mishandles it may abort the
process. So on one that the tests have not seen, they are first tried in a process of their own.
"""

import os
import platform
import subprocess
import sys
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import jaxlib

from semistruct.engines.native.machine import SWITCH, is_switched_on

# The minor versions of jaxlib that have passed the tests.
TESTED = ("0.10", "0.12")

_TRIAL = ("-m", "semistruct.engines.kernel_trial")
_PATIENCE_SECONDS = 300
_PASSED = "passed"


def is_available() -> bool:
    """Whether to use kernels. Where a trial rules them out, it warns once."""
    # Set to 0 or 1, the switch needs no trial.
    if os.environ.get(SWITCH):
        return is_switched_on()
    return jaxlib.__version__.rpartition(".")[0] in TESTED or _passes_trial()


@cache
def _passes_trial() -> bool:
    record = _record()
    try:
        verdict = record.read_text("utf-8", "replace")
    except OSError:
        verdict = ""
    if verdict != _PASSED:
        # Only a pass is kept, since a failure may be the machine's, such as a lack of memory.
        verdict = _trial()
        if verdict == _PASSED:
            with suppress(OSError):
                record.parent.mkdir(parents=True, exist_ok=True)
                record.write_text(verdict, "utf-8")
    if verdict != _PASSED:
        warnings.warn(
            f"semistruct's CPU kernels failed their trial on jaxlib {jaxlib.__version__}: "
            f"{verdict}. Results are the same without them, but up to ten times slower. Use "
            f"jaxlib {TESTED[-1]}, or set {SWITCH}=0 to skip the trial and this warning",
            RuntimeWarning,
            stacklevel=2,
        )
    return verdict == _PASSED


def _record() -> Path:
    import platformdirs

    from semistruct import __version__

    versions = f"{__version__}-jax-{jax.__version__}-jaxlib-{jaxlib.__version__}"
    return platformdirs.user_cache_path("semistruct") / f"kernels-{versions}-{platform.machine()}"


def _trial() -> str:
    """`_PASSED`, or what went wrong."""
    if not sys.executable or getattr(sys, "frozen", False):
        return "there is no Python to run it in"
    settings = {SWITCH: "1", "JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        finished = subprocess.run(
            [sys.executable, *_TRIAL],
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PATIENCE_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"it could not be run ({error})"
    last_words = finished.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    failure = f"it ended with status {finished.returncode}, saying {last_words[:200]!r}"
    return failure if finished.returncode else _PASSED
