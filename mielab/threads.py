"""One pool of threads for work that comes in independent parts. torch's thread count applies."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache, lru_cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

Part = TypeVar("Part")
Result = TypeVar("Result")


def side_by_side(
    work: Callable[[Part], Result], parts: Iterable[Part], most: int | None = None
) -> list[Result]:
    """The results in the order of the parts, of which up to `most` are worked on at once.

    Each thread takes the next part that is left, and the caller is one of them. So a thread is woken only
    once, and one that finds no free core delays nobody.
    """
    waiting, results, threads = deque(enumerate(parts)), {}, torch.get_num_threads()
    count = min(threads, len(waiting), most or threads)
    if count <= 1:
        return [work(part) for _, part in waiting]

    def take_parts() -> None:
        # torch sets a new thread's count when it is first asked. Each then keeps to its share of the cores.
        torch.get_num_threads()
        try:
            with _openmp().limit(limits=threads // count):
                while True:
                    try:
                        number, part = waiting.popleft()
                    except IndexError:
                        return
                    results[number] = work(part)
        finally:
            # After an error or Ctrl-C, the others stop too.
            waiting.clear()

    helpers = [_pool(threads - 1, os.getpid()).submit(take_parts) for _ in range(count - 1)]
    try:
        take_parts()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[number] for number in range(len(results))]


def one_thread() -> AbstractContextManager[object]:
    """For light work between two calls of `side_by_side`: woken for it, torch's threads would then spin."""
    return _openmp().limit(limits=1)


@lru_cache(maxsize=1)
def _pool(count: int, process_id: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so needs its own."""
    return ThreadPoolExecutor(count)


@cache
def _openmp() -> ThreadpoolController:
    """Its limits hold for the calling thread alone, unlike torch.set_num_threads."""
    return ThreadpoolController().select(user_api="openmp")
