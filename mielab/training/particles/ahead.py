"""The first axial design on a computer has two processes compile its loops, half each.

The second starts before torch is imported, which takes seconds too.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mielab.compiling import needs_compiling
from mielab.solvers.propagator.surface import gradient_form, write_blocks
from mielab.solvers.propagator.sweep import sweep_gradient


@contextmanager
def compiling_ahead() -> Iterator[bool]:
    """Gives whether the other process was started, which it is not if the cache has the loops already."""
    if not needs_compiling(sweep_gradient):
        yield False
        return
    silence = subprocess.DEVNULL
    # -P keeps the user's own folder off the path.
    command = [sys.executable, "-P", "-m", __name__]
    helper = subprocess.Popen(command, stdin=silence, stdout=silence, stderr=silence)
    try:
        yield True
    finally:
        helper.kill()
        helper.wait()


def compile_own_half() -> None:
    """What the other process leaves out, or comes to late. Only the types of the arguments count."""
    blocks, solutions = np.zeros((3, 2, 2), complex), np.zeros((2, 3), np.float32)[:, :2]
    write_blocks(blocks, solutions, solutions, np.zeros((1, 2, 5)), 0)
    gradient_form(blocks, blocks[0], 0)
    _solve(np.float64, with_gradient=False)


def _solve(precision: type, *, with_gradient: bool) -> None:
    import torch

    from mielab.solvers.propagator.blocks import propagator_blocks

    permittivity = torch.tensor(np.full((1, 1), 2, precision), requires_grad=with_gradient)
    blocks = propagator_blocks(permittivity, np.array([0, 1.0]), np.array([0, np.pi]), 2, "blended", 1.0)
    if with_gradient:
        blocks.abs().sum().backward()


def _compile_other_half() -> None:
    from mielab.training.transforms.brush import follow_field

    _solve(np.float32, with_gradient=True)
    solid = np.zeros((4, 4), bool)
    follow_field(solid, np.zeros(solid.shape), ~solid, (2, 2), 1)


if __name__ == "__main__":
    _compile_other_half()
