"""Particles drawn on a printer's own cells, inside the limits of its process."""

from dataclasses import replace
from math import ceil, sqrt

import numpy as np
import torch
from torch.nn.functional import max_pool2d

from mielab.errors import InputError
from mielab.fabrication.process import Process
from mielab.particle.particle import Particle
from mielab.particle.profile import PROFILE_RULE, Profile, polar_shape
from mielab.training.bridges import bridges
from mielab.training.brush import follow_field
from mielab.training.particle_model import (
    ParticleModel,
    bounded,
    deblurred,
    gaussian_blur,
    training_order,
    unbounded,
)
from mielab.training.particle_settings import DesignSettings

_TRAINING_CELL_KR = 0.3
_PEDESTAL_SHARE = 0.4
_MOST_CELLS = 4_000_000
# The stages of a two-material design, as shares of the training.
_JOINING_FROM, _SHARP_FROM, _BINARY_FROM, _FROZEN_FROM = 0.1, 0.4, 0.55, 0.88
_PULL, _PUSH = 0.2, 4.0
_GROWTH_ROUNDS = 6
# Enough to pay for the slivers of air that a bridge must fill on its way.
_BRIDGE_WEIGHT = 3.0


class _PrintedParticle(ParticleModel):
    """A fill from 0 to 1 on the half-plane, inside the sphere and cut off by the substrate."""

    def __init__(
        self,
        settings: DesignSettings,
        process: Process,
        start: Particle | None,
        foot_share: float,
        margin: int,
    ) -> None:
        assert settings.ka is not None
        self.wavelength_nm = settings.optics.wavelength_nm
        host = process.host_index**2
        self.low, self.high = (index**2 for index in process.index_range(self.wavelength_nm))
        if process.extinction:
            raise InputError(
                f"The process has the extinction {process.extinction:g}, but designs are made for resins "
                "without loss. Set it to 0, then export with the lossy process to see what the loss costs."
            )
        order = training_order(settings, settings.ka, self.high / host)
        super().__init__(settings, settings.ka, order, settings.rule or PROFILE_RULE)
        wavenumber_per_um = 2e3 * np.pi * process.host_index / self.wavelength_nm
        self.radius_um = self.ka / wavenumber_per_um
        depth_um = self.radius_um * sqrt(1 - foot_share**2)
        shape = (
            ceil((self.radius_um + depth_um) / process.slice_um) + margin,
            ceil(self.radius_um / process.hatch_um) + margin,
        )
        if shape[0] * shape[1] > _MOST_CELLS or max(shape) > 4_000:
            raise InputError(
                f"This design needs {shape[0]} x {shape[1]} cells. Use a coarser hatch and slice."
            )
        self.empty = Profile(np.full(shape, host), host, process.hatch_um, process.slice_um, -depth_um)
        self.allowed = self.empty.corner_distances_um() <= self.radius_um
        z_kr = wavenumber_per_um * ((np.arange(shape[0]) + 0.5) * process.slice_um - depth_um)
        rho_kr = wavenumber_per_um * (np.arange(shape[1]) + 0.5) * process.hatch_um
        # No detail is finer than the voxel, whose full width at half maximum sets the least blur.
        least_kr = wavenumber_per_um * np.array([process.voxel_height_um, process.voxel_width_um]) / 2.355
        self.blurs = [
            gaussian_blur(places, max(settings.blur_kr or 0.0, least))
            for places, least in zip((z_kr, rho_kr), least_kr, strict=True)
        ]
        self.polar_shape = polar_shape(self.ka, _TRAINING_CELL_KR)
        weights = self.empty.polar_weights(self.radius_um, self.polar_shape).tocoo()
        self.polar_cell, self.profile_cell = (torch.from_numpy(index).long() for index in weights.coords)
        self.shares = torch.from_numpy(weights.data).float()
        if start is None:
            noise = 0.02 * np.random.default_rng(settings.training.seed).normal(size=shape)
            self.starting_fill = (settings.starting_fill or 0) + noise
        else:
            given = start.permittivity_at(rho_kr * start.ka / self.ka, z_kr[:, None] * start.ka / self.ka)
            self.starting_fill = np.clip((host * given.real - self.low) / (self.high - self.low), 0, 1)

    def _blurred(self, values: torch.Tensor) -> torch.Tensor:
        return self.blurs[0] @ values @ self.blurs[1].T

    def _on_polar_cells(self, permittivity: torch.Tensor) -> torch.Tensor:
        contrast = (permittivity / self.empty.host_permittivity - 1).flatten()[
            self.profile_cell
        ] * self.shares
        polar = torch.ones(self.polar_shape).flatten().index_add(0, self.polar_cell, contrast)
        return polar.view(self.polar_shape)

    def _profile_of(self, permittivity: np.ndarray) -> Profile:
        """Without the empty margin."""
        slices, rings = np.nonzero(permittivity != self.empty.host_permittivity)
        used = permittivity[: slices.max(initial=0) + 1, : rings.max(initial=0) + 1]
        return replace(self.empty, permittivity=used)

    def particle(self) -> Particle:
        profile = self.profile()
        assert profile is not None
        return replace(profile.to_particle(self.wavelength_nm), rule=self.rule)


