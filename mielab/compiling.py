"""Loops that numba compiles on first use. The wait is announced, and the code is kept for the next time."""

import contextlib
import gc
import signal
import threading
import zlib
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock, Timeout
from llvmlite import binding
from numba.core import config, event
from numba.core.compiler_lock import global_compiler_lock

from mielab import progress

Function = TypeVar("Function", bound=Callable[..., Any])
_LOCK_TIMEOUT_S = 20
_COMPILING_TIMEOUT_S = 120


def _has_wide_registers() -> bool:
    if config.CPU_FEATURES is not None:
        return "+avx512f" in config.CPU_FEATURES
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


VECTOR_BYTES = 64 if _has_wide_registers() else 32


def compiled(purpose: str, **options: Any) -> Callable[[Function], Function]:
    """For a loop that Python calls. `purpose` names it to the user, as in "Compiling the solver"."""

    def decorate(function: Function) -> Function:
        try:
            kernel = numba.njit(cache=True, nogil=True, **options)(function)
            kernel._cache.save_overload = partial(_save_alone, kernel._cache, kernel._cache.save_overload)
            kernel.compile = partial(_compile_alone, kernel, kernel.compile)
        except RuntimeError:
            # Neither the package's folder nor the user's cache can be written.
            kernel = numba.njit(nogil=True, **options)(function)
        kernel.purpose, kernel.compile = purpose, partial(_holding_ctrl_c, kernel.compile)

        @wraps(function)
        def run(*arguments: Any) -> Any:
            try:
                return kernel(*arguments) if kernel.overloads else _holding_ctrl_c(kernel, *arguments)
            except SystemError as error:
                # A signal that came during the loop is raised while numba hands over the results.
                cause: BaseException | None = error
                while isinstance(cause, SystemError):
                    cause = cause.__cause__
                raise cause or error from None

        vars(run)["kernel"] = kernel
        return cast(Function, run)

    return decorate


def needs_compiling(loop: Callable[..., Any]) -> bool:
    """Whether this loop has a cache, through which another process could hand it over, and that is empty."""
    file = getattr(vars(loop)["kernel"]._cache, "_cache_file", None)
    return file is not None and not file._load_index()


def inner(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a loop that only compiled code calls. It needs no entry from Python, and no cache of its own."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)


def _compile_alone(kernel: Any, compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """If another process is compiling the same code, it is sooner to wait for it and to load that."""
    name = f"{kernel.__name__}-{zlib.crc32(str(signature).encode()):x}.lock"
    lock = FileLock(Path(kernel._cache.cache_path, name))
    with global_compiler_lock, contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):
            try:
                held.enter_context(lock.acquire(0))
            except Timeout:
                with progress.compiling(kernel.purpose):
                    held.enter_context(lock.acquire(_COMPILING_TIMEOUT_S))
        # The compiler makes millions of objects, and searching them for cycles takes a sixth of its time.
        if gc.isenabled():
            gc.disable()
            held.callback(gc.enable)
        return compile_for(signature)


def _save_alone(cache: Any, save: Callable[..., None], *arguments: Any) -> None:
    """Two processes that save at once can give one file name to the code for different types."""
    # A cache that cannot be written costs only time.
    with contextlib.suppress(OSError), FileLock(Path(cache.cache_path, "mielab.lock"), _LOCK_TIMEOUT_S):
        save(*arguments)


def _holding_ctrl_c(work: Callable[..., Any], *arguments: Any) -> Any:
    """Ctrl-C waits for the end of the work, or of the compiler's pass.

    It would be lost within a callback from LLVM, or in the import that numba makes for its first results.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return work(*arguments)
    interruption = _Interruption()
    signal.signal(signal.SIGINT, interruption.note)
    try:
        with event.install_listener("numba:run_pass", interruption):
            return work(*arguments)
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        interruption.on_start(None)


class _Interruption(event.Listener):
    is_pending = False

    def note(self, *_: Any) -> None:
        self.is_pending = True

    def on_start(self, happening: Any) -> None:
        if self.is_pending:
            raise KeyboardInterrupt

    def on_end(self, happening: Any) -> None:
        pass


class _Announcer(event.Listener):
    """numba tells of each function that it really compiles, and not of those that it loads."""

    def __init__(self) -> None:
        self.waits: list[contextlib.ExitStack] = []

    def on_start(self, happening: Any) -> None:
        self.waits.append(contextlib.ExitStack())
        if purpose := getattr(happening.data["dispatcher"], "purpose", None):
            self.waits[-1].enter_context(progress.compiling(purpose))

    def on_end(self, happening: Any) -> None:
        self.waits.pop().close()


event.register("numba:compile", _Announcer())
