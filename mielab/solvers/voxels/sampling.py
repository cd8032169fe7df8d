"""Fields on voxels, smoothed and read on the nodes of every step.

The voxels are boxes with sharp faces, which nodes on a sphere would hit or miss by chance. So a field is
first rid of the detail that no mode can see, on a grid of its own, and interpolated there. It is all linear.
"""

from functools import lru_cache
from math import ceil, pi

import numpy as np
import torch
from torch.nn.functional import grid_sample

from mielab.devices import uploading
from mielab.particle.lattice import Lattice, voxel_centres
from mielab.solvers.voxels.plan import TAIL, Plan, Step
from mielab.waves.angular import angular_table
from mielab.waves.directions import spherical_basis

# In units of 1 / band: the pitch of the smoothed grid, and the pitch and the blur of the one for the normals.
_FINE_PITCH = 1.4
_COARSE_PITCH = 2.6
_NORMAL_BLUR = 3.2
_FILTER_POWER = 6
# A Gaussian of the width 1 / (n sqrt(pi)) takes as much variance from a wall as a cut at the order n does.
_ANGULAR_BLUR = pi**-0.5


def sampled(fields: torch.Tensor, lattice: Lattice, plan: Plan) -> torch.Tensor:
    """From real [field, z, y, x] to [field, node]."""
    (filters,) = _filters(fields.shape[1:], lattice, plan, ("sharp",), fields.dtype, fields.device)
    along_z, along_y, along_x = filters
    grid = along_z @ (along_y @ (fields @ along_x.T)).flatten(2)
    return _interpolated(grid.unflatten(2, (len(along_y), -1)), plan, _FINE_PITCH)


def sampled_slope(field: torch.Tensor, lattice: Lattice, plan: Plan) -> torch.Tensor:
    """From real [z, y, x] to the blurred field's gradient times the blur: [r or theta or phi, node]."""
    blur, slope = _filters(field.shape, lattice, plan, ("blur", "slope"), field.dtype, field.device)
    along_x = field @ torch.stack([slope[2].T, blur[2].T])[:, None]
    planes = torch.stack([blur[1] @ along_x[0], slope[1] @ along_x[1], blur[1] @ along_x[1]])
    grid = torch.stack([blur[0], blur[0], slope[0]]) @ planes.flatten(2)
    cartesian = _interpolated(grid.unflatten(2, planes.shape[2:]), plan, _COARSE_PITCH)
    return (_frames(plan, field.dtype, field.device)[1] * cartesian).sum(dim=1)


def by_step(samples: torch.Tensor, plan: Plan) -> list[torch.Tensor]:
    """From [field, node] to [field, radius, theta, phi] for each step."""
    shapes = [(len(step.sampled_kr), len(step.theta_rad), step.azimuths) for step in plan.steps]
    parts = samples.split([int(np.prod(shape)) for shape in shapes], dim=1)
    return [part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)]


def blurred_over_spheres(samples: torch.Tensor, plan: Plan) -> torch.Tensor:
    """Real [field, node], each sphere blurred to the detail that its order resolves."""
    parts = []
    for part, blur in zip(by_step(samples, plan), _blurs(plan, samples.dtype, samples.device), strict=True):
        # [m, theta, (field and radius, real or imaginary)]
        series = torch.view_as_real(torch.fft.rfft(part.flatten(0, 1))).transpose(0, 2).flatten(2)
        series = (blur @ series).unflatten(2, (-1, 2)).transpose(0, 2).contiguous()
        parts.append(torch.fft.irfft(torch.view_as_complex(series)).reshape(len(samples), -1))
    return torch.cat(parts, dim=1)


def _interpolated(grid: torch.Tensor, plan: Plan, pitch: float) -> torch.Tensor:
    nodes = _frames(plan, grid.dtype, grid.device)[0] * (2 * plan.band / (pitch * (grid.shape[1] - 1)))
    # The CPU's threads share only a batch, so the nodes go in as two halves.
    halves = 2 if grid.is_cpu and torch.get_num_threads() > 1 else 1
    samples = grid_sample(
        grid.expand(halves, *grid.shape), nodes.view(halves, 1, 1, -1, 3), align_corners=True
    )
    return samples.transpose(0, 1).reshape(len(grid), -1)


