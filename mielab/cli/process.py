"""Settings for a process that is a command's own. A library must not make them for its caller."""

import ctypes
import os
import sys

# Idle threads of torch and of BLAS spin by default, on the very cores that the solver's or another program's
# threads need. These are read when the libraries load.
_THREAD_SETTINGS = {"OMP_WAIT_POLICY": "PASSIVE", "GOMP_SPINCOUNT": "2000", "OPENBLAS_THREAD_TIMEOUT": "12"}
# The codes of mallopt in the GNU C library: M_TRIM_THRESHOLD and M_MMAP_THRESHOLD.
_KEPT_FREE, _LARGEST_REUSED = -1, -3
_KEPT_FREE_BYTES, _LARGEST_REUSED_BYTES = 2**29, 2**25


def prepare_process() -> None:
    """Call it before torch is imported. What the user has set stays."""
    for name, value in _THREAD_SETTINGS.items():
        os.environ.setdefault(name, value)
    if sys.platform == "linux" and not any(name.startswith("MALLOC_") for name in os.environ):
        _keep_freed_memory()


def _keep_freed_memory() -> None:
    """By default each large array is fresh from the system, and its first use costs ten times a later one."""
    # Larger arrays than those that are reused then come in huge pages.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_KEPT_FREE, _KEPT_FREE_BYTES)
        mallopt(_LARGEST_REUSED, _LARGEST_REUSED_BYTES)
