"""The solver of wide bodies, as training and verification use it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import floor
from typing import Any

import torch

from mielab.errors import InputError
from mielab.limits import MAX_ORDER
from mielab.particle.particle import Shape
from mielab.particle.voxel_particle import VoxelParticle
from mielab.solvers.orders import outer_order
from mielab.solvers.solver import Solver
from mielab.solvers.wide.modes import FEW_BEAMS, SolvedBeams, mode_weights
from mielab.solvers.wide.one_way import OneWayModel
from mielab.solvers.wide.relay import Recent, Relay
from mielab.solvers.wide.response import Fineness, WideResponse, WideSolve, substrate_numbers
from mielab.solvers.wide.solving import VolumeJob, volume_response
from mielab.tmatrix.response import Response
from mielab.tmatrix.substrate.layers import Substrate

# Up to this many beams, the full equations cost about as little as a step's other work.
_MOST_EXACT_BEAMS = 4
# The one-way model's error is a fifth of the response, so it need not be found as finely.
_CORRECTION = {"residual": 0.02, "dropped_share": 0.05}
# The cubes along the diameter of the bounding sphere, and the order over the outer one, at the finest.
_MOST_CUBES, _HIGHEST_RISE = 256, 3.2


class WideSolver(Solver):
    """The volume solver for bodies on voxels, with one solve for each mode of the light that is asked of it.

    An order sets the cubes, the residual and the number of modes: see `Fineness`. `solve` always uses the
    full equations. So does `respond`, unless `one_way` is set and there are more than a few beams. Those then
    take the one-way model, plus the difference from the full equations that `correct` found last.
    That model is best for bodies whose mean index, over the host's, is `mean_index`.
    """

    is_quick = False
    solves_each_beam = has_exact_substrate = True
    most_rises = 5
    order_choices = 1
    spare_orders = 0

    def __init__(self, one_way: bool = False, mean_index: float = 1.0) -> None:
        self.one_way, self.mean_index = one_way, mean_index
        self._models: dict[tuple[Any, ...], OneWayModel] = {}
        self._corrections: dict[VoxelParticle, _Correction] = {}

    def respond(self, shape: VoxelParticle, permittivity: torch.Tensor, order: int, n_max: int) -> Response:
        model = self._model(shape, n_max, permittivity.device) if self.one_way else None
        return _TrainingResponse(
            _Voxels(shape, permittivity, order, n_max, model, self._corrections.get(shape))
        )

    def correct(self, shape: Any, permittivity: torch.Tensor, order: int, n_max: int) -> None:
        """From now on, add to the responses on these voxels what the one-way model lacks for this body."""
        model, values = self._model(shape, n_max, permittivity.device), permittivity.detach()
        particle = VoxelParticle(
            values.numpy(force=True), shape.pitch_kr, shape.ka, centre_kr=shape.centre_kr
        )
        fineness = replace(WideSolve(particle, order).fineness, **_CORRECTION)
        self._corrections[shape] = _Correction(particle, fineness, model, model.screens(values))

    def highest_order(self, shape: VoxelParticle, n_max: int | None = None, device: Any = "cpu") -> int:
        outer = outer_order(shape.ka)
        cubes = 2 * shape.ka / WideSolve(shape, outer).fineness.cube_kr
        return min(floor(outer * min(_MOST_CUBES / cubes, _HIGHEST_RISE)), MAX_ORDER)

    def check_training(
        self, shape: VoxelParticle, order: int, verifying_order: int, n_max: int, device: Any
    ) -> None:
        if not isinstance(shape, VoxelParticle):
            raise InputError('The volume solver takes bodies in 3D. Give a symmetry, such as "none".')
        if verifying_order > self.highest_order(shape):
            raise InputError(
                f"A body in a sphere of ka = {shape.ka:.3g} needs order {verifying_order} to be verified, "
                f"but the limit is {self.highest_order(shape)}. Make it smaller, or lower n_max."
            )

    def least_order(self, ka: float) -> int:
        return outer_order(ka)

    def sharp_order(self, ka: float, index: float) -> int:
        return outer_order(ka)

    def rough_order(self, shape: Shape) -> int:
        return outer_order(shape.ka)

    def _exact(self, shape: VoxelParticle, order: int, n_max: int, device: Any) -> Response:
        return WideResponse(WideSolve(shape, order, device=device), n_max).to(device=device)

    def _model(self, shape: VoxelParticle, n_max: int, device: torch.device) -> OneWayModel:
        if (key := (shape, n_max, device)) not in self._models:
            self._models[key] = OneWayModel(shape, n_max, device, self.mean_index)
        return self._models[key]


@dataclass(eq=False)
class _Correction:
    """The full equations less the one-way model, for one body. It is solved when light first comes."""

    particle: VoxelParticle
    fineness: Fineness
    model: OneWayModel
    screens: torch.Tensor
    _solved: dict[bytes, SolvedBeams] = field(default_factory=dict)
    _products: Recent[torch.Tensor] = field(default_factory=Recent)

    def on(self, substrate: Substrate | None) -> SolvedBeams:
        if (key := substrate_numbers(substrate).tobytes()) not in self._solved:
            job = VolumeJob.of(self.particle, self.fineness, substrate)
            weights = mode_weights(job.permittivity, job.lattice, self.model.n_max).to(self.screens.device)
            self._solved[key] = SolvedBeams(partial(self._answers, job), weights, self.fineness.dropped_share)
        return self._solved[key]

    def between(self, substrate: Substrate | None, rows: torch.Tensor, columns: torch.Tensor) -> torch.Tensor:
        place = torch.from_numpy(substrate_numbers(substrate))
        # Pruned rows have few modes, but they are other ones in each round.
        product = partial(self.on(substrate).between, rows, columns, rows_change=True)
        return self._products(product, place, rows, columns)

    def _answers(self, job: VolumeJob, beams: torch.Tensor) -> Iterator[torch.Tensor]:
        done = 0
        for full in job.answers(beams):
            yield full - self.model.times(self.screens, beams[:, done : (done := done + full.shape[1])])


@dataclass(eq=False)
class _Voxels:
    """One training step's body. The copies of its response share it."""

    shape: VoxelParticle
    permittivity: torch.Tensor
    order: int
    n_max: int
    model: OneWayModel | None
    correction: _Correction | None

    @cached_property
    def fineness(self) -> Fineness:
        return Fineness.at(self.order, self.shape.ka, float((self.permittivity.detach() - 1).abs().max()))

    def exact(self, substrate: Substrate | None) -> Response:
        return volume_response(
            self.permittivity, self.shape.lattice, self.shape.ka, self.fineness, substrate, self.n_max
        )

    def modes(self, substrate: Substrate | None) -> SolvedBeams:
        """New ones for each request, since their answers carry the gradient."""
        weights = mode_weights(self.permittivity.numpy(force=True), self.shape.lattice, self.n_max)
        exact = self.exact(substrate)
        return SolvedBeams(
            lambda beams: iter([exact(beams)]),
            weights.to(self.permittivity.device),
            self.fineness.dropped_share,
        )


