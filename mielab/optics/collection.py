"""The field that the detectors see, as a few rows for each or on whole rings, and the power in those rows."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse

from mielab.errors import InputError
from mielab.optics.chip_field import ChipField
from mielab.optics.detectors import Detectors, resolved_polynomials
from mielab.optics.environment import Environment, beam_order
from mielab.optics.pupil import Beam
from mielab.threads import side_by_side
from mielab.waves.directions import spherical_basis, spherical_coordinates
from mielab.waves.modes import mode_table, order_of

# The beam jumps at pixel edges, and is sampled on this many rings, or nodes along the side of a square.
_FINE_RINGS = {"round": 48, "square": 40}
# Verification, the print's solve and the report ask for the same rows, one after the other.
_LATEST: dict[tuple, "Collection"] = {}
_MOST_KEPT_BYTES = 2**28
# For so few detectors, a matrix of zeros and ones adds up their rows fastest.
_MOST_BY_PRODUCT = 40


@dataclass(frozen=True)
class Collection:
    """Rows that act on the outgoing coefficients, then on the pixels if the direct beam is seen.

    A detector's power is the squared norm of its rows times the field. `owners[row]` is that detector.
    Pixel k of a chip is two owners: the power of 2k, less that of 2k + 1.
    """

    rows: torch.Tensor
    owners: torch.Tensor


def collect(
    detectors: Detectors, beam: Beam, environment: Environment, n_max: int, dropped_share: float
) -> Collection:
    """Sample every detector, and keep the rows that carry more than `dropped_share` of the strongest."""
    layout = (detectors.centres.tobytes(), detectors.radii.tobytes(), detectors.direction, detectors.field)
    place = (environment.place_kr, environment.substrate, environment.beam_from)
    kind = (detectors.distance_kr, detectors.shape, detectors.chip_radius_kr)
    key = (layout, kind, beam, place, n_max, dropped_share)
    # An environment of the user's own may depend on anything.
    if type(environment) is not Environment:
        return _sampled(detectors, beam, environment, n_max, dropped_share)
    if (found := _LATEST.get(key)) is None:
        _LATEST.clear()
        found = _sampled(detectors, beam, environment, n_max, dropped_share)
        _LATEST.update({key: found} if found.rows.nbytes <= _MOST_KEPT_BYTES else {})
    return found


def _sampled(
    detectors: Detectors, beam: Beam, environment: Environment, n_max: int, dropped_share: float
) -> Collection:
    if detectors.chip_radius_kr is not None:
        extent_kr = detectors.chip_radius_kr * detectors.reaches().max()
        field = ChipField(detectors, beam, environment, n_max, extent_kr)
        pairs = side_by_side(lambda index: field.pixel_rows(index, dropped_share), range(len(detectors)))
        return stacked([rows for pair in pairs for rows in pair])
    aperture, finest_order = beam.numerical_aperture, n_max
    if detectors.field == "total" and detectors.distance_kr is not None:
        finest_order = max(n_max, beam_order(detectors.distance_kr))
    elif detectors.field == "total":
        # Away from the focus, the scattered wave makes finer fringes with the beam.
        finest_order = n_max + round(float(np.linalg.norm(environment.place_kr)))

    def rows_of(index: int) -> torch.Tensor:
        disc = detectors.centres[index], detectors.radii[index]
        rings = detectors.ring_count(index, aperture, finest_order, 2)
        samples = detectors.sampled(*disc, aperture, rings)
        if detectors.field == "total" and detectors.distance_kr is None:
            scattered = _far_scattered(environment, n_max, *samples)
            fine_rings = max(_FINE_RINGS[detectors.shape], 2 * rings)
            direct = _far_direct(beam, environment, *detectors.sampled(*disc, aperture, fine_rings))
            bases = (resolved_polynomials(detectors.shape, count, rings) for count in (rings, fine_rings))
            sampled = _with_direct_beam(scattered, direct, *bases, dropped_share=dropped_share / 10)
        else:
            sampled = sampled_rows(detectors, beam, environment, n_max, *samples)
        return leading_combinations(sampled, dropped_share) @ sampled

    return stacked(side_by_side(rows_of, range(len(detectors))))


def stacked(rows: list[torch.Tensor]) -> Collection:
    return Collection(torch.cat(rows), torch.repeat_interleave(torch.tensor([len(part) for part in rows])))


def leading_combinations(sampled: torch.Tensor, dropped_share: float) -> torch.Tensor:
    """Orthonormal combinations of the rows that keep nearly all of the power."""
    strengths, combinations = torch.linalg.eigh(sampled @ sampled.mH)
    is_kept = strengths > dropped_share * strengths[-1]
    # A detector behind an opaque substrate gets no light at all, but must still own a row.
    is_kept[-1] = True
    return combinations[:, is_kept].mH


def sampled_rows(
    detectors: Detectors,
    beam: Beam,
    environment: Environment,
    n_max: int,
    directions: np.ndarray,
    solid_angles: np.ndarray,
) -> torch.Tensor:
    """One row for each field component at each point, weighted so that squares add up to power."""
    distance_kr, total = detectors.distance_kr, detectors.field == "total"
    if distance_kr is None:
        rows = _far_scattered(environment, n_max, directions, solid_angles)
        if not total:
            return rows
        direct = _far_direct(beam, environment, directions, solid_angles)
        return torch.cat([rows, torch.from_numpy(direct.toarray())], 1)
    fields = environment.near_waves(n_max, distance_kr * directions)
    if total:
        waves, incident = environment.near_beam(beam, distance_kr * directions)
        fields = np.concatenate([fields, waves @ incident], axis=-1)
    fields *= distance_kr * np.sqrt(solid_angles)[:, None, None]
    return torch.from_numpy(fields.reshape(-1, fields.shape[-1]))


def _smooth_components(directions: np.ndarray, phi_rad: np.ndarray) -> np.ndarray:
    """Rotations from theta and phi components to Ludwig's third basis, which has no jump at the near pole."""
    turn = -phi_rad if directions[:, 2].mean() < -0.01 else phi_rad
    return np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]).transpose(2, 0, 1)


