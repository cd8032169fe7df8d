"""Where mielab keeps what it can fetch or compute again."""

import contextlib
import contextvars
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import platformdirs

from mielab.errors import MielabError
from mielab.files.safe import atomic_path

# Beyond this the solves that were used longest ago leave the cache.
_SOLVES_BYTES = 2**30


def cache_root() -> Path:
    """MIELAB_CACHE if that is set, or else the user's cache."""
    return Path(os.environ.get("MIELAB_CACHE") or platformdirs.user_cache_path("mielab", False))


def cached_arrays(name: str) -> dict[str, np.ndarray]:
    """What `keep_arrays` kept of a solve, or nothing. A damaged archive fails its checksum."""
    with contextlib.suppress(Exception), np.load(_path(name), allow_pickle=False) as archive:
        arrays = dict(archive)
        _path(name).touch()
        return arrays
    return {}


def keep_arrays(name: str, arrays: Mapping[str, np.ndarray]) -> None:
    """They are kept at once, also inside a block of `together`, whose failure must not lose a long solve."""
    contextvars.Context().run(_keep, name, arrays)


def _keep(name: str, arrays: Mapping[str, np.ndarray]) -> None:
    """A cache that cannot be written costs only time."""
    with contextlib.suppress(OSError, MielabError):
        with atomic_path(_path(name), overwrite=True) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
        kept_bytes = 0
        for path in sorted(_path(name).parent.glob("*.np[yz]"), key=lambda one: -one.stat().st_mtime):
            kept_bytes += path.stat().st_size
            if kept_bytes > _SOLVES_BYTES and path != _path(name):
                path.unlink()


def _path(name: str) -> Path:
    return cache_root() / "tmatrices" / f"{name}.npz"
