"""Sending beams through the volume solver, here or on a Dask cluster, and keeping the answers."""

import hashlib
import time
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from functools import partial
from importlib.metadata import version
from typing import Any, Self

import numpy as np
import torch

from mielab.devices import own_device
from mielab.files.cache import cached_arrays, keep_arrays
from mielab.files.workers import spread
from mielab.particle.lattice import Lattice
from mielab.particle.voxel_particle import VoxelParticle
from mielab.progress import working_on
from mielab.solvers.orders import outer_order
from mielab.solvers.volume.particles import trimmed
from mielab.solvers.volume.solve import solve_volume
from mielab.solvers.wide.modes import SolvedBeams, mode_weights
from mielab.solvers.wide.response import Fineness, substrate_numbers
from mielab.tmatrix.response import Response
from mielab.tmatrix.substrate.layers import Substrate
from mielab.waves.modes import order_of

_BEAMS_AT_ONCE = 16
# Work that took less time is not worth a file, and longer work is kept this often.
_LEAST_KEPT_S, _KEEP_INTERVAL_S = 3.0, 120.0


@dataclass(frozen=True, eq=False)
class VolumeJob:
    """All that a worker needs to answer beams. Its voxels have no empty border, however they were drawn."""

    permittivity: np.ndarray
    inverse_permittivity: np.ndarray | None
    lattice: Lattice
    ka: float
    fineness: Fineness
    substrate: Substrate | None

    @classmethod
    def of(cls, particle: VoxelParticle, fineness: Fineness, substrate: Substrate | None) -> Self:
        return cls(*trimmed(particle), particle.ka, fineness, substrate)

    @property
    def name(self) -> str:
        """The same for two jobs that differ by rounding alone."""
        sizes = np.hstack([self.permittivity.shape, *astuple(self.lattice), *astuple(self.fineness)])
        parts = (sizes, [outer_order(self.ka)], substrate_numbers(self.substrate), self.permittivity)
        digest = hashlib.sha256(version("mielab").encode())
        for part in (*parts, [] if self.inverse_permittivity is None else self.inverse_permittivity):
            digest.update((np.round(np.asarray(part, complex), 5) + 0j).astype("<c8").tobytes())
        return digest.hexdigest()[:32]

    def response(self, n_max: int, device: Any = "cpu") -> Response:
        permittivity, inverse = (
            None if one is None else torch.from_numpy(one).to(device, _single(one))
            for one in (self.permittivity, self.inverse_permittivity)
        )
        assert permittivity is not None
        return volume_response(
            permittivity, self.lattice, self.ka, self.fineness, self.substrate, n_max, inverse
        )

    def answers(self, beams: torch.Tensor) -> Iterator[torch.Tensor]:
        """The outgoing coefficients of beams [mode, beam], in order and a few at a time."""
        parts = beams.split(_BEAMS_AT_ONCE, dim=1)
        answers = spread(
            partial(_answered, device=beams.device.type), self, [part.numpy(force=True) for part in parts]
        )
        if answers is None:
            answers = map(self.response(order_of(len(beams)), beams.device), parts)
        for first in range(0, beams.shape[1], _BEAMS_AT_ONCE):
            with working_on(f"Solving the volume, {first} of {beams.shape[1]} beams done"), torch.no_grad():
                found = torch.as_tensor(next(answers)).to(beams)
            yield found


def volume_response(
    permittivity: torch.Tensor,
    lattice: Lattice,
    ka: float,
    fineness: Fineness,
    substrate: Substrate | None,
    n_max: int,
    inverse_permittivity: torch.Tensor | None = None,
) -> Response:
    return solve_volume(
        permittivity,
        lattice.pitches_kr,
        substrate,
        fineness.residual,
        centre_kr=lattice.offsets_kr[::-1],
        inverse_eps=inverse_permittivity,
        cube_kr=fineness.cube_kr,
        ka=ka,
        n_max=n_max,
    )


def remembered_beams(
    particle: VoxelParticle, fineness: Fineness, substrate: Substrate | None, device: Any
) -> SolvedBeams:
    """They begin with what the user's cache holds, and go back there, also when a solve is interrupted."""
    job = VolumeJob.of(particle, fineness, substrate)
    weights, name = mode_weights(job.permittivity, job.lattice, outer_order(job.ka)), job.name

    def answering(beams: torch.Tensor) -> Iterator[torch.Tensor]:
        kept_at_s = time.monotonic()

        def keep(after_s: float) -> None:
            nonlocal kept_at_s
            if time.monotonic() - kept_at_s >= after_s:
                arrays = {"beams": solved.beams, "answers": solved.answers}
                keep_arrays(name, {key: one.numpy(force=True) for key, one in arrays.items()})
                kept_at_s = time.monotonic() - _LEAST_KEPT_S

        try:
            for answers in job.answers(beams):
                yield answers
                keep(_KEEP_INTERVAL_S)
        finally:
            keep(_LEAST_KEPT_S)

    solved = SolvedBeams(answering, weights.to(device), fineness.dropped_share)
    if cached := cached_arrays(name):
        solved.beams, solved.answers = (
            torch.from_numpy(cached[key]).to(device) for key in ("beams", "answers")
        )
    return solved


def _answered(job: VolumeJob, beams: np.ndarray, device: str) -> np.ndarray:
    with torch.no_grad():
        return job.response(order_of(len(beams)), own_device(device))(beams).numpy(force=True)


def _single(values: np.ndarray) -> torch.dtype:
    return torch.complex64 if np.iscomplexobj(values) else torch.float32