class _TrainingResponse(Relay):
    def __init__(self, voxels: _Voxels) -> None:
        self._voxels, self.ka, self.place = voxels, voxels.shape.ka, voxels.permittivity.device
        self.n_max = self.own_order = voxels.n_max
        vars(self).update(dtype=torch.complex64, device=self.place)

    def detach(self) -> Response:
        return self._with(_voxels=replace(self._voxels, permittivity=self._voxels.permittivity.detach()))

    def _full(self) -> Response:
        return self._voxels.exact(self._standing_on)

    def _times(self, columns: torch.Tensor) -> torch.Tensor:
        voxels, count = self._voxels, columns.shape[1]
        if voxels.model is None and count > FEW_BEAMS:
            return voxels.modes(self._standing_on).times(columns)
        if voxels.model is None or count <= _MOST_EXACT_BEAMS:
            return self._full()(columns)
        outgoing = voxels.model.times(voxels.model.screens(voxels.permittivity), columns)
        if voxels.correction is None:
            return outgoing
        return outgoing + voxels.correction.on(self._standing_on).times(columns)

    def _between(self, rows: torch.Tensor, columns: torch.Tensor) -> torch.Tensor:
        voxels, count = self._voxels, min(len(rows), columns.shape[1])
        if voxels.model is None and count > FEW_BEAMS:
            return voxels.modes(self._standing_on).between(rows, columns)
        if voxels.model is None or count <= _MOST_EXACT_BEAMS:
            return self._full().between(rows, columns)
        product = voxels.model.between(voxels.model.screens(voxels.permittivity), rows, columns)
        if voxels.correction is None:
            return product
        return product + voxels.correction.between(self._standing_on, rows, columns)
