"""The device that torch computes on, and the way there for tables.

Commands import this module before they check their arguments, so torch is imported only on use.
"""

import getpass
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from mielab.errors import InputError
from mielab.limits import MAX_VOXEL_SOLVE_BYTES

if TYPE_CHECKING:
    import numpy as np
    import torch

Upload = Callable[["np.ndarray"], "torch.Tensor"]
# The rest of a card is for its driver, and for the gaps between arrays.
_USABLE_SHARE = 0.8
_held_turns: list[Any] = []


def resolve_device(device: "str | torch.device | None") -> "torch.device":
    """The device, once it is known to be present and to have double precision.

    Args:
        device: A name such as "cpu", "cuda" or "cuda:1". None is the CPU.

    Returns:
        The device with its index, so that it equals the `.device` of the tensors on it.
    """
    import torch

    remedy = "Give 'cpu', or a GPU such as 'cuda' or 'cuda:1'."
    if not isinstance(device, str | torch.device | None):
        raise InputError(f"The device is {device!r}, which is no name of a device. {remedy}")
    try:
        named = torch.device("cpu" if device is None else device)
    except RuntimeError:
        raise InputError(f"There is no kind of device called '{device}'. {remedy}") from None
    if named.type == "cpu":
        return torch.device("cpu")
    # "meta" and the like have no module: they hold no numbers, or need a library of their own.
    backend: Any = getattr(torch, named.type, None)
    found = backend.device_count() if hasattr(backend, "device_count") and backend.is_available() else 0
    if found == 0:
        raise InputError(
            f"The device '{device}' is absent: PyTorch {torch.__version__} finds none of that kind on this "
            "machine. Use 'cpu', or install the card's driver and a build of PyTorch for it."
        )
    if (named.index or 0) >= found:
        raise InputError(f"The device '{device}' is absent. Give an index from 0 to {found - 1}.")
    try:
        return torch.zeros(1, dtype=torch.complex128, device=named).device
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"The device '{device}' cannot compute in double precision, which the solvers need. Use 'cpu'. "
            f"PyTorch says: {str(error).splitlines()[0]}"
        ) from None


def memory_limit_bytes(device: "str | torch.device") -> float:
    """The most that one solve may take there. The CPU's is fixed, so that every computer gives one result."""
    import torch

    backend = getattr(torch, torch.device(device).type)
    if not hasattr(backend, "get_device_properties"):
        return MAX_VOXEL_SOLVE_BYTES
    return _USABLE_SHARE * backend.get_device_properties(device).total_memory


def device_count(device: "str | torch.device") -> int:
    """Among how many devices `own_device` chooses for this name."""
    import torch

    named = torch.device(device)
    return 1 if named.index is not None else getattr(torch, named.type).device_count()


@cache
def own_device(name: str) -> "torch.device":
    """A worker's device. With no index in the name, the processes of a computer take its cards in turn."""
    device = resolve_device(name)
    if (cards := device_count(name)) == 1:
        return device
    for turn in count():
        path = Path(tempfile.gettempdir(), f"mielab-{getpass.getuser()}-{device.type}-{turn}.lock")
        try:
            # The system frees it when this process ends, in whatever way.
            _held_turns.append(FileLock(path, thread_local=False).acquire(0))
        except Timeout:
            continue
        break
    return resolve_device(f"{device.type}:{turn % cards}")


@contextmanager
def uploading(dtype: "torch.dtype", device: "torch.device") -> Iterator[Upload]:
    """Gives a function that makes tensors of arrays. They all reach the device in one transfer, at the end.

    Until then they may be sliced, but hold no values. Floats take the precision of the real type `dtype`.
    """
    import torch

    waiting = []

    def upload(array: "np.ndarray") -> torch.Tensor:
        kind = {"f": dtype, "c": dtype.to_complex()}.get(array.dtype.kind)
        source = torch.as_tensor(array, dtype=kind)
        if device.type == "cpu":
            return source
        target = torch.empty(source.shape, dtype=source.dtype, device=device)
        if source.numel():
            waiting.append((source.clone(memory_format=torch.contiguous_format), target))
        return target

    # Tables are cached, and those made during inference could not serve a later call that needs a gradient.
    with torch.inference_mode(False):
        yield upload
        if waiting:
            parts = [source.view(-1).view(torch.uint8) for source, _ in waiting]
            arrived = torch.cat(parts).to(device).split([len(part) for part in parts])
            for (_, target), part in zip(waiting, arrived, strict=True):
                target.view(-1).view(torch.uint8).copy_(part)
