import threading

import pytest
import torch

from mielab.threads import side_by_side


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


def test_parts_run_at_once_and_come_back_in_order():
    together = threading.Barrier(3, timeout=60)

    def work(part):
        together.wait()
        return sum(side_by_side(abs, [part, -part]))

    assert side_by_side(work, range(9)) == list(range(0, 18, 2))


@pytest.mark.parametrize("in_the_caller", [True, False])
def test_an_error_in_any_thread_reaches_the_caller(in_the_caller):
    together, caller = threading.Barrier(3, timeout=60), threading.current_thread()

    def work(part):
        together.wait()
        if (threading.current_thread() is caller) == in_the_caller:
            raise IndexError("no such cell")

    with pytest.raises(IndexError, match="no such cell"):
        side_by_side(work, range(3))
