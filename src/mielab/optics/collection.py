"""A detector as a small matrix: its power is the squared norm of a few rows times the field."""

from dataclasses import dataclass
from math import ceil

import numpy as np
import torch

from mielab.optics.encoder import Shift, encoder_matrix
from mielab.optics.pupil import pixel_of, plain_beam
from mielab.optics.system import Optics
from mielab.waves.directions import spherical_coordinates
from mielab.waves.fields import far_field_matrix, outgoing_waves, regular_waves


@dataclass(frozen=True)
class Collection:
    """Rows that act on the outgoing coefficients, then on the pixels if the direct beam is seen.

    `owners[row]` is the detector whose power the row adds to.
    """

    rows: torch.Tensor
    owners: torch.Tensor


def collect(optics: Optics, n_max: int, shift_kr: Shift, dropped_share: float) -> Collection:
    """Sample every detector, and keep the rows that carry more than `dropped_share` of the strongest."""
    detectors = optics.detectors
    rows = []
    for index, radius in enumerate(detectors.radii):
        # The direct beam jumps at pixel edges, so it needs more points than the smooth scattered wave.
        min_rings = min(6 + ceil(40 * radius), 40) if detectors.field == "total" else 2
        samples = detectors.samples(index, optics.numerical_aperture, n_max, min_rings)
        sampled = sampled_rows(optics, n_max, shift_kr, *samples)
        rows.append(leading_combinations(sampled, dropped_share) @ sampled)
    return stacked(rows)


def stacked(rows: list[torch.Tensor]) -> Collection:
    return Collection(torch.cat(rows), torch.repeat_interleave(torch.tensor([len(part) for part in rows])))


def leading_combinations(sampled: torch.Tensor, dropped_share: float) -> torch.Tensor:
    """Orthonormal combinations of the sample points that keep nearly all of the power."""
    # The fields on a detector have low rank, which a random sketch finds far faster than a full SVD.
    generator = torch.Generator().manual_seed(0)
    width = 48
    while True:
        sketch = torch.randn(sampled.shape[1], width, generator=generator, dtype=sampled.dtype)
        basis = torch.linalg.qr(sampled @ sketch).Q.mH
        reduced = basis @ sampled
        strengths, combinations = torch.linalg.eigh(reduced @ reduced.mH)
        kept = strengths > dropped_share * strengths[-1]
        if kept.sum() <= width - 12 or width >= min(sampled.shape):
            return combinations[:, kept].mH @ basis
        width *= 2


def sampled_rows(
    optics: Optics, n_max: int, shift_kr: Shift, directions: np.ndarray, solid_angles: np.ndarray
) -> torch.Tensor:
    """One row for each field component at each point, weighted so that squares add up to power."""
    distance_kr, total = optics.detectors.distance_kr, optics.detectors.field == "total"
    aperture, shape = optics.numerical_aperture, optics.image_shape
    if distance_kr is None:
        _, theta_rad, phi_rad = spherical_coordinates(directions)
        weights = np.sqrt(solid_angles)
        fields = far_field_matrix(n_max, theta_rad, phi_rad)
        fields *= (weights * np.exp(-1j * directions @ np.array(shift_kr)))[:, None, None]
        if total:
            direct = np.zeros((len(directions), 2, shape[0] * shape[1]))
            pixel = pixel_of(theta_rad, phi_rad, aperture, shape)
            direct[np.arange(len(pixel)), :, pixel] = weights[:, None] * plain_beam(
                theta_rad, phi_rad, aperture
            )
            fields = np.concatenate([fields, direct], axis=-1)
        # Ludwig's third basis has no jump at the forward pole, so rows vary smoothly as a detector moves.
        turn = np.where(directions[:, 2].mean() < 0, -phi_rad, phi_rad)
        rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]], dtype=complex)
        fields = rotation.transpose(2, 0, 1) @ fields
    else:
        points_kr = distance_kr * directions
        fields = outgoing_waves(n_max, points_kr - np.array(shift_kr))
        if total:
            # The beam at this distance needs more orders than the scatterer has.
            beam_order = ceil(distance_kr + 4 * distance_kr ** (1 / 3) + 2)
            direct = regular_waves(beam_order, points_kr) @ encoder_matrix(beam_order, aperture, shape)
            fields = np.concatenate([fields, 2 * direct], axis=-1)
        fields *= distance_kr * np.sqrt(solid_angles)[:, None, None]
    return torch.from_numpy(fields.reshape(-1, fields.shape[-1]))
