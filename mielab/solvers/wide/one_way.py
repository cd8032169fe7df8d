"""The one-way model: light that only travels on through a body of low contrast, and keeps its polarisation.

    da/dz = i exp(-i kz z) w F (n - 1) F^-1 w exp(i kz z) a,     w^2 = (1 + m) / (kz + kz_m)

a are the plane waves' amplitudes of unit power, and F is the transform across the beam. kz_m is the wave's
kz at the body's mean index m, in which the model is then exact. It has no reflection and no substrate, and
errs by about a fifth for a wide print in water. So it serves training alone.
"""

from collections.abc import Iterator
from math import pi
from typing import Any

import numpy as np
import torch

from mielab.devices import uploading
from mielab.particle.voxel_particle import VoxelParticle
from mielab.products import differentiable_product, product
from mielab.solvers.wide.modes import leading_directions, reversed_beams
from mielab.solvers.wide.relay import Recent
from mielab.threads import side_by_side
from mielab.tmatrix.entries import mode_maps
from mielab.waves.fields import far_field_matrix
from mielab.waves.modes import mode_table

# The largest sin(theta) that is carried, and the largest w^2 and n - 1. With those the steps are stable.
_WIDEST_SINE, _LARGEST_WEIGHT, LARGEST_STEP = 0.95, 2.2, 0.19
# The waves repeat sideways. Light that leaves the body must miss its next image, this many heights away.
_GAP_HEIGHTS = 0.8
# A scalar wave is scattered too widely by fine detail. A blur of this variance fits the full equations best.
_BLUR_KR_SQUARED = 0.74
_CELL_KR, _LONGEST_CELL_KR = 2.0, 2.25
# Beams, polarisations and directions of travel with less than this share of the power are left out.
_DROPPED_SHARE = 2e-3
_BEAMS_AT_ONCE = 128


def cells_per_step(pitches_kr: tuple[float, ...]) -> tuple[int, ...]:
    """How many voxels of these edges make one cell of the model, along each axis."""
    return tuple(max(min(round(_CELL_KR / one), int(_LONGEST_CELL_KR / one)), 1) for one in pitches_kr)


def pooled(values: torch.Tensor, counts: tuple[int, ...]) -> torch.Tensor:
    """The means of blocks of voxels [z, y, x], with zeros added at the far ends to fill the last ones."""
    padding = [part for size, count in zip(values.shape, counts, strict=True) for part in (-size % count, 0)]
    values = torch.nn.functional.pad(values, padding[::-1]) if any(padding) else values
    for axis, count in enumerate(counts):
        values = values.unflatten(axis, (-1, count)).mean(axis + 1)
    return values