class GradedParticle(_PrintedParticle):
    """Any index in the process's range. The host holds every part, so only the voxel limits the shape."""

    def __init__(self, settings: DesignSettings, process: Process, start: Particle | None = None) -> None:
        super().__init__(settings, process, start, foot_share=0.0, margin=0)
        angles = unbounded(self.starting_fill)
        self.angles = torch.nn.Parameter(angles if start is None else deblurred(angles, self._blurred))

    def _permittivity(self) -> torch.Tensor:
        written = self.low + (self.high - self.low) * bounded(self._blurred(self.angles))
        return torch.where(torch.from_numpy(self.allowed), written, self.empty.host_permittivity)

    def permittivity(self, progress: float) -> torch.Tensor:
        return self._on_polar_cells(self._permittivity())

    def profile(self) -> Profile:
        written = self._permittivity().detach().double().numpy().clip(self.low, self.high)
        return self._profile_of(np.where(self.allowed, written, self.empty.host_permittivity))


class ResinParticle(_PrintedParticle):
    """Resin and air: one body on a pedestal, with no sealed void and nothing thinner than the brush.

    A smooth field starts grey and is sharpened, while it is pushed to bridge its islands and to open
    its voids. Then a binary body takes over, which follows the field only by moves that keep it printable.
    """

    def __init__(self, settings: DesignSettings, process: Process, start: Particle | None = None) -> None:
        rows, columns = process.voxel_cells
        self.hatches_per_slice = process.slice_um / process.hatch_um
        # Walls and gaps outlast a dose error of one hatch on each side.
        self.brush = (max(rows, int(2 / self.hatches_per_slice) + 1), max(columns, 3))
        super().__init__(settings, process, start, _PEDESTAL_SHARE, margin=max(self.brush) + 1)
        self.pedestal = np.zeros_like(self.allowed)
        self.pedestal[: self.brush[0]] = self.allowed[0]
        if self.pedestal[0].sum() < self.brush[1] or not self.allowed[3 * self.brush[0] :].any():
            raise InputError(
                f"A particle {2 * self.radius_um:.3g} um wide is too small for this process's voxel. "
                "Raise ka or the wavelength, or choose a finer process."
            )
        self.allowed[: self.brush[0]] = self.pedestal[: self.brush[0]]
        self.levels = torch.nn.Parameter(torch.from_numpy(2 * self.starting_fill - 1).float())
        self.solid: torch.Tensor
        self.is_binary: torch.Tensor
        self.register_buffer("solid", torch.from_numpy(self.pedestal.copy()))
        self.register_buffer("is_binary", torch.tensor(False))
        self.progress = 0.0

    def permittivity(self, progress: float) -> torch.Tensor:
        field, self.progress = self._field(), progress
        if self.training and progress >= _BINARY_FROM and (progress < _FROZEN_FROM or not self.is_binary):
            self._follow(field.detach().numpy())
        fill = self._fill(field, 1 - _ramp(progress, 0.0, _SHARP_FROM)) * torch.from_numpy(self.allowed)
        if self.is_binary:
            # The body is what is solved. Its gradient passes straight to the field at its surface.
            fill = self.solid.float() + fill - fill.detach()
        if self.training:
            fill = fill + self._dose_error(fill.detach())
        return self._on_polar_cells(self.low + (self.high - self.low) * fill)

    def rate_share(self, progress: float) -> float:
        """The sharper the surface, the more resin the same step of the field moves."""
        return 0.25 + 0.75 * (1 - _ramp(progress, 0.0, _SHARP_FROM)) ** 2

    def project(self) -> None:
        """Pull the levels toward the shape that they describe, with its bridges.

        A field left to itself goes flat near 0, where the smallest step moves a surface far.
        """
        training = self.settings.training
        rate = training.learning_rate * training.rate_share(self.progress) * self.rate_share(self.progress)
        strength = min(rate * _ramp(self.progress, _JOINING_FROM, _SHARP_FROM), 0.25)
        if self.is_binary:
            shape = 2 * self.solid.float() - 1
        else:
            field = self._field()
            wanted = torch.from_numpy(bridges(field.numpy(), self.allowed, self.brush))
            self.levels.add_(_PUSH * strength * wanted * (0.4 - wanted * field).relu())
            shape = torch.tanh(5 * field)
        self.levels.lerp_(shape, _PULL * strength).clamp_(-1, 1)

    def profile(self) -> Profile:
        return self._profile_of(np.where(self.solid.numpy(), self.high, self.empty.host_permittivity))

    def _fill(self, field: torch.Tensor, softness: float) -> torch.Tensor:
        """The field itself at first, and in the end a surface one cell wide however flat the field lies."""
        slope = torch.hypot(*torch.gradient(field.detach()))
        return 0.5 + 0.5 * torch.tanh(field / (softness**2 + 0.5 * slope + 0.005))

    def _field(self) -> torch.Tensor:
        field = torch.where(torch.from_numpy(self.allowed), self._blurred(self.levels), -0.3)
        return torch.where(torch.from_numpy(self.pedestal), 0.3, field)

    def _follow(self, field: np.ndarray) -> None:
        solid, free = self.solid.numpy(), self.allowed & ~self.pedestal
        if self.is_binary:
            follow_field(solid, field, free, self.brush, 2)
            return
        wanted = bridges(field, self.allowed, self.brush)
        target = np.where(wanted == 0, field, 0.3 * wanted)
        # A channel can cut a branch off. Later rounds bridge it again, and leave the seams to the brush.
        for _ in range(_GROWTH_ROUNDS):
            follow_field(solid, target, free, self.brush, 1000)
            # Where the axis is still empty, it may be a void's only way out.
            passable = self.allowed & (solid | (np.arange(solid.shape[1]) >= self.brush[1]))
            crossing = bridges(np.where(solid, 0.3, field), passable, self.brush, open_voids=False) > 0
            target = np.where(crossing & ~solid, _BRIDGE_WEIGHT, np.where(solid, 0.3, field))
        self.is_binary.fill_(True)

    def _dose_error(self, fill: torch.Tensor) -> torch.Tensor:
        """What a random move of every surface, by up to `dose_jitter` hatches, adds to the fill."""
        # The arcsine distribution favours the ends of the range, where a design fails first.
        hatches = self.settings.dose_jitter * torch.cos(torch.pi * torch.rand(())).item()
        sign = 1 if hatches > 0 else -1
        moved = sign * fill[None]
        for window, share in (
            ((1, 3), abs(hatches)),
            ((3, 1), min(abs(hatches) / self.hatches_per_slice, 1)),
        ):
            moved = moved + share * (max_pool2d(moved, window, 1, (window[0] // 2, window[1] // 2)) - moved)
        return sign * moved[0] - fill


def _ramp(progress: float, start: float, end: float) -> float:
    return min(max((progress - start) / (end - start), 0.0), 1.0)
