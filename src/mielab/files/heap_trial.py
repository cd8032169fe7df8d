"""A trial reading of an HDF5 file's strings, in a process that may safely be lost.

Strings of variable length live in a heap with no checksum. One wrong byte there can make the HDF5 library
loop for ever, take gigabytes or crash, and none of that can be caught in Python. This file is also that
process's script, so it imports nothing from mielab.
"""

import atexit
import faulthandler
import json
import mmap
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

import h5py

_HEAP_SIGNATURE = b"GCOL"
_MOST_STRINGS = 1_000_000
_PROCESSOR_LIMIT_S = 1.0
_CLOCK_LIMIT_S = 30.0
_BYTES_PER_S = 20e6
_SPARE_BYTES = 2**28
_ONE_AT_A_TIME = threading.Lock()


def strings_are_readable(path: Path) -> bool:
    """Whether reading every attribute and string of a non-empty file ends, and ends well."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content.find(_HEAP_SIGNATURE) < 0:
            return True
    with _ONE_AT_A_TIME:
        if _helper(os.getpid()).poll() is not None:
            _helper.cache_clear()
        helper, answer = _helper(os.getpid()), ""
        assert helper.stdin and helper.stdout
        try:
            print(json.dumps(str(path.absolute())), file=helper.stdin, flush=True)
            answer = helper.stdout.readline()
        finally:
            if not answer:
                _stop(helper)
    return answer == "good\n"


@cache
def _helper(owner_id: int) -> subprocess.Popen[str]:
    """One helper serves all the files of a process, since starting it takes longer than a trial."""
    search_path = os.pathsep.join(entry for entry in sys.path if Path(entry).is_absolute())
    helper = subprocess.Popen(
        [sys.executable, "-P", __file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        cwd=Path(__file__).parent,
        env=os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
    )
    atexit.register(_stop, helper)
    if not (helper.stdout and helper.stdout.readline()):
        raise ChildProcessError(f"{sys.executable} cannot import h5py in a new process")
    return helper


def _stop(helper: subprocess.Popen[str]) -> None:
    with suppress(OSError), helper:
        helper.kill()


def _set_limits(file_bytes: int) -> None:
    reading_s = file_bytes / _BYTES_PER_S
    faulthandler.dump_traceback_later(_CLOCK_LIMIT_S + reading_s, exit=True)
    if sys.platform != "win32":
        signal.setitimer(signal.ITIMER_PROF, _PROCESSOR_LIMIT_S + reading_s)
    if sys.platform == "linux":
        import resource

        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * mmap.PAGESIZE
        ceiling = resource.getrlimit(resource.RLIMIT_AS)[1]
        with suppress(ValueError):
            resource.setrlimit(resource.RLIMIT_AS, (in_use + _SPARE_BYTES + 4 * file_bytes, ceiling))


def _read_strings(path: str) -> None:
    file_bytes = Path(path).stat().st_size

    def read(name: str, member: h5py.HLObject) -> None:
        _set_limits(file_bytes)
        # A type that h5py cannot convert is no damage, and harms nobody who does not read it.
        for key in member.attrs:
            with suppress(TypeError):
                member.attrs[key]
        with suppress(TypeError):
            has_strings = isinstance(member, h5py.Dataset) and member.dtype.hasobject
            if has_strings and not (member.external or member.is_virtual) and member.size <= _MOST_STRINGS:
                member[()]

    _set_limits(file_bytes)
    with h5py.File(path, "r") as file:
        read("/", file)
        file.visititems(read)


def _serve() -> None:
    """Answer each path on standard input. A hang or a crash ends the process, which is an answer too."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    print("ready", flush=True)
    for line in sys.stdin:
        answer = "damaged"
        with suppress(Exception):
            _read_strings(json.loads(line))
            answer = "good"
        faulthandler.cancel_dump_traceback_later()
        print(answer, flush=True)


if __name__ == "__main__":
    _serve()
