"""One pool of threads for work that comes in independent parts. torch's thread count applies."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import TypeVar

import torch

Part = TypeVar("Part")
Result = TypeVar("Result")


def side_by_side(work: Callable[[Part], Result], parts: Iterable[Part]) -> list[Result]:
    """The results in the order of the parts.

    Each thread takes the next part that is left, and the caller is one of them. So a thread is woken only
    once, and one that finds no free core delays nobody.
    """
    waiting, results = deque(enumerate(parts)), {}

    def take_parts() -> None:
        try:
            while True:
                try:
                    number, part = waiting.popleft()
                except IndexError:
                    return
                results[number] = work(part)
        finally:
            # After an error or Ctrl-C, the others stop too.
            waiting.clear()

    count = torch.get_num_threads()
    helpers = [_pool(count - 1, os.getpid()).submit(take_parts) for _ in range(min(count, len(waiting)) - 1)]
    try:
        take_parts()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[number] for number in range(len(results))]


@lru_cache(maxsize=1)
def _pool(count: int, process_id: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so needs its own."""
    return ThreadPoolExecutor(count)
