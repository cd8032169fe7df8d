"""A printable body of millions of cells, drawn by a field on cells that are some thirty times fewer."""

from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import interpolate

from mielab.solvers.wide.one_way import pooled
from mielab.training.transforms.cells import CartesianCells, Cells
from mielab.training.transforms.filters import Sharpen
from mielab.training.transforms.printable import PrintableVoxels
from mielab.training.transforms.sculptor import Sculptor
from mielab.training.transforms.transform import Step

# The body is sculpted anew each time that this share of the steps has passed.
_SCULPTING_INTERVAL = 0.025
# The cells' steps give a body this many times the area of its field's surface, on average over all slopes.
_ROUGHNESS = 1.5
# The pull rounds a shape off, by about a blur at each time. A wide blur would soon leave only large lumps.
_PULL_SHARE = 0.04


def coarse_cells(cells: CartesianCells, counts: tuple[int, ...]) -> CartesianCells:
    """Blocks of so many cells along each axis. The counts must divide the cells' shape."""
    axes = zip(cells.centres_kr, counts, strict=True)
    centres_kr = [own.reshape(-1, count).mean(axis=1) for own, count in axes]
    return CartesianCells(centres_kr, np.multiply(cells.hatches_per_cell, counts).tolist())


class CoarsePrintableVoxels(PrintableVoxels):
    """As `PrintableVoxels`, for a field on blocks of `counts` of the `cells`. The fill is on those cells.

    Sculpting them takes seconds, so it is done only now and then. In between, each block has the fill of the
    body, plus what the field's surface has gained there since the body was sculpted.
    """

    sculpted_field: torch.Tensor
    sculpted_at: torch.Tensor
    shares: torch.Tensor

    def __init__(
        self,
        surface: Sharpen,
        sculptor: Sculptor,
        blending: tuple[float, float],
        cells: Cells,
        counts: tuple[int, ...],
    ) -> None:
        super().__init__(surface, sculptor, blending)
        self.cells, self.counts = cells, counts
        self.register_buffer("shares", pooled(self.mask.float(), counts), persistent=False)
        self.register_buffer("sculpted_field", torch.zeros_like(self.shares))
        self.register_buffer("sculpted_at", torch.tensor(-1))

    def forward(self, values: torch.Tensor, step: Step) -> torch.Tensor:
        share = step.ramp(self.blending) if step.is_training else float(self.is_binary)
        if step.is_training and share > 0:
            self._sculpt_if_due(values.detach(), step)
            self.is_binary.fill_(share == 1)
        # A soft field has no surfaces yet, and an error of the dose would only hinder it.
        step = replace(step, dose_hatches=share * step.dose_hatches)
        fill = self._surface(values, step)
        if share == 1 and not step.is_training:
            return self.solid.float() + self._on_cells(fill - fill.detach())
        blended = fill.detach() + share * self._lacking(step) if share else fill.detach()
        return self._on_cells(blended.clamp(0, 1) + (fill - fill.detach()))

    def _surface(self, field: torch.Tensor, step: Step) -> torch.Tensor:
        return self.surface(field, replace(step, dose_hatches=_ROUGHNESS * step.dose_hatches)) * self.shares

    def _lacking(self, step: Step) -> torch.Tensor:
        """The body less the surface that it was sculpted from, both with the step's error of the dose."""
        body = self.offset(self.solid.float(), replace(step, cells=self.cells))
        return pooled(body, self.counts) - self._surface(self.sculpted_field, step)

    def _sculpt_if_due(self, field: torch.Tensor, step: Step) -> None:
        if (stage := int(round(step.progress / _SCULPTING_INTERVAL, 9))) == self.sculpted_at:
            return
        smooth = interpolate(field[None, None], self.solid.shape, mode="trilinear")[0, 0]
        self.solid.copy_(torch.from_numpy(self.grown(smooth.numpy(force=True))))
        self.sculpted_field.copy_(field)
        self.sculpted_at.fill_(stage)

    def _pull(self, parameters: torch.Tensor, shape: torch.Tensor, step: Step, rate: float) -> None:
        super()._pull(parameters, shape, step, _PULL_SHARE * rate)

    def _pulled_to(self, field: torch.Tensor, step: Step) -> torch.Tensor:
        """The body as it would be sculpted now, so that the pull does not hold the field at the last one."""
        return 2 * (self._surface(field, step) + self._lacking(step)).clamp(0, 1) - 1

    def _on_cells(self, fill: torch.Tensor) -> torch.Tensor:
        sizes = [size for pair in zip(fill.shape, self.counts, strict=True) for size in pair]
        return fill[:, None, :, None, :, None].expand(sizes).reshape(self.solid.shape)