class PlaneWaveLattice:
    """Forward plane waves that repeat after `period_kr` in x and y, as amplitudes [y wave, x wave, beam].

    Each pair of opposite waves is mixed into cos + sin and cos - sin, so that F is a real matrix.
    """

    def __init__(self, n_max: int, ka: float, period_kr: float, device: torch.device) -> None:
        spacing, half = 2 * pi / period_kr, int(_WIDEST_SINE * period_kr / (2 * pi))
        steps = np.arange(-half, half + 1)
        self.n_max, self.period_kr, self.sines = n_max, period_kr, spacing * steps
        squares = (steps[:, None] ** 2 + steps**2).ravel()
        rings = np.unique(squares[squares * spacing**2 <= _WIDEST_SINE**2])
        is_carried = np.isin(squares, rings)
        self.kz = np.sqrt(1 - is_carried * squares * spacing**2).reshape(len(steps), -1)
        self.is_carried = is_carried.reshape(self.kz.shape)
        theta_rad = np.arcsin(spacing * np.sqrt(rings))
        waves = far_field_matrix(n_max, theta_rad, 0 * theta_rad)
        waves *= (spacing / np.sqrt(np.cos(theta_rad)))[:, None, None]
        # A sharp end of the orders would spread each beam over all directions, so those beyond ka fade out.
        fading = (n_max + 1 - mode_table(n_max)[0]) / max((n_max - ka) / 2 + 2, 1)
        waves *= np.sin(pi / 2 * fading.clip(max=1)) ** 2
        maps = mode_maps(n_max, None)
        # A row for each ring holds its points, and is filled up with a point that does not exist.
        members = [np.flatnonzero(squares == ring) for ring in rings]
        points = np.full((len(rings), max(map(len, members))), len(squares))
        for row, own in zip(points, members, strict=True):
            row[: len(own)] = own
        phi_rad = np.append(np.arctan2(steps[:, None], steps).ravel(), 0.0)[points]
        azimuths = np.exp(1j * phi_rad[..., None] * np.arange(-n_max, n_max + 1))
        turns = np.array([[np.cos(phi_rad), -np.sin(phi_rad)], [np.sin(phi_rad), np.cos(phi_rad)]])
        places = np.full(len(squares) + 1, points.size)
        places[points.ravel()] = np.arange(points.size)
        mixing = ((1 + 1j) * np.eye(len(steps)) + (1 - 1j) * np.eye(len(steps))[::-1]) / 2
        by_m = (waves[:, :, maps.modes] * maps.present).transpose(2, 0, 1, 3)
        with uploading(torch.float32, device) as upload:
            self._points, self._places = upload(points.ravel()), upload(places[:-1])
            self._waves, self._azimuths, self._turns, self._mixing = (
                upload(np.ascontiguousarray(one, dtype=np.complex64))
                for one in (by_m.reshape(len(by_m), -1, 2 * n_max), azimuths, turns, mixing)
            )

    def amplitudes(self, columns: torch.Tensor) -> torch.Tensor:
        """Of the far fields of coefficients [mode, beam]: [x or y polarised, y wave, x wave, beam]."""
        modes, side = mode_maps(self.n_max, columns.device).modes, len(self.sines)
        parts = []
        for part in columns.split(_BEAMS_AT_ONCE, dim=1):
            harmonics = (self._waves @ part[modes]).unflatten(1, (-1, 2)).transpose(0, 1)
            polar = (self._azimuths @ harmonics.flatten(2)).unflatten(2, (2, -1))
            turned = torch.einsum("csrp,rpsb->crpb", self._turns, polar).flatten(1, 2)
            parts.append(torch.nn.functional.pad(turned, (0, 0, 0, 1))[:, self._places])
        return _along_both(self._mixing, torch.cat(parts, dim=2).unflatten(1, (side, side)))

    def coefficients(self, amplitudes: torch.Tensor) -> torch.Tensor:
        """The adjoint of `amplitudes`, which is its inverse for forward light within the body."""
        places, parts = mode_maps(self.n_max, amplitudes.device).places, []
        for part in _along_both(self._mixing.mH, amplitudes).flatten(1, 2).split(_BEAMS_AT_ONCE, dim=2):
            turned = torch.nn.functional.pad(part, (0, 0, 0, 1))[:, self._points]
            polar = torch.einsum("csrp,crpb->rpsb", self._turns, turned.unflatten(1, self._turns.shape[2:]))
            harmonics = (self._azimuths.mH @ polar.flatten(2)).unflatten(2, (2, -1)).transpose(0, 1)
            parts.append((self._waves.mH @ harmonics.flatten(1, 2)).flatten(0, 1)[places])
        return torch.cat(parts, dim=1)


def _along_both(matrix: torch.Tensor, amplitudes: torch.Tensor) -> torch.Tensor:
    return torch.einsum("yv,cvxb->cyxb", matrix, torch.einsum("xu,cvub->cvxb", matrix, amplitudes))


