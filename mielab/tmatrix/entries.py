"""The entries of a T-matrix, as axial blocks or as a dense matrix: their layout, product and symmetries.

Blocks are indexed [m + n_max, 2(n-1) + s, 2(n'-1) + s'], with zeros where n < |m|. A symmetry's map is its
own inverse, and a matrix has the symmetry when the map leaves it unchanged. Those maps also take arrays, so
that a stored matrix can be inspected without waiting for torch.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mielab.errors import InputError
from mielab.limits import MAX_DENSE_ORDER
from mielab.waves.modes import mode_count, mode_table, order_of

if TYPE_CHECKING:
    import torch


class ModeMaps(NamedTuple):
    """Tables for rearranging the modes of one order.

    Attributes:
        modes: For each [block, row], the mode that stands there, or 0 if none does.
        present: Whether one does.
        places: For each mode, its place among the flattened [block, row].
        partners: For each mode (n, m), the mode (n, -m).
        m_signs: (-1)^m for each mode.
        n_signs: (-1)^n for each mode.
    """

    modes: Any
    present: Any
    places: Any
    partners: Any
    m_signs: Any
    n_signs: Any


@lru_cache(maxsize=64)
def mode_maps(n_max: int, device: torch.device | str | None) -> ModeMaps:
    """As tensors that stay on this device, or with None as arrays."""
    if device is not None:
        import torch

        return ModeMaps(*(torch.from_numpy(table).to(device) for table in mode_maps(n_max, None)))
    n, m, polarization = mode_table(n_max)
    places, index = (m + n_max) * 2 * n_max + 2 * (n - 1) + polarization, np.arange(len(n))
    modes, present = (np.zeros((2 * n_max + 1, 2 * n_max), kind) for kind in (np.int64, bool))
    modes.flat[places], present.flat[places] = index, True
    m_signs, n_signs = (1 - 2 * (powers % 2).astype(np.int8) for powers in (m, n))
    return ModeMaps(modes, present, places, index - 4 * m, m_signs, n_signs)


def block_modes(n_max: int, device: torch.device | str = "cpu") -> tuple[torch.Tensor, torch.Tensor]:
    """For each [block, row]: the mode that stands there (0 if none), and whether one does."""
    return mode_maps(n_max, device)[:2]


def allowed_entries(n_max: int, device: torch.device | str = "cpu") -> torch.Tensor:
    """Which entries of the padded axial blocks join two modes that exist."""
    _, present = block_modes(n_max, device)
    return present[:, :, None] & present[:, None, :]


def first_row(m: int) -> int:
    """Where the modes that exist, those with n >= |m|, start in the padded block of this m."""
    return 2 * max(abs(m) - 1, 0)


def order_of_entries(entries: Any) -> int:
    return entries.shape[-1] // 2 if entries.ndim == 3 else order_of(len(entries))


def checked_order(n_max: int) -> int:
    if n_max < 1:
        raise InputError(f"The order is {n_max}. Give 1 or more.")
    return n_max


def check_dense_order(n_max: int) -> None:
    if n_max > MAX_DENSE_ORDER:
        raise InputError(
            f"A dense T-matrix of order {n_max} is beyond the limit of {MAX_DENSE_ORDER}. "
            "Use .blocks or .apply(), or .resized() to a lower order first."
        )


def dense_entries(entries: torch.Tensor) -> torch.Tensor:
    """The square matrix in tmat.h5 order."""
    if entries.ndim == 2:
        return entries
    n_max = order_of_entries(entries)
    check_dense_order(n_max)
    modes, _ = block_modes(n_max, entries.device)
    block, row, column = allowed_entries(n_max, entries.device).nonzero(as_tuple=True)
    matrix = entries.new_zeros(mode_count(n_max), mode_count(n_max))
    return matrix.index_put_((modes[block, row], modes[block, column]), entries[block, row, column])


def resized_entries(entries: torch.Tensor, n_max: int) -> torch.Tensor:
    """Cut to a lower order, or filled with zeros to a higher one."""
    import torch

    checked_order(n_max)
    if entries.ndim == 2:
        return torch.nn.functional.pad(entries, [0, mode_count(n_max) - len(entries)] * 2)
    change = n_max - order_of_entries(entries)
    return torch.nn.functional.pad(entries, [0, 2 * change, 0, 2 * change, change, change])


def entries_times(entries: torch.Tensor, columns: torch.Tensor) -> torch.Tensor:
    """The matrix times coefficients [mode] or [mode, column]. Blocks are not made dense."""
    if entries.ndim == 2:
        return entries @ columns
    maps = _maps_for(entries)
    gathered = columns.reshape(len(columns), -1).index_select(0, maps.modes.flatten())
    product = (entries @ gathered.unflatten(0, maps.modes.shape)).flatten(0, 1)
    return product.index_select(0, maps.places).reshape(columns.shape)


def orders_of_rows(entries: Any) -> np.ndarray:
    n_max = order_of_entries(entries)
    return np.arange(2 * n_max) // 2 + 1 if entries.ndim == 3 else mode_table(n_max)[0]


def reciprocal_image(entries: Any) -> Any:
    """T[n, m, s; n', m', s'] -> (-1)^(m + m') T[n', -m', s'; n, -m, s]."""
    return _negate_m(entries).mT


def mirror_image(entries: Any) -> Any:
    """The scatterer reflected in the plane y = 0: m -> -m, and the electric-magnetic entries change sign."""
    return _negate_m(entries) * parity_signs(entries)


def turned_image(entries: Any) -> Any:
    """The scatterer after half a turn about y, which takes the wave (n, m) to (-1)^(n - m) times (n, -m)."""
    maps = _maps_for(entries)
    signs = maps.n_signs if entries.ndim == 2 else maps.n_signs[maps.modes[len(entries) // 2]]
    return _negate_m(entries) * (signs[:, None] * signs)


def parity_signs(entries: Any) -> Any:
    """+1 between two electric or two magnetic modes and -1 between one of each, as a square matrix."""
    if isinstance(entries, np.ndarray):
        signs = 1 - 2 * (np.arange(entries.shape[-1]) % 2).astype(np.int8)
    else:
        signs = entries.real.new_ones(entries.shape[-1])
        signs[1::2].neg_()
    return signs[:, None] * signs


def _negate_m(entries: Any) -> Any:
    if entries.ndim == 3:
        return entries[::-1] if isinstance(entries, np.ndarray) else entries.flip(0)
    maps = _maps_for(entries)
    return entries[maps.partners][:, maps.partners] * (maps.m_signs[:, None] * maps.m_signs)


def _maps_for(entries: Any) -> ModeMaps:
    return mode_maps(order_of_entries(entries), None if isinstance(entries, np.ndarray) else entries.device)
