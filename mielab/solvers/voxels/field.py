"""The field inside the bounding sphere of a particle on voxels, from the states between the steps."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from mielab.particle.voxel_particle import VoxelParticle
from mielab.solvers.voxels.basis import from_real_modes, to_real_modes
from mielab.solvers.voxels.shell import tables_for
from mielab.solvers.voxels.solve import CheckedVoxels
from mielab.solvers.voxels.sweep import Solution, solve_block, unmixed
from mielab.solvers.wave_sums import free_terms, sum_over_pairs
from mielab.waves.modes import mode_count, mode_table

# The solver leaves out a tiny core. At this many of its radii, the hole no longer disturbs the field.
_CLEAR_OF_CORE = 4.0


def change_inside(
    particle: VoxelParticle, points: np.ndarray, incident: np.ndarray, n_max: int, refinement: float
) -> np.ndarray:
    """The total field less the incident one, both cut at n_max, so that the cut mostly cancels.

    The series give the tangential E and the radial D, which do not jump where a wall faces outward.
    """
    total, pairs = _RadialTerms.of(particle, incident, n_max, refinement), np.arange(mode_count(n_max) // 2)
    is_radial = np.array([0, 0, 1])[:, None, None]

    def tangential_change(radii: np.ndarray) -> np.ndarray:
        return total(radii) * (1 - is_radial) - free_terms(radii, incident, pairs, outgoing=False)

    displacement = sum_over_pairs(points, lambda radii: total(radii) * is_radial, pairs)
    permittivity = particle.permittivity_at_points(points)[:, None]
    return sum_over_pairs(points, tangential_change, pairs) + displacement / permittivity


@dataclass(frozen=True, eq=False)
class _RadialTerms:
    """The factors of `free_terms`, with D in place of the radial E. A pair is held from its `first_kr`."""

    spline: CubicSpline
    first_kr: np.ndarray
    n: np.ndarray

    @classmethod
    def of(
        cls, particle: VoxelParticle, incident: np.ndarray, n_max: int, refinement: float
    ) -> "_RadialTerms":
        voxels = CheckedVoxels.of(
            particle.permittivity,
            particle.inverse_permittivity,
            particle.lattice,
            particle.rule,
            particle.symmetry,
            particle.ka,
        )
        # It keeps as much as a gradient does.
        replace(voxels.size, with_gradient=True).check(n_max)
        plan, materials = voxels.prepared(n_max, refinement)
        radii = np.array([*(step.inner_kr for step in plan.steps), plan.steps[-1].outer_kr])
        arriving = to_real_modes(torch.from_numpy(incident.astype(complex))[:, None], n_max)[:, 0]
        states = arriving.new_zeros(len(arriving), 2, len(radii))
        for tables in tables_for(plan, particle.symmetry, n_max, materials[0]):
            solution = solve_block(tables, materials, keep=True)
            for places, signs in tables.placements:
                signs = torch.ones(len(places)) if signs is None else signs
                found = _states(solution, arriving[places] * signs, len(radii))
                states[places] = found.to(states) * signs[:, None, None]
        waves = from_real_modes(states.flatten(1), n_max).numpy().reshape(-1, 2, 2, len(radii))
        (electric_q, electric_p), (magnetic_q, _) = waves.transpose(1, 2, 3, 0)
        n, r = mode_table(n_max)[0][::2], radii[:, None]
        terms = np.stack([magnetic_q / r, electric_q / r, -1j * np.sqrt(n * (n + 1)) * electric_p / r**2])
        first_kr = radii[np.searchsorted([step.order for step in plan.steps], n)]
        first_kr = np.maximum(first_kr, radii[np.searchsorted(radii, _CLEAR_OF_CORE * radii[0])])
        at_first = terms[:, np.searchsorted(radii, first_kr), np.arange(len(n))]
        terms = np.where(r < first_kr, at_first[:, None] * _regular(r, first_kr, n), terms)
        return cls(CubicSpline(radii, terms, axis=1), first_kr, n)

    def __call__(self, radii: np.ndarray) -> np.ndarray:
        innermost_kr = self.spline.x[0]
        return self.spline(np.maximum(radii, innermost_kr)) * _regular(radii[:, None], innermost_kr, self.n)


def _regular(radii: np.ndarray, from_kr: np.ndarray | float, n: np.ndarray) -> np.ndarray:
    """How the three terms of a wave fall toward the centre, below a radius."""
    return np.minimum(radii / from_kr, 1) ** np.stack([n, n - 1, n - 1])[:, None]


def _states(solution: Solution, arriving: torch.Tensor, radius_count: int) -> torch.Tensor:
    """One block's answer to an incident wave, [mode, q or p, radius]."""
    mixtures = unmixed(solution.excited @ arriving.to(solution.excited)[:, None], solution.mixing)
    states, orders = mixtures.new_zeros(len(arriving), 2, radius_count), solution.tables.modes.n
    for checkpoint in reversed(solution.checkpoints):
        is_real, shell = not checkpoint.state.is_complex(), checkpoint.shell
        state = checkpoint.state @ (torch.view_as_real(mixtures).flatten(1) if is_real else mixtures)
        found = {checkpoint.index: state}
        if checkpoint is solution.checkpoints[-1]:
            found[checkpoint.index + 1] = state.clone()
            shell.advance(found[checkpoint.index + 1], checkpoint.matrices)
        for index, state in found.items():
            column = torch.view_as_complex(state) if is_real else state[..., 0]
            states[torch.from_numpy(orders <= shell.step.order), :, index] = column.T
        mixtures = checkpoint.inward(mixtures)
    return states
