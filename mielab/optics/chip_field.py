"""The light on a chip: a plane behind the scatterer, in the host or in the substrate.

A pixel absorbs the flux S = Re(E x H*) . z that crosses it. With n the medium's index, and E and H along the
plane, S = |u+|^2 - |u-|^2 for the amplitudes u+- = (n E +- H x z) / (2 sqrt n). The second is what an oblique
or evanescent wave needs to make the flux exact. Each has the two components (x + i y, x - i y) / sqrt 2.
"""

from math import ceil, cosh, log

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre

from mielab.optics.detectors import Detectors, resolved_polynomials, unit_disc, unit_square
from mielab.optics.environment import Environment
from mielab.optics.pupil import Beam
from mielab.tmatrix.substrate.plane_waves import sommerfeld_nodes
from mielab.waves.directions import spherical_basis
from mielab.waves.fields import far_field_matrix, outgoing_waves
from mielab.waves.modes import mode_table

_CIRCULAR = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)
_TURNS = np.array([1, -1])
# A Gauss rule needs one node for this much phase, and a few to spare, to reach about 1e-6.
_PHASE_PER_NODE_RAD, _SPARE_NODES = 3.3, 4
_NEGLIGIBLE = log(1e-7)
_ENTRIES_AT_ONCE = 2_000_000


