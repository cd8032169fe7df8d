import os
import subprocess
import sys
import threading

import pytest
import torch

from mielab.studies.cores import usable_cores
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


SHARING = """
import torch, mielab
from mielab.threads import side_by_side
assert side_by_side(lambda _: torch.get_num_threads(), range(4)) == [1] * 4 and torch.get_num_threads() == 2
eps, found = 1 + torch.rand(5, 6, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(0)), []
for threads in (2, 1):
    torch.set_num_threads(threads)
    t = mielab.solve_voxels(eps.requires_grad_(), 0.8, 11, refinement=0.5).entries
    found.append((t, torch.autograd.grad(t[:40, 9:].sum().real, eps)))
torch.testing.assert_close(*found, atol=1e-9, rtol=1e-7)
"""


@pytest.mark.slow
@pytest.mark.skipif(usable_cores() < 2, reason="torch starts no more threads than there are cores")
def test_each_thread_keeps_to_its_core_and_two_solve_voxels_as_one_does():
    kept = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    subprocess.run([sys.executable, "-c", SHARING], env=kept | {"OMP_NUM_THREADS": "2"}, check=True)