def _far_scattered(
    environment: Environment, n_max: int, directions: np.ndarray, solid_angles: np.ndarray
) -> torch.Tensor:
    _, theta_rad, phi_rad = spherical_coordinates(directions)
    weights = np.sqrt(solid_angles) * environment.place_phase(theta_rad, phi_rad)
    mixing = torch.from_numpy(_smooth_components(directions, phi_rad) * weights[:, None, None])
    return (mixing @ torch.from_numpy(environment.far_waves(n_max, theta_rad, phi_rad))).flatten(0, 1)


def _far_direct(
    beam: Beam, environment: Environment, directions: np.ndarray, solid_angles: np.ndarray
) -> sparse.csr_array:
    _, theta_rad, phi_rad = spherical_coordinates(directions)
    field, pixel = environment.far_beam(beam, theta_rad, phi_rad)
    weighted = np.sqrt(solid_angles)[:, None] * field
    values = (_smooth_components(directions, phi_rad) @ weighted[:, :, None]).ravel()
    places = (np.arange(len(values)), pixel.repeat(2))
    return sparse.csr_array((values, places), shape=(len(values), beam.pixel_count))


def _with_direct_beam(
    scattered: torch.Tensor,
    direct: sparse.csr_array,
    coarse: np.ndarray,
    fine: np.ndarray,
    *,
    dropped_share: float,
) -> torch.Tensor:
    """Join the smooth scattered wave, on few points, with the beam, which jumps at pixel edges, on many.

    Only the beam's part within the span of the scattered fields interferes. The rest gets rows of its own.
    `coarse` and `fine` are the same polynomials on the two sets of points.
    """
    combinations = leading_combinations(scattered, dropped_share)
    pixel_powers = abs(direct).power(2).sum(axis=0)
    lit = np.flatnonzero(pixel_powers)
    smooth = np.stack([coarse @ (direct[part::2][:, lit].T @ fine).T for part in range(2)], axis=1)
    shared = combinations @ torch.from_numpy(smooth.reshape(len(scattered), len(lit))).to(scattered.dtype)
    rest, patterns = torch.linalg.eigh(torch.from_numpy(np.diag(pixel_powers[lit])) - shared.mH @ shared)
    modes = scattered.shape[1]
    rows = scattered.new_zeros(len(shared) + len(lit), modes + direct.shape[1])
    rows[: len(shared), :modes] = combinations @ scattered
    rows[:, modes + lit] = torch.cat([shared, rest.clamp(min=0).sqrt()[:, None] * patterns.mH])
    return rows


