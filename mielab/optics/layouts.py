"""Named arrangements of any number of detectors. Each gives (centres, radii)."""

from math import ceil, isqrt, sqrt
from numbers import Integral

import numpy as np

from mielab.errors import InputError
from mielab.limits import MAX_DETECTORS
from mielab.waves.directions import spherical_basis

Layout = tuple[np.ndarray, np.ndarray]
_GOLDEN_ANGLE_RAD = 2.39996
_REACH = 0.98
_RIM_RADIUS, _WIDE_RIM_RADIUS = 0.18, 0.22
# A camera of this side leaves 216 whole squares in the pupil.
DEFAULT_SIDE = 18


def spiral(count: int) -> Layout:
    """A golden-angle spiral, in which no detector is the mirror image of another."""
    index = np.arange(count)
    distance = np.sqrt((index + 0.5) / (count - 0.5))
    return _fitted(_from_polar(distance, 0.3 + _GOLDEN_ANGLE_RAD * index))


def ring(count: int) -> Layout:
    """Equally spaced on one circle."""
    return _fitted(_from_polar(np.full(count, 0.75), 0.3 + 2 * np.pi * np.arange(count) / count))


def rim(count: int, largest_radius: float = _RIM_RADIUS) -> Layout:
    """On one circle along the aperture's edge, where an image is black and so the direct beam is steady."""
    spacing = _REACH * np.sin(np.pi / max(count, 2))
    radius = min(largest_radius, _REACH * spacing / (1 + spacing))
    angles_rad = 0.3 + 2 * np.pi * np.arange(count) / count
    return _from_polar(np.full(count, _REACH - radius), angles_rad), np.full(count, radius)


def wide_rim(count: int) -> Layout:
    """The same with larger discs. A wide body can steer the many modes that they hold."""
    return rim(count, _WIDE_RIM_RADIUS)


def grid(count: int) -> Layout:
    """Centred rows with the longest in the middle: 3-4-3 for ten."""
    rows = max(round(sqrt(count)), 1)
    lengths = np.full(rows, count // rows)
    lengths[np.argsort(abs(np.arange(rows) - (rows - 1) / 2), kind="stable")[: count % rows]] += 1
    x = np.concatenate([np.arange(length) - (length - 1) / 2 for length in lengths])
    centres = np.stack([x, np.repeat((rows - 1) / 2 - np.arange(rows), lengths)], axis=1)
    return _fitted(centres / max(np.linalg.norm(centres, axis=1).max(), 1.0) * 0.9)


def cones(count: int, first_theta_rad: float, last_theta_rad: float) -> Layout:
    """A spiral of cones over a band of polar angles, for detectors that stand anywhere."""
    index = np.arange(count)
    cosine = np.interp(index + 0.5, [0, count], np.cos([first_theta_rad, last_theta_rad]))
    centres = np.stack([np.arccos(cosine), (0.3 + _GOLDEN_ANGLE_RAD * index) % (2 * np.pi)], axis=1)
    return centres, np.full(count, min(0.1, 0.49 * separations(centres, "anywhere").min()))


def squares(side: int) -> Layout:
    """A whole side x side grid from -1 to 1, row by row from the top."""
    if not isinstance(side, Integral) or not 1 <= side <= sqrt(MAX_DETECTORS):
        raise InputError(f"A chip cannot have {side!r} pixels a side. Give from 1 to {isqrt(MAX_DETECTORS)}.")
    lines = (2 * np.arange(side) + 1) / side - 1
    return np.stack(np.meshgrid(lines, -lines), axis=-1).reshape(-1, 2), np.full(side**2, 1 / side)


def squares_in_pupil(side: int, pupil_radius: float = 1.0) -> Layout:
    """Centres and half sides of those squares of a side x side grid that lie wholly in the pupil.

    They come row by row from the top, as in a picture. Lengths are in units of the focusing lens's NA.
    """
    # Beyond this the count is over the limit in any case, and the grid is not worth building.
    lines = np.arange(min(max(side, 0), MAX_DETECTORS)) - (side - 1) / 2
    x, y = (axis.ravel() for axis in np.meshgrid(lines, -lines))
    whole = np.hypot(abs(x) + 0.5, abs(y) + 0.5) <= side / 2
    if not 1 <= whole.sum() <= MAX_DETECTORS:
        raise InputError(f"A camera of {side} x {side} squares is outside the limits. Give from 3 to 37.")
    centres = np.stack([x[whole], y[whole]], axis=1) * 2 * pupil_radius / side
    return centres, np.full(len(centres), pupil_radius / side)


def separations(centres: np.ndarray, direction: str, shape: str = "round") -> np.ndarray:
    """The distances between centres, in the unit of the radii, and infinite on the diagonal."""
    if direction == "anywhere":
        axes = spherical_basis(centres[:, 0], centres[:, 1])[:, 0]
        distances = 2 * np.arcsin(np.minimum(np.linalg.norm(axes[:, None] - axes, axis=-1) / 2, 1))
    else:
        distances = np.linalg.norm(centres[:, None] - centres, 2 if shape == "round" else np.inf, axis=-1)
    np.fill_diagonal(distances, np.inf)
    return distances


def _from_polar(distance: np.ndarray, angle_rad: np.ndarray) -> np.ndarray:
    return distance[:, None] * np.stack([np.cos(angle_rad), np.sin(angle_rad)], axis=1)


def _fitted(centres: np.ndarray) -> Layout:
    """Scale centres in the unit circle to the aperture. Ten discs get the radius 0.15."""
    radius = 0.15 / sqrt(ceil(len(centres) / 10))
    centres = centres * (_REACH - radius)
    return centres, np.full(len(centres), min(radius, 0.49 * separations(centres, "forward").min()))


LAYOUTS = {"spiral": spiral, "grid": grid, "ring": ring, "rim": rim, "wide-rim": wide_rim}