@lru_cache(maxsize=16)
def _filters(
    shape: tuple[int, ...],
    lattice: Lattice,
    plan: Plan,
    kinds: tuple[str, ...],
    dtype: torch.dtype,
    device: torch.device,
) -> list[list[torch.Tensor]]:
    """For each kind, the filters along z, y and x."""
    axes = list(zip(shape, lattice.pitches_kr, lattice.offsets_kr, strict=True))
    reach_kr = plan.steps[-1].outer_kr + TAIL / plan.band
    with uploading(dtype, device) as upload:
        return [[upload(_filter(*axis, reach_kr, plan.band, kind)) for axis in axes] for kind in kinds]


@lru_cache(maxsize=32)
def _filter(
    voxels: int, pitch_kr: float, offset_kr: float, reach_kr: float, band: float, kind: str
) -> np.ndarray:
    """[node, voxel] along one axis. Linear interpolation between the nodes gives the filtered boxes."""
    spacing_kr = (_FINE_PITCH if kind == "sharp" else _COARSE_PITCH) / band
    nodes = voxel_centres(2 * ceil(reach_kr / spacing_kr) + 1, spacing_kr)
    centres = voxel_centres(voxels, pitch_kr) + offset_kr
    # The sum over wavenumbers repeats the voxels, at a distance from which no ripple returns.
    k_step = 2 * pi / (nodes[-1] + abs(centres).max() + pitch_kr + 20 * TAIL / band)
    k = np.arange(k_step / 2, 2 * band, k_step)
    if kind == "sharp":
        response = np.exp(-((k / band) ** _FILTER_POWER)) / np.sinc(k * spacing_kr / (2 * pi)) ** 2
    else:
        scaled = k * _NORMAL_BLUR / band
        response = np.exp(-(scaled**2) / 2) * (1j * scaled if kind == "slope" else 1)
    response = response * np.sinc(k * pitch_kr / (2 * pi)) * (pitch_kr * k_step / pi)
    matrix = ((np.exp(1j * np.outer(nodes, k)) * response) @ np.exp(-1j * np.outer(k, centres))).real
    # Products of the far tails would be subnormal numbers, which are slow.
    return np.where(np.abs(matrix) > 1e-9 * np.abs(matrix).max(), matrix, 0.0)


@lru_cache(maxsize=2)
def _frames(plan: Plan, dtype: torch.dtype, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    """The nodes as grid_sample takes them, and their unit vectors [r or theta or phi, x or y or z, node]."""
    points: list[torch.Tensor] = []
    frames = []
    for step in plan.steps:
        phi_rad = np.arange(step.azimuths) * 2 * pi / step.azimuths
        angles = (grid.ravel() for grid in np.meshgrid(step.theta_rad, phi_rad, indexing="ij"))
        basis = torch.from_numpy(spherical_basis(*angles)).to(dtype)
        points.extend(float(radius) * basis[:, 0] for radius in step.sampled_kr)
        frames.extend([basis.permute(1, 2, 0)] * len(step.sampled_kr))
    with uploading(dtype, device) as upload:
        nodes = upload(torch.cat(points).numpy())
        return nodes, upload(torch.cat(frames, dim=2).numpy())


@lru_cache(maxsize=2)
def _blurs(plan: Plan, dtype: torch.dtype, device: torch.device) -> list[torch.Tensor]:
    with uploading(dtype, device) as upload:
        return [upload(_blur(step)) for step in plan.steps]


def _blur(step: Step) -> np.ndarray:
    """[m, theta, theta]: to spherical harmonics, each damped by its degree, and back."""
    degrees = np.arange(len(step.theta_rad))
    harmonics = angular_table(degrees[-1], step.theta_rad).y.transpose(1, 0, 2)
    damping = np.exp(-degrees * (degrees + 1) * (_ANGULAR_BLUR / (step.order + 1)) ** 2 / 2)
    blur = (harmonics.mT * damping) @ (harmonics * (2 * pi * step.theta_weights))
    blur[np.abs(blur) < 1e-17] = 0
    return np.pad(blur, [(0, step.azimuths // 2 + 1 - len(blur)), (0, 0), (0, 0)])
