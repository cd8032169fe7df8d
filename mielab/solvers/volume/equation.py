"""A body on its cubes, from the incident field to the polarisation, with the adjoint gradient."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mielab.devices import memory_limit_bytes
from mielab.errors import InputError
from mielab.limits import MAX_VOLUME_CUBES, MAX_VOXEL_SOLVE_BYTES
from mielab.progress import unless_part_of_more
from mielab.solvers.volume.cubes import Contrasts
from mielab.solvers.volume.grid import Grid
from mielab.solvers.volume.system import Effort, Starts, System
from mielab.tmatrix.substrate.layers import Substrate

# Single precision reaches this residual with a margin.
_LEAST_SINGLE_TOLERANCE = 3e-5
# So many cubes, over all beams, are solved side by side: what suits a CPU's cache, and a GPU.
_BATCH_ON_CPU, _BATCH_ELSEWHERE, _MOST_BEAMS = 60_000, 4_000_000, 64


@dataclass(frozen=True, eq=False)
class VolumeSetup:
    """What `solve_volume` was given, checked. `ka` is the radius that holds the voxels which count."""

    drawing: Contrasts
    ka: float
    tolerance: float
    substrate: Substrate | None = None
    starts: Starts | None = None

    @property
    def dtype(self) -> torch.dtype:
        """The real type in which it is solved."""
        return torch.float32 if self.tolerance >= _LEAST_SINGLE_TOLERANCE else torch.float64

    @property
    def grid(self) -> Grid:
        return self.drawing.grid(self.floor_kr)

    @property
    def floor_kr(self) -> float | None:
        return None if self.substrate is None else -self.substrate.height_kr

    @property
    def most_cubes(self) -> int:
        share = memory_limit_bytes(self.drawing.contrast.device) / MAX_VOXEL_SOLVE_BYTES
        return int(share * MAX_VOLUME_CUBES * 4 / self.dtype.itemsize)

    def check(self) -> None:
        if self.substrate is not None:
            self.drawing.check_above(-self.substrate.height_kr)
        if (grid := self.grid).size > (limit := self.most_cubes):
            raise InputError(
                f"{grid} are beyond the volume solver's limit of {limit:,} at this tolerance. Use larger "
                "cubes, or a smaller body."
            )


class Equation:
    """One setup on its cubes. The copies of a response share it, and it is built when light first comes."""

    def __init__(self, setup: VolumeSetup) -> None:
        setup.check()
        self.setup, self.grid, self.effort = setup, setup.grid, Effort()
        # Made at once, so that gradients flow exactly if they did when the body was given.
        self.chi = setup.drawing.susceptibility(setup.floor_kr, setup.dtype)
        self._solves = 0

    @cached_property
    def is_symmetric(self) -> bool:
        chi = self.chi.detach()
        return self.setup.drawing.contrast.ndim == 3 or bool(
            (chi - chi.transpose(0, 1)).abs().max() <= 1e-6 * chi.abs().max()
        )

    @cached_property
    def system(self) -> System:
        return System(self.chi.detach(), self.grid, self.setup.substrate, self.effort)

    @cached_property
    def transposed_system(self) -> System:
        if self.is_symmetric:
            return self.system
        return System(self.chi.detach().transpose(0, 1), self.grid, self.setup.substrate, self.effort)

    def release(self) -> None:
        """Give back the solver's buffers, which are many times the size of the body."""
        for name in ("system", "transposed_system"):
            if name in vars(self):
                getattr(self, name).release()

    def batches(self, beams: int) -> Iterator[slice]:
        cubes = _BATCH_ON_CPU if self.chi.is_cpu else _BATCH_ELSEWHERE
        most = min(max(cubes // self.grid.size, 1), _MOST_BEAMS)
        for start in range(0, beams, most):
            with unless_part_of_more(f"Solving beam {start + 1} of {beams} on {self.grid}"):
                yield slice(start, start + most)

    def polarization(self, incident: Tensor) -> Tensor:
        """P for the fields E0, both [beam, component, z, y, x], with gradients."""
        chi = self.chi if torch.is_grad_enabled() else self.chi.detach()
        self._solves += 1
        return _Solve.apply(self, self._solves, chi, incident.to(self.setup.dtype.to_complex()))

    def solve(self, system: System, key: Any, incident: Tensor, with_field: bool) -> tuple[Tensor, Any]:
        """P, and if wanted the whole field E."""
        starts = self.setup.starts
        start = None if starts is None else starts.fields.pop(key, None)
        if start is not None and start.shape != incident.shape:
            start = None
        exciting = system.exciting_field(
            incident, self.setup.tolerance, None if start is None else start.to(incident)
        )
        if starts is not None:
            starts.fields[key] = exciting
        polarization = system.polarization(exciting)
        return polarization, system.radiated(polarization).add_(incident) if with_field else None


class _Solve(torch.autograd.Function):
    """dP = (1 - chi G)^-1 dchi E. So the gradient is one solve with the transpose, and needs only E."""

    @staticmethod
    def forward(context: Any, equation: Equation, number: int, chi: Tensor, incident: Tensor) -> Tensor:
        polarization, field = equation.solve(equation.system, number, incident, chi.requires_grad)
        context.equation, context.number = equation, number
        context.save_for_backward(field)
        return polarization

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[None, None, Tensor | None, Tensor]:
        equation, (field,) = context.equation, context.saved_tensors
        key, source = (context.number, "adjoint"), gradient.conj().resolve_conj()
        polarization, adjoint = equation.solve(equation.transposed_system, key, source, field is not None)
        if field is None:
            return None, None, None, polarization.conj()
        if equation.chi.ndim == 3:
            by_chi = (adjoint * field).sum((0, 1))
        else:
            by_chi = (adjoint[:, :, None] * field[:, None]).sum(0)
        return None, None, by_chi.conj() if equation.chi.is_complex() else by_chi.real, polarization.conj()
