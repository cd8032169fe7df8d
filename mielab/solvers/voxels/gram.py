"""Gram matrices of a tensor field over the sphere, from its Fourier series along phi, and their adjoint.

The integral over phi of two modes and the field is a sum of two Fourier coefficients, those of m - m' and
m + m'. What is left is one small matrix product over theta for each group of modes, and the groups of one
*panel* of rows go through it together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch

from mielab.devices import Upload
from mielab.solvers.voxels.basis import Modes


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows of some whole groups, from the column `first` on. Each group is padded to the largest.

    Attributes:
        left: [group, mode of the group, (a, node)], with zeros in the padding.
        padded, unpadded: The row at each padded place, and the place of each row.
        places: In the series and its negative, [m - m' or m + m', (b, right group, group, a)].
        group_of_column: Counted from that of the first column.
    """

    rows: slice
    first: int
    left: torch.Tensor
    padded: torch.Tensor
    unpadded: torch.Tensor
    places: torch.Tensor
    group_of_column: torch.Tensor


class Gram:
    """G[i, j] = Int sum over a and b of left[a, i] field[components[b][a]] right[b, j].

    The field comes as `series` [batch, component, cosine or sine, m, node], with the weights of the nodes.
    Where `right` is None it equals `left`, and each panel of the symmetric matrix starts at the diagonal.
    """

    def __init__(
        self,
        left: tuple[Modes, np.ndarray],
        right: tuple[Modes, np.ndarray] | None,
        components: list[list[int]],
        order: int,
        panel_rows: int,
        upload: Upload,
    ) -> None:
        self.is_symmetric = right is None
        (left_modes, left_values), (right_modes, right_values) = left, right or left
        self.shape, values = (len(left_modes), len(right_modes)), np.hstack(list(left_values))
        self.right = upload(np.tile(right_values / 2, len(left_values))[:, :, None, None])
        cuts = np.unique(np.searchsorted(left_modes.groups, left_modes.groups[::panel_rows])).tolist()
        self.panels = []
        for start, end in pairwise([*cuts, len(left_modes)]):
            first = start if self.is_symmetric else 0
            groups, sizes = np.unique(left_modes.groups[start:end], return_counts=True)
            right_groups, group_of_column = np.unique(right_modes.groups[first:], return_inverse=True)
            is_mode = np.arange(sizes.max()) < sizes[:, None]
            padded = is_mode.cumsum() - 1
            tables = (
                values[start + padded].reshape(*is_mode.shape, -1) * is_mode[..., None],
                padded,
                np.flatnonzero(is_mode),
                _series_places(groups, right_groups, np.array(components), 2 * order + 1),
                group_of_column,
            )
            self.panels.append(Panel(slice(start, end), first, *map(upload, tables)))

    def matrices(self, series: torch.Tensor) -> torch.Tensor:
        """[batch, left mode, right mode]."""
        batch, result = len(series), series.new_empty(len(series), *self.shape)
        signed = torch.cat([series, -series], dim=1).flatten(1, 3).transpose(0, 1).contiguous()
        for panel in self.panels:
            groups, _, width = panel.left.shape
            difference, total = (signed.index_select(0, places) for places in panel.places)
            integrals = difference.add_(total).view(
                len(self.right), -1, groups, width // signed.shape[2], batch, signed.shape[2]
            )
            integrals = integrals.permute(0, 1, 4, 2, 3, 5).reshape(len(self.right), -1, batch, groups, width)
            (leading, right), *others = zip(integrals, self.right[:, panel.first :], strict=True)
            weighted = leading.index_select(0, panel.group_of_column).mul_(right)
            for other, right in others:
                weighted.addcmul_(other.index_select(0, panel.group_of_column), right)
            piece = panel.left.repeat(batch, 1, 1) @ weighted.flatten(1, 2).permute(1, 2, 0)
            piece = piece.view(batch, -1, len(weighted)).index_select(1, panel.unpadded)
            result[:, panel.rows, panel.first :] = piece
            if self.is_symmetric:
                result[:, panel.rows.stop :, panel.rows] = piece[:, :, piece.shape[1] :].mT
        return result

    def add_adjoint(self, by_series: torch.Tensor, by_panels: Sequence[torch.Tensor]) -> None:
        """Add the derivative by the series, from that by each panel [batch, row, column]."""
        batch, nodes = len(by_series), by_series.shape[-1]
        by_signed = by_series.new_zeros(2 * by_series[0, ..., 0].numel(), batch, nodes)
        for panel, by_panel in zip(self.panels, by_panels, strict=True):
            groups, most, width = panel.left.shape
            piece = by_panel.index_select(1, panel.padded).view(batch * groups, most, -1)
            if self.is_symmetric:
                piece[:, :, by_panel.shape[1] :] *= 2
            weighted = (
                (piece.mT @ panel.left.repeat(batch, 1, 1)).transpose(0, 1).unflatten(1, (batch, groups))
            )
            count = panel.places.shape[1] * nodes // (len(self.right) * groups * width)
            integrals = by_series.new_zeros(len(self.right), count, batch, groups, width)
            scaled = weighted.new_empty(weighted.shape)
            for own, right in zip(integrals, self.right[:, panel.first :], strict=True):
                own.index_add_(0, panel.group_of_column, torch.mul(weighted, right, out=scaled), alpha=-1)
            rows = integrals.unflatten(4, (-1, nodes)).permute(0, 1, 3, 4, 2, 5).reshape(-1, batch, nodes)
            by_signed.index_add_(0, panel.places[0], rows).index_add_(0, panel.places[1], rows)
        plus, minus = by_signed.chunk(2)
        by_series += (minus - plus).transpose(0, 1).reshape(by_series.shape)


def _series_places(left: np.ndarray, right: np.ndarray, components: np.ndarray, terms: int) -> np.ndarray:
    """Rows of the series followed by its negative: [m - m' or m + m', (b, right group, left group, a)]."""
    b, a = np.arange(len(components))[:, None, None, None], np.arange(components.shape[1])
    left, right = left[:, None], right[:, None, None]
    left_m, right_m, left_sine, right_sine = left // 2, right // 2, (left + a) % 2, (right + b) % 2
    is_sine = left_sine != right_sine
    start = (2 * components[:, None, None, :] + is_sine) * terms
    half = 2 * terms * (components.max() + 1)
    difference = start + abs(left_m - right_m) + half * (is_sine & ((left_m > right_m) != left_sine))
    total = start + left_m + right_m + half * (left_sine & right_sine)
    return np.stack([difference, total]).reshape(2, -1)
