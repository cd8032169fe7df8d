"""The body and the loss of the 3D benchmarks. It needs only what every release since 0.2.0 has.

As a script it times them: voxel_cases.py KA ORDER REFINEMENT RULE FILE, to save T, the gradient and the time.
"""

import sys
import time
from functools import cache

import numpy as np
import torch
from scipy import ndimage

import mielab

RESIN, PITCH_KR = 2.35, 0.4
SYMMETRIES = {"none": mielab.Symmetry(), "4-fold with mirrors": mielab.Symmetry(4, "xy")}


def random_body(ka, symmetry="none"):
    """Resin and air, in blobs of about a wavelength."""
    places = (np.arange(2 * round(ka / PITCH_KR)) + 0.5 - round(ka / PITCH_KR)) * PITCH_KR
    radius = np.sqrt(places[:, None, None] ** 2 + places[:, None] ** 2 + places**2)
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=radius.shape), 2)
    if symmetry != "none":
        field = sum(np.rot90(one, turn, (1, 2)) for one in (field, field[:, ::-1]) for turn in range(4))
    return torch.tensor(np.where((field > 0) & (radius < ka - PITCH_KR), RESIN, 1), dtype=torch.float32)


def with_gradient(solve, body):
    """T, and the gradient of a loss that touches all of it."""
    eps = body.clone().requires_grad_()
    matrix = solve(eps)
    matrix.backward(_weights(matrix.shape, matrix.device).to(matrix.dtype))
    return matrix.detach(), eps.grad


@cache
def _weights(shape, device):
    return torch.rand(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)).to(device)


def adjoint(n_max, ka, rule="blended", symmetry="none", **more):
    options = {"ka": ka, "rule": rule, "symmetry": SYMMETRIES[symmetry]} | more
    return lambda eps: mielab.solve_voxels(eps, PITCH_KR, n_max, **options).entries


def main(ka, n_max, refinement, rule, file):
    body, solve, clock = random_body(ka), adjoint(n_max, ka, rule, refinement=refinement), []
    while len(clock) < 3 or clock[-1] - clock[0] < 2:
        found = with_gradient(solve, body)
        clock.append(time.perf_counter())
    torch.save([*found, float(np.diff(clock).min())], file)


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), *sys.argv[4:])
