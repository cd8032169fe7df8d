"""Where the detectors stand, and which field they see."""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil
from typing import Any, Literal, Self, get_args

import numpy as np

from mielab.errors import InputError
from mielab.limits import MAX_DETECTORS
from mielab.optics.layouts import DEFAULT_SIDE, cones, separations, spiral, squares, squares_in_pupil
from mielab.waves.directions import spherical_basis
from mielab.waves.zernike import zernike_basis

Direction = Literal["forward", "backward", "anywhere"]
Field = Literal["scattered", "total"]
Shape = Literal["round", "square"]
_HIGHEST_DRY_APERTURE = 0.95
# The work of finding a chip's light grows as the fourth power of its size.
LARGEST_CHIP_KR = 150.0
_PLURALS = {"round": "discs", "square": "squares"}


@dataclass(frozen=True, eq=False)
class Detectors:
    """Detectors that do not overlap. `spiral` lays out discs, `camera` squares, and `chip` a chip's pixels.

    Args:
        centres: (K, 2). Discs stand in the plane (sin theta cos phi, sin theta sin phi) / NA. A cone's
            centre is (theta, phi), in radians.
        radii: (K,), in that plane; for cones, half-angles in radians.
        direction: discs that face "forward" or "backward", or cones that stand "anywhere".
        field: the "scattered" wave alone, or the "total" field with the beam itself.
        distance_kr: the radius of the sphere about the particle on which they lie, or None for the far field.
            For a chip, how far its plane is behind the particle's centre.
        paired: read class j as detector 2j minus detector 2j + 1.
        shape: "round", or "square" with sides along x and y. A square's radius is half its side.
        chip_radius_kr: makes them the pixels of a chip, and is then the unit of `centres` and `radii`.
    """

    centres: np.ndarray
    radii: np.ndarray
    direction: Direction = "forward"
    field: Field = "scattered"
    distance_kr: float | None = None
    paired: bool = False
    shape: Shape = "round"
    chip_radius_kr: float | None = None

    def __post_init__(self) -> None:
        for name in ("centres", "radii"):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype=float))
        for value, kind in ((self.direction, Direction), (self.field, Field), (self.shape, Shape)):
            if value not in get_args(kind):
                raise InputError(f"Detectors cannot be {value!r}. Choose from {', '.join(get_args(kind))}.")
        if self.radii.ndim != 1 or self.centres.shape != (self.radii.size, 2):
            raise InputError("Give each detector a centre of two numbers and one radius.")
        if not 1 <= len(self) <= MAX_DETECTORS:
            raise InputError(f"There are {len(self)} detectors. Give from 1 to {MAX_DETECTORS}.")
        if not (np.isfinite(self.centres).all() and np.all((self.radii > 0) & (self.radii <= np.pi))):
            raise InputError("Give each detector a finite centre and a radius above 0 and at most pi.")
        if self.distance_kr is not None and not 0 < self.distance_kr < np.inf:
            raise InputError(f"The detectors' distance is {self.distance_kr}. Give a kr above 0.")
        if self.chip_radius_kr is not None:
            self._check_chip(self.chip_radius_kr)
        if self.paired and len(self) % 2:
            raise InputError(f"{len(self)} detectors cannot be read in pairs. Give two for each class.")
        if self.shape == "square" and self.direction == "anywhere":
            raise InputError("Squares lie in an objective's pupil. Let them face forward or backward.")
        gaps = separations(self.centres, self.direction, self.shape) - self.radii - self.radii[:, None]
        if gaps.min() < -1e-9:
            first, second = np.unravel_index(gaps.argmin(), gaps.shape)
            raise InputError(
                f"Detectors {first} and {second} overlap by {-gaps.min():.3g}, and would count the same "
                "light twice. Move them apart or make them smaller."
            )

    @classmethod
    def spiral(cls, count: int, **options: Any) -> Self:
        """`count` discs on a golden-angle spiral, none the mirror image of another. Options are as above."""
        layout = cones(count, 0.0, np.pi) if options.get("direction") == "anywhere" else spiral(count)
        return cls(*layout, **options)

    @classmethod
    def camera(cls, side: int = DEFAULT_SIDE, pupil_radius: float = 1.0, **options: Any) -> Self:
        """The squares of a `side` x `side` grid that lie wholly in the collecting objective's pupil.

        `pupil_radius` is that objective's NA over the focusing one's. They see the total field by default.
        """
        options.setdefault("field", "total")
        return cls(*squares_in_pupil(side, pupil_radius), shape="square", **options)

    @classmethod
    def chip(cls, side: int, pitch_kr: float, distance_kr: float, **options: Any) -> Self:
        """A chip of `side` x `side` square pixels, row by row from the top. It needs no collecting objective.

        Its plane lies `distance_kr` behind the particle's centre: in the substrate if the beam comes from the
        host, and otherwise in the host. Both lengths are times the host's wavenumber. A pixel reads the flux
        of the Poynting vector through it, by default that of the total field, and reflects nothing.
        """
        options.setdefault("field", "total")
        radius_kr = side * pitch_kr / 2
        return cls(
            *squares(side), distance_kr=distance_kr, shape="square", chip_radius_kr=radius_kr, **options
        )

    def _check_chip(self, radius_kr: float) -> None:
        if self.distance_kr is None or self.direction != "forward":
            raise InputError(
                "A chip lies behind the particle. Give its distance_kr, and let it face forward."
            )
        half_width_kr = radius_kr * (abs(self.centres) + self.radii[:, None]).max()
        if not (0 < round(half_width_kr, 9) <= LARGEST_CHIP_KR and self.distance_kr <= LARGEST_CHIP_KR):
            raise InputError(
                f"The chip has the half-width {half_width_kr:g} and the distance {self.distance_kr:g}. Give "
                f"each above 0 and at most {LARGEST_CHIP_KR:g}, in units of 1/k. Else use the far field."
            )

    def __len__(self) -> int:
        return len(self.radii)

    def __repr__(self) -> str:
        return f"Detectors({self.description})"

    @property
    def description(self) -> str:
        """The detectors in words."""
        if self.chip_radius_kr is not None:
            pixels = f"{len(self)} {self.shape} pixels{' in pairs' * self.paired}"
            return f"{pixels} on a chip at kz = {self.distance_kr:.4g}, {self.field} field"
        kind = "cones" if self.direction == "anywhere" else f"{self.direction} {_PLURALS[self.shape]}"
        zone = "far field" if self.distance_kr is None else f"field at kr = {self.distance_kr:g}"
        return f"{len(self)} {kind}{' in pairs' * self.paired}, {self.field} {zone}"

    def check_aperture(self, numerical_aperture: float) -> None:
        """Refuse discs that reach past the hemisphere behind this lens."""
        reach = self.reaches()
        if self.direction != "anywhere" and self.zone != "chip" and reach.max() * numerical_aperture >= 1:
            raise InputError(
                f"Detector {reach.argmax()} reaches {reach.max():.3g} NA, past the hemisphere's edge "
                f"at {1 / numerical_aperture:.3g} NA. Move it inward or make it smaller."
            )

    def check_outside(self, ka: float | None) -> None:
        """Refuse near-field detectors within the sphere of this radius, if known, that holds the particle."""
        if ka is not None and self.distance_kr is not None and self.distance_kr < ka:
            raise InputError(
                f"The detectors at kr = {self.distance_kr:g} lie inside the sphere of ka {ka:g} that holds "
                "the particle, where its outgoing waves are not the field. Give them a larger distance."
            )

    def reaches(self) -> np.ndarray:
        """How far the outermost point of each is from the axis: in their own unit, or for cones theta."""
        if self.direction == "anywhere":
            return np.arccos(np.cos(self.centres[:, 0])) + self.radii
        if self.shape == "square":
            return np.linalg.norm(abs(self.centres) + self.radii[:, None], axis=1)
        return np.linalg.norm(self.centres, axis=1) + self.radii

    def needs(self, numerical_aperture: float, host_index: float = 1.0) -> str:
        """What it takes to build these detectors behind a focusing lens of this sin(theta), in a sentence.

        The NA that it names is the one engraved on an objective: sin(theta) times the host's index.
        """
        if self.zone == "chip":
            needed = "These detectors are pixels of a chip, and need no collecting objective"
            return needed + (", but a way to cancel the beam itself." if self.field == "scattered" else ".")
        if self.distance_kr is not None:
            return "These detectors need probes in the near field, which no objective provides."
        if self.direction == "anywhere" and self.reaches().max() > np.arcsin(_HIGHEST_DRY_APERTURE):
            farthest_deg = min(np.degrees(self.reaches().max()), 180)
            return (
                f"These detectors reach {farthest_deg:.0f} degrees from the beam's axis, "
                "where no single objective collects. Each needs a lens or a fibre of its own."
            )
        reach = self.reaches().max()
        aperture = np.sin(reach) if self.direction == "anywhere" else reach * numerical_aperture
        aperture *= host_index
        lens = f"NA {aperture:.2f}" + (", with immersion" if aperture > _HIGHEST_DRY_APERTURE else "")
        if self.direction == "backward":
            return f"These detectors need a beam splitter behind the focusing objective, of {lens}."
        needed = f"These detectors need one collecting objective of {lens}"
        return needed + (", and a way to cancel the beam itself." if self.field == "scattered" else ".")

    @property
    def zone(self) -> Literal["far", "near", "chip"]:
        return "far" if self.distance_kr is None else "near" if self.chip_radius_kr is None else "chip"

    @property
    def class_count(self) -> int:
        return len(self) // 2 if self.paired else len(self)

    def outline(self, index: int, numerical_aperture: float, points: int = 64) -> np.ndarray:
        """Unit vectors (points, 3) along a detector's rim, for drawing."""
        angle_rad = np.linspace(0, 2 * np.pi, points)
        distance = np.full(points, self.radii[index])
        if self.shape == "square":
            distance /= np.maximum(abs(np.cos(angle_rad)), abs(np.sin(angle_rad)))
        return self._directions(self.centres[index], distance, angle_rad, numerical_aperture)[0]

    def samples(
        self, index: int, numerical_aperture: float, n_max: int, min_rings: int = 2
    ) -> tuple[np.ndarray, np.ndarray]:
        """Unit vectors and solid angles that integrate a detector's power for fields up to an order."""
        rings = self.ring_count(index, numerical_aperture, n_max, min_rings)
        return self.sampled(self.centres[index], self.radii[index], numerical_aperture, rings)

    def sampled(
        self, centre: np.ndarray, radius: float, numerical_aperture: float, rings: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for a detector of this kind at any place, on so many rings, or nodes along a side."""
        distance, angle_rad, areas = (unit_disc if self.shape == "round" else unit_square)(rings)
        directions, stretch = self._directions(centre, radius * distance, angle_rad, numerical_aperture)
        return directions, stretch * areas * radius**2

    def ring_count(self, index: int, numerical_aperture: float, n_max: int, min_rings: int) -> int:
        half_width_rad = self.radii[index]
        if self.direction != "anywhere":
            rim = self.outline(index, numerical_aperture, 17)
            half_width_rad = np.arccos(np.clip((rim @ rim.T).min(), -1, 1)) / 2
        return max(min_rings, ceil(0.67 * n_max * half_width_rad + 2))

    def _directions(
        self, centre: np.ndarray, distance: np.ndarray, angle_rad: np.ndarray, numerical_aperture: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Unit vectors of points on a detector, and the solid angle per unit of its area there."""
        if self.direction == "anywhere":
            local = spherical_basis(distance, angle_rad)[:, 0]
            return local[:, [2, 0, 1]] @ spherical_basis(centre[0], centre[1]), np.sinc(distance / np.pi)
        x, y = centre[0] + distance * np.cos(angle_rad), centre[1] + distance * np.sin(angle_rad)
        if self.chip_radius_kr is not None and self.distance_kr is not None:
            height = self.distance_kr / self.chip_radius_kr
            length = np.sqrt(x * x + y * y + height**2)
            return np.stack([x, y, np.full_like(x, height)], axis=-1) / length[..., None], height / length**3
        x, y = numerical_aperture * x, numerical_aperture * y
        z = np.sqrt(np.maximum(1 - x * x - y * y, 1e-12))
        return np.stack([x, y, z if self.direction == "forward" else -z], axis=-1), numerical_aperture**2 / z


@lru_cache(maxsize=64)
def unit_disc(rings: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distances, angles and areas of points that integrate polynomials up to the degree 3 * rings."""
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    spokes = 3 * rings + 1
    # Each ring is turned a little, so that no spoke runs along a pixel's edge.
    turns = (np.arange(spokes) + 0.618 * np.arange(1, rings + 1)[:, None]).ravel() / spokes
    areas = np.repeat(weights, spokes) * np.pi / (2 * spokes)
    return np.repeat(np.sqrt((nodes + 1) / 2), spokes), 2 * np.pi * turns, areas


@lru_cache(maxsize=64)
def unit_square(nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distances, angles and areas of Gauss points on the square from -1 to 1."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    x, y = (axis.ravel() for axis in np.meshgrid(places, places))
    return np.hypot(x, y), np.arctan2(y, x), np.outer(weights, weights).ravel()


@lru_cache(maxsize=16)
def resolved_polynomials(shape: Shape, rings: int, coarse_rings: int) -> np.ndarray:
    """Those that the coarse rule resolves, orthonormal on the weighted points: [point, polynomial]."""
    if shape == "square":
        places, weights = np.polynomial.legendre.leggauss(rings)
        along = np.polynomial.legendre.legvander(places, coarse_rings - 1)
        along = along * np.sqrt(np.outer(weights, np.arange(coarse_rings) + 0.5))
        return np.kron(along, along)
    distance, angle_rad, areas = unit_disc(rings)
    terms = zernike_basis(3 * coarse_rings // 2, distance * np.cos(angle_rad), distance * np.sin(angle_rad))
    return np.sqrt(areas / np.pi)[:, None] * terms.T
