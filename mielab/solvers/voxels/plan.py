"""The radial steps of a solve, each with its order and its nodes. They depend on two rounded bounds only."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from math import ceil, log, sqrt

import numpy as np
from numpy.polynomial import legendre

from mielab.errors import InputError
from mielab.limits import MAX_VOXEL_STEPS
from mielab.solvers.propagator.integrator import FOUR_KICKS, SIX_KICKS, carry_vacuum, stages_of, surface_waves
from mielab.solvers.propagator.plan import stiffness

# Within a step, the material is a polynomial of the radius with this many terms.
MOMENTS = 3
_PHASE_PER_STEP = 1.6
_DECAY_PER_STEP = 2.2
# Near that length, the polynomial errs as much as four kicks do. Much longer steps need six. So does a
# refinement of 1, with which stored designs are solved again and must give their old T.
_REFINEMENTS_FOR_FOUR_KICKS = (0.85, 1.0)
# The voxels are smoothed above this multiple of the highest wavenumber that the modes have at the surface.
_BAND = 3.4
# The error of the order adds up as r^3 / n over the radius, and the cost as n^7 / r.
_ORDER_POWER = 0.6
# In units of 1 / band: the core that is left out, the room that the smoothing is given beyond the bounding
# sphere, and how far its ripples are followed beyond that.
_CORE = 0.8
_MARGIN = 1.5
TAIL = 7.0


@dataclass(frozen=True, eq=False)
class Step:
    """One step of the integrator, through a shell.

    Attributes:
        kicks, drifts: [stage, moment], from the material's moments to each stage's weight times its value.
        sampled_kr, to_moments: The radii at which the material is sampled, and [moment, radius].
        growth: The logarithm of the most that a solution can grow.
    """

    inner_kr: float
    outer_kr: float
    order: int
    stage_weights: np.ndarray
    stage_radii: np.ndarray
    kicks: np.ndarray
    drifts: np.ndarray
    sampled_kr: np.ndarray
    to_moments: np.ndarray
    theta_rad: np.ndarray
    theta_weights: np.ndarray
    growth: float

    @property
    def azimuths(self) -> int:
        """A multiple of four, so that the nodes have every symmetry that voxels can have."""
        return 4 * ceil(len(self.theta_rad) / 2)


@dataclass(frozen=True, eq=False)
class Plan:
    """`vacuum` and `surface` are the free waves of the axial propagator, taken through these steps."""

    steps: tuple[Step, ...]
    band: float
    vacuum: np.ndarray
    surface: np.ndarray

    @property
    def n_max(self) -> int:
        return self.steps[-1].order


def bounds_of(permittivity: np.ndarray) -> tuple[float, float]:
    """Bounds on the index, and on how much the contrast speeds the decay of high orders."""
    values = permittivity.ravel()
    size = np.abs(values)
    extremes = [1, values[size.argmax()], values[size.argmin()], values[values.real.argmin()]]
    return stiffness(np.array([extremes]))


@lru_cache(maxsize=8)
def make_plan(ka: float, n_max: int, bounds: tuple[float, float], refinement: float) -> Plan:
    index, anisotropy = bounds
    band = _BAND * max(max(n_max, 6) / ka, min(index, 2 * n_max / ka)) * sqrt(max(refinement, 1))

    def order_at(radius: float) -> int:
        by_detail = min(n_max * (radius / ka) ** (_ORDER_POWER / refinement), 1 + band * radius)
        by_wavelength = index * radius + 1.5 * refinement * (index * radius) ** (1 / 3) + 1
        return min(ceil(max(by_detail, by_wavelength)), n_max)

    edges = [ka + _MARGIN / band]
    while edges[-1] > _CORE / band / refinement:
        decay_rate = (order_at(edges[-1]) + 0.5) * anisotropy * refinement
        by_decay = edges[-1] * np.exp(-min(_DECAY_PER_STEP / decay_rate, log(2)))
        edges.append(max(by_decay, edges[-1] - _PHASE_PER_STEP / (index * refinement)))
        if len(edges) > MAX_VOXEL_STEPS:
            raise InputError(
                f"This particle needs more than {MAX_VOXEL_STEPS:,} radial steps. Lower its size, its "
                "permittivity, its contrast or the refinement."
            )
    least, beyond = _REFINEMENTS_FOR_FOUR_KICKS
    splitting = FOUR_KICKS if least <= refinement < beyond else SIX_KICKS
    steps = tuple(
        _step(inner, outer, order_at(outer), band, bounds, splitting, is_last=outer == edges[0])
        for inner, outer in pairwise(edges[::-1])
    )
    vacuum = carry_vacuum(
        np.tile(np.arange(len(splitting)) % 2 == 1, len(steps)),
        np.concatenate([step.stage_weights for step in steps]),
        np.concatenate([step.stage_radii for step in steps]),
        len(splitting) * np.arange(len(steps) + 1),
        np.array([step.order for step in steps]),
        np.array([step.inner_kr for step in steps]),
    )
    return Plan(steps, band, vacuum, surface_waves(edges[0], vacuum[-1]))


def _step(
    inner: float,
    outer: float,
    order: int,
    band: float,
    bounds: tuple[float, float],
    splitting: np.ndarray,
    is_last: bool,
) -> Step:
    width = outer - inner

    def polynomials(radii: np.ndarray) -> np.ndarray:
        return legendre.legvander(2 * (radii - inner) / width - 1, MOMENTS - 1)

    def stage_values(weights: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The polynomial whose sums over the stages are the true moments, even of a rough material."""
        weighted = weights[:, None] * polynomials(radii)
        return weighted @ np.linalg.inv(polynomials(radii).T @ weighted)

    _, weights, radii = stages_of(splitting, np.array([inner, outer]))
    sampled, lengths = _gauss(inner, outer, max(ceil(band * width / 2) + 1, MOMENTS))
    to_moments = polynomials(sampled).T * lengths
    if is_last:
        beyond, lengths = _gauss(outer, outer + TAIL / band, 5)
        # What the smoothing has moved out of the sphere is put back, by weights that level off smoothly.
        levelled = outer + 2 / band * np.tanh((beyond - outer) * band / 2)
        sampled = np.append(sampled, beyond)
        to_moments = np.hstack([to_moments, polynomials(levelled).T * lengths])
    cosines, theta_weights = _gauss(-1.0, 1.0, max(order + ceil(band * outer / 2), 2 * order + 1))
    growth = max((order + 0.5) * bounds[1] * log(outer / inner), bounds[0] * width)
    kicks, drifts = stage_values(weights[1::2], radii[1::2]), stage_values(weights[::2], radii[::2])
    return Step(
        inner, outer, order, weights, radii, kicks, drifts, sampled, to_moments, np.arccos(cosines),
        theta_weights, growth,
    )  # fmt: skip


def _gauss(start: float, end: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = _unit_gauss(count)
    return start + (end - start) * (nodes + 1) / 2, (end - start) * weights / 2


_unit_gauss = lru_cache(maxsize=512)(legendre.leggauss)