class OneWayModel:
    """The model for any permittivity on the voxels of `shape`, with responses of the order `n_max`."""

    def __init__(
        self, shape: VoxelParticle, n_max: int, device: torch.device, mean_index: float = 1.0
    ) -> None:
        lattice, voxels = shape.lattice, shape.permittivity.shape
        self.counts, self.n_max = cells_per_step(lattice.pitches_kr), n_max
        edges_kr = np.multiply(self.counts, lattice.pitches_kr)
        z_kr, y_kr, x_kr = (
            own[0] + (edge - pitch) / 2 + edge * np.arange(-(-len(own) // count))
            for own, edge, pitch, count in zip(
                lattice.centres(voxels), edges_kr, lattice.pitches_kr, self.counts, strict=True
            )
        )
        # A beam of this order is n_max wide on either side, and its next image must miss the body.
        half_width_kr = float(max(abs(y_kr).max(), abs(x_kr).max()))
        period_kr = half_width_kr + max(n_max + 2 * pi, half_width_kr + _GAP_HEIGHTS * float(np.ptp(z_kr)))
        self.waves = waves = PlaneWaveLattice(n_max, shape.ka, period_kr, device)
        self.edges_kr = edges_kr.tolist()
        weights = (1 + mean_index) / (waves.kz + np.sqrt((waves.kz**2 + mean_index**2 - 1).clip(min=0)))
        phases = (
            waves.is_carried
            * np.exp(1j * waves.kz * z_kr[:, None, None])
            * np.sqrt(weights.clip(max=_LARGEST_WEIGHT))
        )
        along_y, along_x = (
            np.sqrt(2 * edge / period_kr) * np.cos(np.outer(places, waves.sines) - pi / 4)
            for places, edge in ((y_kr, edges_kr[1]), (x_kr, edges_kr[2]))
        )
        with uploading(torch.float32, device) as upload:
            self.phases = upload(phases[:, :, None].astype(np.complex64))
            # Along x, real and imaginary parts alternate.
            self.along_y, self.along_x = upload(along_y), upload(np.kron(along_x, np.eye(2)))
        self._plans: Recent[Any] = Recent(4)
        self._converted: Recent[torch.Tensor] = Recent(4)

    def screens(self, permittivity: torch.Tensor) -> torch.Tensor:
        """The sine of the phase that each cell adds. With it, leapfrog steps turn a wave by that phase."""
        steps = (1 + pooled(permittivity.real.float() - 1, self.counts)).sqrt() - 1
        for axis in (1, 2):
            share = min(_BLUR_KR_SQUARED / self.edges_kr[axis] ** 2, 0.5)
            padded = torch.nn.functional.pad(steps.movedim(axis, -1), (1, 1), "replicate")
            steps = steps.lerp((padded[..., 2:] + padded[..., :-2]).movedim(-1, axis) / 2, share)
        return torch.sin(self.edges_kr[0] * steps)

    def times(self, screens: torch.Tensor, columns: torch.Tensor) -> torch.Tensor:
        """T @ columns, for the light that travels along +z and that along -z."""
        outgoing, total = torch.zeros_like(columns), _power(columns)
        if _power(forward := self.waves.amplitudes(columns)) > _DROPPED_SHARE * total:
            outgoing = outgoing + self.waves.coefficients(self._swept(screens, forward, False)) / 2
        # By reciprocity, backward light is a row that sees forward light.
        if _power(rows := self._row_amplitudes(reversed_beams(columns).T)) > _DROPPED_SHARE * total:
            swept = self._swept(screens, rows, True).conj()
            outgoing = outgoing + reversed_beams(self.waves.coefficients(swept).conj()) / 2
        return outgoing

    def between(self, screens: torch.Tensor, rows: torch.Tensor, columns: torch.Tensor) -> torch.Tensor:
        """rows @ T @ columns, with one sweep for each mode of the side that has fewer."""
        total = rows.new_zeros(len(rows), columns.shape[1])
        for is_backward in (False, True):
            if (plan := self._plan(rows, columns, is_backward)) is None:
                continue
            from_rows, beams, mixing, others = plan
            swept = _Sweep.apply(screens, beams, self, from_rows != is_backward).flatten(0, 1)
            seen = differentiable_product(swept.T, others.flatten(1)).view(-1, others.shape[2])
            part = differentiable_product(mixing, seen) / 2
            total = total + (part if from_rows else part.T)
        return total

    def sweep(
        self, screens: torch.Tensor, beams: torch.Tensor, is_transposed: bool
    ) -> Iterator[tuple[int, torch.Tensor, torch.Tensor]]:
        """For each slice in turn: its index, the field [y, beam, x] in it, and the waves that it adds."""
        now, before = (beams.clone(memory_format=torch.contiguous_format) for _ in range(2))
        entering = self.phases.conj_physical() if is_transposed else self.phases
        leaving, back_along_y = 1j * entering.conj(), self.along_y.T.contiguous()
        screens = screens.detach().repeat_interleave(2, dim=2)[:, :, None]
        for index in range(len(screens))[:: -1 if is_transposed else 1]:
            waves = torch.view_as_real(entering[index] * now).flatten(2)
            field = _along_y(self.along_y, _along_x(self.along_x, waves))
            added = _along_x(self.along_x.T, _along_y(back_along_y, field * screens[index]))
            added = _as_complex(added).mul_(leaving[index])
            now, before = before.add_(added, alpha=2), now
            yield index, _as_complex(field), added

    def _swept(self, screens: torch.Tensor, amplitudes: torch.Tensor, is_transposed: bool) -> torch.Tensor:
        """Both polarisations are changed alike."""
        return torch.stack([_Sweep.apply(screens, one, self, is_transposed) for one in amplitudes])

    def _row_amplitudes(self, rows: torch.Tensor) -> torch.Tensor:
        """What the rows take from each wave."""
        return self.waves.amplitudes(rows.mH).conj_physical()

    def _plan(self, rows: torch.Tensor, columns: torch.Tensor, is_backward: bool) -> Any:
        """Whether the rows are swept; the beams; their mixing into that side; and the other side."""

        def converted(as_rows: bool, side: torch.Tensor) -> torch.Tensor:
            def convert() -> torch.Tensor:
                beams = reversed_beams(side) if is_backward else side
                found = self._row_amplitudes(beams.T) if as_rows else self.waves.amplitudes(beams)
                is_lit = _power(found) > 10 * _DROPPED_SHARE * _power(side)
                return found.flatten(1, 2) if is_lit else found.new_zeros(0)

            return self._converted(convert, side.new_tensor([as_rows, is_backward]), side)

        def plan() -> Any:
            if not len(lit := converted(is_backward, columns)):
                return None
            if not len(seen := converted(not is_backward, rows.T)):
                return None
            # A beam of one polarisation needs only that of the rows.
            flat = lit.detach().flatten(1)
            kept = leading_directions(flat @ flat.mH, _DROPPED_SHARE)
            lit, seen = (torch.einsum("cs,cpb->spb", *pair) for pair in ((kept.conj(), lit), (kept, seen)))
            from_rows = not rows.requires_grad and (columns.requires_grad or len(rows) < columns.shape[1])
            own, others = (seen, lit) if from_rows else (lit, seen)
            joined = own.transpose(0, 1).flatten(1)
            modes = leading_directions((joined.mH @ joined).detach(), _DROPPED_SHARE)
            side, mixing = (
                len(self.waves.sines),
                modes.conj().unflatten(0, (len(own), -1)).permute(1, 2, 0).flatten(1),
            )
            return (
                from_rows,
                (joined @ modes).unflatten(0, (side, side)),
                mixing,
                others.transpose(0, 1).contiguous(),
            )

        return self._plans(plan, rows.new_tensor([is_backward]), rows, columns)


class _Sweep(torch.autograd.Function):
    """What the body adds to the beams. Its adjoint is the same sweep through the slices in reverse."""

    @staticmethod
    def forward(
        context: Any, screens: torch.Tensor, beams: torch.Tensor, model: OneWayModel, is_transposed: bool
    ) -> torch.Tensor:
        def swept(part: torch.Tensor) -> tuple[torch.Tensor, dict[int, torch.Tensor]]:
            total, fields = part.new_zeros(part.shape), {}
            for index, field, added in model.sweep(screens, part, is_transposed):
                total += added
                if context.needs_input_grad[0]:
                    fields[index] = field
            return total, fields

        totals, context.fields = zip(*side_by_side(swept, _in_parts(beams)), strict=True)
        context.save_for_backward(screens)
        context.model, context.is_transposed = model, is_transposed
        return torch.cat([total.mT for total in totals], dim=2)

    @staticmethod
    def backward(context: Any, by_total: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (screens,) = context.saved_tensors

        def swept(given: tuple[torch.Tensor, dict[int, torch.Tensor]]) -> tuple[torch.Tensor, torch.Tensor]:
            part, fields = given
            by_screens, total = torch.zeros_like(screens), part.new_zeros(part.shape)
            for index, field, added in context.model.sweep(screens, part, not context.is_transposed):
                total += added
                if fields:
                    by_screens[index] = -field.mul_(fields[index]).sum(dim=1).imag
            return by_screens, total.mT

        parts = zip(_in_parts(by_total.conj_physical()), context.fields, strict=True)
        by_screens, totals = zip(*side_by_side(swept, parts), strict=True)
        return torch.stack(by_screens).sum(dim=0), torch.cat(totals, dim=2).conj_physical(), None, None


def _in_parts(beams: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """From [y, x, beam] to parts [y, beam, x], in which each transform is one product of two matrices."""
    return beams.detach().mT.chunk(-(-beams.shape[2] // _BEAMS_AT_ONCE) if beams.is_cpu else 1, dim=1)


def _along_y(matrix: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    return product(matrix, values.flatten(1)).unflatten(1, values.shape[1:])


def _along_x(matrix: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    return product(values.flatten(0, 1), matrix.T).unflatten(0, values.shape[:2])


def _as_complex(pairs: torch.Tensor) -> torch.Tensor:
    return torch.view_as_complex(pairs.unflatten(2, (-1, 2)))


def _power(values: torch.Tensor) -> float:
    return float(values.detach().abs().square().sum())