class ChipField:
    """The amplitudes u+- at points of the chip that are at most `extent_kr` from its middle."""

    def __init__(
        self, detectors: Detectors, beam: Beam, environment: Environment, n_max: int, extent_kr: float
    ) -> None:
        assert detectors.distance_kr is not None
        self.detectors, self.beam, self.n_max = detectors, beam, n_max
        self.distance_kr, self.extent_kr = detectors.distance_kr, max(extent_kr, 1.0)
        self.substrate = substrate = environment.substrate
        self.is_buried = substrate is not None and environment.beam_from == "host"
        self.index = substrate.index.real if substrate and self.is_buried else 1.0
        self._table = None if substrate is None else self._substrate_table()
        self._rays = self._beam_rays(environment) if detectors.field == "total" else None

    def __call__(self, points_kr: np.ndarray) -> torch.Tensor:
        """At points (P, 2): [point, u+ or u-, component, column]. The columns are modes, then pixels."""
        scattered = 0 if self.is_buried else self._straight(points_kr)
        if self._table is not None:
            scattered = scattered + self._from_table(points_kr)
        rows = torch.from_numpy(np.asarray(scattered))
        return rows if self._rays is None else torch.cat([rows, self._from_rays(points_kr)], dim=-1)

    def pixel_rows(self, index: int, dropped_share: float) -> tuple[torch.Tensor, torch.Tensor]:
        """The fewest rows A and B for which the pixel's flux is |A field|^2 - |B field|^2."""
        points_kr, weights = self._nodes(index)
        sampled = torch.tensordot(torch.from_numpy(weights + 0j), self(points_kr), 1)
        signs = torch.tensor([1.0, -1.0])[:, None].expand(sampled.shape[:3]).flatten()
        sampled = sampled.flatten(0, 2)
        # Near the scatterer a high order is huge, and its coefficient tiny. It must not set the scale.
        scaled = sampled / torch.view_as_real(sampled).square().sum((0, 2)).sqrt().clamp(min=1)
        sizes, basis = _singular_vectors(scaled, 1e-3 * dropped_share)
        fluxes, mixing = torch.linalg.eigh((basis * sizes).mH @ (signs[:, None] * basis * sizes))
        combinations = fluxes.abs().sqrt()[:, None] * ((basis / sizes) @ mixing).mH
        least = dropped_share * fluxes[-1]
        return combinations[fluxes > least] @ sampled, combinations[fluxes < -least] @ sampled

    def _nodes(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Points of a pixel, and the weights [term, point] that give a field's orthonormal terms on it."""
        detectors = self.detectors
        assert detectors.chip_radius_kr is not None
        radius_kr = detectors.chip_radius_kr * detectors.radii[index]
        phase_rad = 4 * radius_kr * max(self.index, self.n_max / self.distance_kr)
        nodes = ceil(phase_rad / _PHASE_PER_NODE_RAD) + _SPARE_NODES
        is_round = detectors.shape == "round"
        nodes = ceil(2 * nodes / 3) if is_round else nodes
        distance, angle_rad, areas = unit_disc(nodes) if is_round else unit_square(nodes)
        offsets = (distance * np.array([np.cos(angle_rad), np.sin(angle_rad)])).T
        # A disc has under half as many polynomials as points, which makes the eigenproblems far smaller.
        weights = resolved_polynomials(detectors.shape, nodes, nodes).T * np.sqrt(areas) * radius_kr
        return detectors.chip_radius_kr * detectors.centres[index] + radius_kr * offsets, weights

    def _straight(self, points_kr: np.ndarray) -> np.ndarray:
        """The outgoing waves themselves. H = -i curl E, and the curl swaps electric and magnetic waves."""
        electric = outgoing_waves(self.n_max, np.c_[points_kr, np.full(len(points_kr), self.distance_kr)])
        crossed = -1j * electric[:, [1, 0]][..., np.arange(electric.shape[-1]) ^ 1] * [[1], [-1]]
        return _CIRCULAR @ (electric[:, None, :2] + _TURNS[:, None, None] * crossed[:, None]) / 2

    def _on_chip(self, kz: np.ndarray) -> np.ndarray:
        """u+- of the wave that leaves the centre along +z: [wave, u+ or u-, component, theta or phi]."""
        travelled = np.exp(1j * kz * self.distance_kr)[:, None]
        admittances = np.stack([kz, kz], axis=-1)
        if (substrate := self.substrate) is not None and self.is_buried:
            depth_kr = self.distance_kr - substrate.height_kr - substrate.film_thickness_kr
            delays = kz * substrate.height_kr + substrate.normal_wavenumbers(kz)[2] * depth_kr
            travelled = substrate.fresnel(kz).transmitted * np.exp(1j * delays)[:, None]
            admittances = substrate.admittances(kz)[2]
        # Fresnel's amplitude is that of H for theta, and of E for phi.
        electric, crossed = np.where([True, False], admittances, 1), np.where([True, False], 1, admittances)
        both = self.index * electric[:, None] + _TURNS[:, None] * crossed[:, None]
        return (both * travelled[:, None] / (2 * np.sqrt(self.index)))[:, :, None] * _CIRCULAR

    def _substrate_table(self) -> np.ndarray:
        """The waves that the substrate reflects or lets in, as Chebyshev series in the radius at phi = 0.

        E = i / (2 pi) Int F exp(i k.r) dOmega along Sommerfeld's path. The integral over phi gives i^m J_m.
        """
        substrate, n_max = self.substrate, self.n_max
        assert substrate is not None
        path_kr = self.distance_kr + (0 if self.is_buried else 2 * substrate.height_kr)
        reach = min(substrate.reach or np.inf, self._reach_of_decay(path_kr))
        film_kr = 2 * substrate.film_thickness_kr * abs(substrate.indices()[1].real)
        theta, weights = sommerfeld_nodes(n_max, reach, self.index * path_kr + film_kr, self.extent_kr)
        kz = np.cos(theta)
        waves = far_field_matrix(n_max, theta if self.is_buried else np.pi - theta, np.zeros(len(theta)))
        if not self.is_buried:
            waves *= (substrate.fresnel(kz).reflected * np.exp(2j * kz * substrate.height_kr)[:, None])[
                ..., None
            ]
        spectrum = 1j * weights[:, None, None, None] * (self._on_chip(kz) @ waves[:, None])
        places = chebyshev.chebpts1(ceil(0.6 * reach * self.extent_kr) + 16)
        steps = ceil((reach * self.extent_kr + n_max) / 2) + 20
        phi_rad = np.pi * (np.arange(steps) + 0.5) / steps
        along, harmonics = np.outer(np.sin(theta), np.cos(phi_rad)), np.outer(phi_rad, np.arange(n_max + 2))
        bessels = np.stack(
            [np.exp(0.5j * (one + 1) * self.extent_kr * along) @ np.cos(harmonics) / steps for one in places]
        )
        table, m = np.empty((len(places), *spectrum.shape[1:]), complex), mode_table(n_max)[1]
        for order in range(-n_max, n_max + 1):
            for component, turn in enumerate(_TURNS):
                part = spectrum[:, :, component][..., m == order]
                table[:, :, component, m == order] = np.tensordot(bessels[..., abs(order + turn)], part, 1)
        return np.tensordot(np.linalg.inv(chebyshev.chebvander(places, len(places) - 1)), table, 1)

    def _reach_of_decay(self, path_kr: float) -> float:
        """The wavenumber along the plane beyond which even the highest order has died out on this path."""
        assert self.substrate is not None
        decays = np.arange(0, 16, 0.02)
        in_host_kr = self.substrate.height_kr if self.is_buried else path_kr
        inside = np.sqrt(np.maximum(np.cosh(decays) ** 2 - self.index**2, 0))
        sizes = self.n_max * decays - in_host_kr * np.sinh(decays) - (path_kr - in_host_kr) * inside
        return cosh(decays[np.flatnonzero(sizes > sizes.max() + _NEGLIGIBLE)[-1]] + 0.02)

    def _from_table(self, points_kr: np.ndarray) -> np.ndarray:
        assert self._table is not None
        x, y = points_kr.T
        terms = chebyshev.chebvander(2 * np.hypot(x, y) / self.extent_kr - 1, len(self._table) - 1)
        turns = mode_table(self.n_max)[1] + _TURNS[:, None]
        return np.tensordot(terms, self._table, 1) * np.exp(
            1j * np.arctan2(y, x)[:, None, None, None] * turns
        )

    def _beam_rays(self, environment: Environment) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The beam as plane waves, by panel of a pupil pixel: (kx, ky), u+- and that pixel."""
        beam, place_kr = self.beam, np.array(environment.place_kr)
        farthest_kr = np.hypot(self.extent_kr, self.distance_kr) + np.linalg.norm(place_kr)
        theta_rad, phi_rad, solid_angles, pixels = _pupil_nodes(beam, float(farthest_kr))
        directions = spherical_basis(theta_rad, phi_rad)[..., 0, :]
        field = beam.far_field(theta_rad, phi_rad)
        if not self.is_buried:
            field = environment.far_beam(beam, theta_rad, phi_rad)[0]
        weights = 0.5j / np.pi * solid_angles * np.exp(1j * directions @ place_kr)
        on_chip = self._on_chip(np.cos(theta_rad).ravel().astype(complex))
        amplitudes = np.einsum("wscp,wp->wsc", on_chip, (weights[..., None] * field).reshape(-1, 2))
        amplitudes *= np.exp(1j * phi_rad.reshape(-1, 1, 1) * _TURNS)
        along, amplitudes = directions[..., :2].copy(), amplitudes.reshape(*theta_rad.shape, 4)
        return torch.from_numpy(along), torch.from_numpy(amplitudes), torch.from_numpy(pixels)

    def _from_rays(self, points_kr: np.ndarray) -> torch.Tensor:
        assert self._rays is not None
        along, amplitudes, pixels = self._rays
        parts = []
        for points in torch.from_numpy(points_kr).split(max(_ENTRIES_AT_ONCE // along[..., 0].numel(), 1)):
            phases = points @ along.mT
            by_panel = torch.complex(phases.cos(), phases.sin()) @ amplitudes
            by_pixel = by_panel.new_zeros(self.beam.pixel_count, len(points), 4)
            parts.append(by_pixel.index_add_(0, pixels, by_panel).permute(1, 2, 0))
        return torch.cat(parts).unflatten(1, (2, 2))


def _singular_vectors(matrix: torch.Tensor, dropped_share: float) -> tuple[torch.Tensor, torch.Tensor]:
    """The leading singular values and left vectors, from the smaller Gram matrix, which is quickest."""
    is_wide = len(matrix) <= matrix.shape[1]
    strengths, vectors = torch.linalg.eigh(matrix @ matrix.mH if is_wide else matrix.mH @ matrix)
    is_kept = strengths > dropped_share * strengths[-1]
    sizes, vectors = strengths[is_kept].sqrt(), vectors[:, is_kept]
    return sizes, vectors if is_wide else matrix @ vectors / sizes


def _pupil_nodes(beam: Beam, farthest_kr: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Theta, phi and solid angles [panel, node], and each panel's pixel, for fields out to this distance.

    A pixel is cut into panels where the pupil's rim meets its edges. With x = sin(t) the rim is y = cos(t),
    so each panel is smooth.
    """
    height, width = beam.image_shape
    rows, columns = np.divmod(np.arange(beam.pixel_count), width)
    across, edges = 1 - 2 * (rows[:, None] + [1, 0]) / height, 2 * (columns[:, None] + [0, 1]) / width - 1
    ends, corners = np.arcsin(edges), np.arccos(abs(across))
    cuts = np.sort(np.hstack([ends, corners, -corners]).clip(ends[:, :1], ends[:, 1:]))
    pixels, panel = np.nonzero(np.diff(cuts) > 1e-12)
    start, stop = cuts[pixels, panel], cuts[pixels, panel + 1]
    is_lit = np.diff(across[pixels].T.clip(-(rim := np.cos((start + stop) / 2)), rim), axis=0)[0] > 0
    pixels, start, stop = pixels[is_lit], start[is_lit, None], stop[is_lit, None]

    radii = np.linspace(0, 1, 257)
    step_rad = np.diff(beam.theta_at(radii)).max() / radii[1] * 2 / min(height, width)
    # The ten are for the beam's own variation over a large pixel.
    places, weights = legendre.leggauss(
        ceil(step_rad * (farthest_kr + 10) / _PHASE_PER_NODE_RAD) + _SPARE_NODES
    )
    places, weights = (places + 1) / 2, weights / 2
    t = start + (stop - start) * places
    low, high = (one[:, None].clip(-np.cos(t), np.cos(t))[..., None] for one in across[pixels].T)
    x, y = np.sin(t)[..., None], low + (high - low) * places
    areas = ((stop - start) * weights * np.cos(t))[..., None] * (high - low) * weights
    theta_rad = beam.theta_at(np.hypot(x, y))
    nodes = theta_rad, np.arctan2(y, x), areas * beam.solid_angle_per_area(theta_rad)
    theta_rad, phi_rad, solid_angles = (one.reshape(len(pixels), -1) for one in nodes)
    return theta_rad, phi_rad, solid_angles, pixels