def field_on_rings(
    detectors: Detectors,
    beam: Beam,
    environment: Environment,
    outgoing: np.ndarray,
    pixel_fields: np.ndarray,
    theta_rad: np.ndarray,
    spokes: int,
) -> np.ndarray:
    """The field times kr, indexed [ring, spoke, component, image], from [mode, image] and [pixel, image]."""
    n_max, phi_rad = order_of(len(outgoing)), 2 * np.pi * np.arange(spokes) / spokes
    if detectors.distance_kr is not None:
        points_kr = detectors.distance_kr * spherical_basis(theta_rad, np.zeros(1))[:, 0]
        field = _revolved(environment.near_waves(n_max, points_kr), outgoing, phi_rad)
        if detectors.field == "total":
            waves, incident = environment.near_beam(beam, points_kr)
            field += _revolved(waves, incident @ pixel_fields, phi_rad)
        return detectors.distance_kr * field
    theta_grid, phi_grid = np.meshgrid(theta_rad, phi_rad, indexing="ij")
    field = _revolved(environment.far_waves(n_max, theta_rad, np.zeros_like(theta_rad)), outgoing, phi_rad)
    field *= environment.place_phase(theta_grid, phi_grid)[..., None, None]
    if detectors.field == "total":
        direct, pixel = environment.far_beam(beam, theta_grid, phi_grid)
        field += direct[..., None] * pixel_fields[pixel][:, :, None]
    return field


def _revolved(waves: np.ndarray, coefficients: np.ndarray, phi_rad: np.ndarray) -> np.ndarray:
    """Sum waves that are given at phi = 0 over whole rings: a mode only gains exp(i m phi) on the way."""
    n_max = order_of(len(coefficients))
    orders, m = np.arange(-n_max, n_max + 1), mode_table(n_max)[1]
    by_order = np.stack([waves[..., m == order] @ coefficients[m == order] for order in orders], axis=1)
    field = np.exp(1j * np.outer(phi_rad, orders)) @ by_order.reshape(len(waves), len(orders), -1)
    return field.reshape(len(waves), len(phi_rad), waves.shape[1], -1)


class DetectorArray(torch.nn.Module):
    """Detector k receives the integral of |E|^2 over its solid angle, as a share of the incident power.

    A chip's pixel receives the flux of the Poynting vector through its area instead, and never less than 0.

    That integral is kept as a few rows for each detector: its power is the sum of |row . field|^2.
    A `Classifier` samples the rows when it first needs them, since they depend on the beam and the order.

    Args:
        layout: where the detectors stand, and which field they see.
    """

    row_pairs: torch.Tensor
    owners: torch.Tensor

    def __init__(self, layout: Detectors) -> None:
        super().__init__()
        if not isinstance(layout, Detectors):
            raise InputError(f"The detectors are {layout!r:.60}. Give a mielab.Detectors.")
        self.layout = layout
        # Kept as real pairs, which `float()` and `double()` convert as they do every other number.
        self.register_buffer("row_pairs", torch.zeros(0, 0, 2), persistent=False)
        self.register_buffer("owners", torch.zeros(0, dtype=torch.long), persistent=False)

    @property
    def rows(self) -> torch.Tensor:
        """They act on the outgoing coefficients, and then on the pixels if the direct beam is seen."""
        return torch.view_as_complex(self.row_pairs)

    def use(self, collection: Collection) -> None:
        """Take these rows from now on."""
        self.row_pairs, self.owners = torch.view_as_real(collection.rows.resolve_conj()), collection.owners

    def forward(self, amplitudes: torch.Tensor) -> torch.Tensor:
        """The powers [..., detector] of the amplitudes [..., row] in the rows."""
        if self.layout.zone != "chip":
            return self._by_owner(amplitudes, len(self.layout))
        powers = self._by_owner(amplitudes, 2 * len(self.layout))
        return (powers[..., ::2] - powers[..., 1::2]).clamp(min=0)

    def _by_owner(self, amplitudes: torch.Tensor, count: int) -> torch.Tensor:
        squares = torch.view_as_real(amplitudes).flatten(-2).square()
        owners = self.owners[:, None].expand(-1, 2).flatten()
        if count > _MOST_BY_PRODUCT:
            return squares.new_zeros(*squares.shape[:-1], count).index_add(-1, owners, squares)
        return squares @ (owners[:, None] == torch.arange(count, device=owners.device)).to(squares.dtype)

    def extra_repr(self) -> str:
        return self.layout.description
