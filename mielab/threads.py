"""One pool of threads for work that comes in independent parts. torch's thread count applies."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import TypeVar

import torch

Part = TypeVar("Part")
Result = TypeVar("Result")


def side_by_side(work: Callable[[Part], Result], parts: Iterable[Part]) -> Iterator[Result]:
    """The results in the order of the parts. `work` must not call this itself."""
    count, parts = torch.get_num_threads(), list(parts)
    return map(work, parts) if min(count, len(parts)) == 1 else _pool(count, os.getpid()).map(work, parts)


@lru_cache(maxsize=1)
def _pool(count: int, process_id: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so needs its own."""
    return ThreadPoolExecutor(count)
