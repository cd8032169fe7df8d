"""The light that a substrate sends back to the scatterer, and the T-matrix that includes it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from math import cosh, log
from typing import Any

import numpy as np
import torch

from mielab.errors import ConvergenceError
from mielab.tmatrix.entries import (
    block_modes,
    entries_times,
    mirror_image,
    mode_maps,
    order_of_entries,
    orders_of_rows,
)
from mielab.tmatrix.linear import identity_like, solve_systems
from mielab.tmatrix.substrate.layers import Substrate
from mielab.tmatrix.substrate.near_field import ring_integrals
from mielab.tmatrix.substrate.plane_waves import sommerfeld_nodes
from mielab.waves.fields import far_field_matrix
from mielab.waves.modes import mode_table, order_of

# The values of arccosh(kappa) among which a reach is chosen. A grid keeps it still under small changes of T.
_DECAYS = np.concatenate([np.arange(0, 2, 0.05), np.arange(2, 16, 0.25)])
_NEGLIGIBLE = log(1e-10)
_DECAYED = log(1e-4)
# No particle above the plane answers an evanescent wave this strongly, so such an answer is T's cut-off.
_UNPHYSICAL = log(1e3)
# Blocks of high m are small. Solving them in this many groups saves two thirds of the work.
_GROUPS = 4
_LARGEST_SINGLE_SCALE = 1e15


def dressed_entries(entries: torch.Tensor, substrate: Substrate) -> tuple[torch.Tensor, Substrate]:
    """(1 - T R)^-1 T, dense or in blocks as T is, and the substrate with the reach that was used."""
    substrate, n_max = with_reach(substrate, entries), order_of_entries(entries)
    reflection, scales = _reflection_like(substrate, n_max, entries.dtype, entries.device)
    if entries.ndim == 2:
        scales = scales.flatten()[mode_maps(n_max, entries.device).places]
    both = scales[..., :, None] * scales[..., None, :]
    scaled = _times(entries.to(reflection.dtype), both)
    if entries.ndim == 3:
        solved = _DressedBlocks.apply(scaled, reflection)
    else:
        solved = solve_systems(identity_like(scaled) - entries_times(reflection.mT, scaled.T).T, scaled)
    return _times(solved, 1 / both).to(entries.dtype), substrate


def returning_coefficients(substrate: Substrate, outgoing: torch.Tensor) -> torch.Tensor:
    """R b: the regular coefficients of what the substrate sends back of outgoing waves."""
    scaled, scales = _scaled_reflection(substrate, order_of(len(outgoing)))
    return entries_times((scaled * scales[:, :, None] * scales[:, None, :]).to(outgoing), outgoing)


def mutual_reflection(
    substrate: Substrate,
    n_out: int,
    receiver_kr: np.ndarray,
    n_in: int,
    sender_kr: np.ndarray,
    sectors: list[int | None],
) -> dict[int | None, np.ndarray]:
    """R from outgoing waves about one centre to regular ones about another: whole for None, or for each m."""
    assert substrate.reach is not None
    (x, y, _), path_kr = receiver_kr - sender_kr, 2 * substrate.height_kr + receiver_kr[2] + sender_kr[2]
    depth_kr = path_kr + 2 * substrate.film_thickness_kr * abs(substrate.indices()[1].real)
    theta, weights = sommerfeld_nodes(max(n_out, n_in), substrate.reach, depth_kr, np.hypot(x, y))
    kz, phi_rad = np.cos(theta), np.zeros(len(theta))
    decay = np.exp(0.5j * kz * path_kr)[:, None, None]
    factors = 4 * np.pi * weights[:, None] * substrate.fresnel(kz).reflected
    up = decay * factors[..., None] * far_field_matrix(n_out, theta.conj(), phi_rad).conj()
    down = decay * far_field_matrix(n_in, np.pi - theta, phi_rad)
    m_out, m_in = mode_table(n_out)[1], mode_table(n_in)[1]
    if sectors != [None]:
        return {m: np.tensordot(up[..., m_out == m], down[..., m_in == m], ([0, 1], [0, 1])) for m in sectors}
    turns = np.arange(-n_out - n_in, n_out + n_in + 1)
    rings = ring_integrals(turns, np.sin(theta) * np.hypot(x, y)).T * np.exp(1j * turns * np.arctan2(y, x))
    matrix = np.empty((len(m_out), len(m_in)), complex)
    for m in range(-n_out, n_out + 1):
        sent = down * rings[:, None, m_in - m + n_out + n_in]
        matrix[m_out == m] = np.tensordot(up[..., m_out == m], sent, ([0, 1], [0, 1]))
    return {None: matrix}


def with_reach(substrate: Substrate, entries: torch.Tensor) -> Substrate:
    """The substrate with a reach: its own, or else the one that suits this T-matrix.

    A bound on the particle's answer to an evanescent wave, times that wave's decay to the plane and back,
    falls with kappa if the plane is clear of the bounding sphere. The integral then runs until nothing is
    left. Otherwise it stops before the bound outgrows what the orders of T can cancel.
    """
    if substrate.reach is not None and np.isfinite(substrate.reach):
        return substrate
    magnitudes = entries.detach().abs().cpu().numpy()
    sizes = np.log(np.maximum(_largest_by_order_sum(magnitudes), 1e-300))
    growth = sizes[:, None] + np.arange(len(sizes))[:, None] * _DECAYS
    bound = growth.max(axis=0) - 2 * substrate.height_kr * np.sinh(_DECAYS)
    # A small particle's whole answer is weak, and the bound is judged against its own strength.
    relative = bound - np.maximum.accumulate(bound)
    end = int(np.flatnonzero(relative > _NEGLIGIBLE)[-1])
    if substrate.reach is None and (bound[: end + 1] > _UNPHYSICAL).any() and not _is_a_sphere(magnitudes):
        end = max(int(np.argmax(bound > _UNPHYSICAL)), 1)
        least = int(relative[:end].argmin())
        end = least if relative[least] < _DECAYED else end - 1
    return replace(substrate, reach=cosh(_DECAYS[end]))


def reach_for_particle(ka: float, n_max: int) -> float:
    """The reach for a particle whose bounding sphere the plane cuts, such as a print on its pedestal.

    It is the estimate of Egel et al. (2017, arXiv:1708.05557), whose second term is
    held at its value for ka = 28, the largest size at which we have checked it.
    """
    return max((0.38 * n_max + 1) / ka + 0.03 * min(ka, 28.0), 1.0)


@lru_cache(maxsize=4)
def _reflection_like(
    substrate: Substrate, n_max: int, dtype: torch.dtype, device: torch.device
) -> tuple[torch.Tensor, torch.Tensor]:
    """`_scaled_reflection` on a device, and in double precision where single would overflow."""
    scaled, scales = _scaled_reflection(substrate, n_max)
    dtype = torch.complex128 if scales.max() > _LARGEST_SINGLE_SCALE else dtype
    return scaled.to(device, dtype), scales.to(device, dtype.to_real())


@lru_cache(maxsize=4)
def _scaled_reflection(substrate: Substrate, n_max: int) -> tuple[torch.Tensor, torch.Tensor]:
    """R over the scales of its rows and columns, as axial blocks, and those scales [block, row].

    R = 2 Int conj f(theta) r f(pi - theta) exp(2 i kz h) dOmega, with conj f continued to complex theta.
    Its entries of high order are huge where those of T are tiny, so both are scaled before they meet.
    """
    assert substrate.reach is not None
    depth_kr = 2 * (substrate.height_kr + substrate.film_thickness_kr * abs(substrate.indices()[1].real))
    theta, weights = sommerfeld_nodes(n_max, substrate.reach, depth_kr)
    kz, phi_rad = np.cos(theta), np.zeros(len(theta))
    decay = np.exp(1j * kz * substrate.height_kr)[:, None, None]
    with np.errstate(over="ignore", invalid="ignore"):
        down = decay * far_field_matrix(n_max, np.pi - theta, phi_rad)
        up = decay * far_field_matrix(n_max, theta.conj(), phi_rad).conj()
        strengths = np.einsum("p,pcm->m", abs(weights), abs(down) ** 2)
    if not np.isfinite(strengths).all():
        raise ConvergenceError(
            f"Waves of order {n_max} overflow this close to the substrate. Cut the T-matrix to a lower order "
            "with resized(), or give the substrate a smaller reach."
        )
    scales = np.sqrt(np.maximum(4 * np.pi * strengths, 1))
    factors = 4 * np.pi * weights[:, None] * substrate.fresnel(kz).reflected
    modes, present = block_modes(n_max)
    up, down = (
        (torch.from_numpy(waves / scales).flatten(0, 1)[:, modes] * present).transpose(0, 1)
        for waves in (up * factors[..., None], down)
    )
    return up.mT @ down, torch.where(present, torch.from_numpy(scales)[modes], 1.0)


def _times(entries: torch.Tensor, factors: torch.Tensor) -> torch.Tensor:
    return torch.view_as_complex(torch.view_as_real(entries.resolve_conj()) * factors[..., None])


class _DressedBlocks(torch.autograd.Function):
    """D = (1 - T R)^-1 T. Its change is (1 + D R) dT (1 + R D), so the gradient needs no further solve."""

    @staticmethod
    def forward(context: Any, blocks: torch.Tensor, reflection: torch.Tensor) -> torch.Tensor:
        n_max, solved = len(blocks) // 2, torch.zeros_like(blocks)
        # A particle's blocks for -m mirror those for m, and so do the substrate's.
        is_mirrored = blocks.is_cpu and torch.equal(blocks[:n_max], mirror_image(blocks[n_max + 1 :]))
        for group in _groups(n_max, with_negative=not is_mirrored):
            part = blocks[group]
            solved[group] = solve_systems(identity_like(part) - part @ reflection[group], part)
        if is_mirrored:
            solved[:n_max] = mirror_image(solved[n_max + 1 :])
        context.save_for_backward(solved, reflection)
        return solved

    @staticmethod
    def backward(context: Any, by_solved: torch.Tensor) -> tuple[torch.Tensor, None]:
        (solved, reflection), by_blocks = context.saved_tensors, torch.zeros_like(by_solved)
        for group in _groups(len(solved) // 2, with_negative=True):
            dressed_back, reflected_back = (one[group].mH.resolve_conj() for one in (solved, reflection))
            half = by_solved[group] + reflected_back @ (dressed_back @ by_solved[group])
            by_blocks[group] = half + half @ dressed_back @ reflected_back
        return by_blocks, None


def _groups(n_max: int, *, with_negative: bool) -> Iterator[tuple[slice, slice, slice]]:
    """Runs of blocks, each without the rows and columns that none of them has."""
    for low, high in pairwise(np.unique(np.linspace(0, n_max + 1, _GROUPS + 1).astype(int)).tolist()):
        used = slice(2 * max(low - 1, 0), None)
        yield slice(n_max + low, n_max + high), used, used
        if with_negative and high > 1:
            yield slice(n_max - high + 1, n_max - max(low, 1) + 1), used, used


def _largest_by_order_sum(magnitudes: np.ndarray) -> np.ndarray:
    """For each n + n', the largest entry between those orders."""
    n_max = order_of_entries(magnitudes)
    starts = np.flatnonzero(np.diff(orders_of_rows(magnitudes), prepend=0))
    sizes = magnitudes.max(axis=0) if magnitudes.ndim == 3 else magnitudes
    by_orders = np.maximum.reduceat(np.maximum.reduceat(sizes, starts, axis=0), starts, axis=1)
    largest, orders = np.zeros(2 * n_max + 1), np.arange(1, n_max + 1)
    np.maximum.at(largest, orders[:, None] + orders, by_orders)
    return largest


def _is_a_sphere(magnitudes: np.ndarray) -> bool:
    """Whether T is diagonal. A sphere's resonances may be strong, yet the plane never cuts it."""
    return np.count_nonzero(magnitudes) == np.count_nonzero(magnitudes.diagonal(0, -2, -1))
