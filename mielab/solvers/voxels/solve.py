"""From a grid of voxels to its T-matrix, with gradients."""

from dataclasses import dataclass, replace
from math import ceil, isfinite
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from mielab.devices import memory_limit_bytes
from mielab.errors import ConvergenceError
from mielab.limits import MAX_VOXEL_ORDER
from mielab.particle.grid import Rule, check_rule, warn_of_gain
from mielab.particle.lattice import Lattice, Triple, as_voxels, check_grid, drawing_of
from mielab.particle.symmetry import Symmetry, settled_symmetry
from mielab.particle.voxel_particle import VoxelParticle
from mielab.solvers.arguments import check_accuracy, check_order
from mielab.solvers.convergence import ORDER_GROWTH
from mielab.solvers.orders import default_order
from mielab.solvers.resolution import Resolution
from mielab.solvers.tolerance import OnStep, Refinement, ignore_step
from mielab.solvers.voxels.material import step_materials
from mielab.solvers.voxels.plan import Plan, bounds_of, make_plan
from mielab.solvers.voxels.size import SolveSize
from mielab.solvers.voxels.sweep import Sweep
from mielab.tmatrix.matrix import TMatrix

# With loss, the rules that follow the walls are passive only to within their error.
_ENERGY_SLACK = 0.02
# The extinction of a weak scatterer is the square of its T. Below this norm, single precision loses it.
_LEAST_SINGLE_NORM = 1e-3
# A solve with more modes than this in one block takes a minute, and is checked by one of a lower order.
_COSTLY_BLOCK, _LOWER_SHARE = 1_800, 0.88
# On voxels the cross-sections settle faster than 1 / n, so their change counts once, and not five times.
_SECTION_WEIGHT = 0.2


def solve_voxels(
    eps: ArrayLike | torch.Tensor,
    pitch_kr: float | Triple,
    n_max: int | None = None,
    *,
    rule: Rule = "factorised",
    symmetry: Symmetry | str | None = None,
    ka: float | None = None,
    centre_kr: Triple = (0.0, 0.0, 0.0),
    inverse_eps: ArrayLike | torch.Tensor | None = None,
    kept_order: int | None = None,
    refinement: float = 1.0,
    tolerance: float | None = None,
    estimate_error: bool = False,
    on_step: OnStep = ignore_step,
) -> TMatrix:
    """The T-matrix of a particle of any shape. Gradients flow back to a tensor `eps`.

    It solves curl curl E = k^2 eps E in spherical waves, outward from the origin, for p = T a.

    Args:
        eps: The permittivity relative to the host, indexed [z, y, x]. Each voxel is a box of one material.
            Loss is a positive imaginary part. The solver works in its precision and on its device.
        pitch_kr: A voxel's edge times the wavenumber in the host, or its three edges along z, y and x.
        n_max: The order. The default is fit for the size and the permittivity. With it, or with an estimate,
            features that are too fine for the order give a warning.
        rule: "factorised" follows the true normal of every wall, and is the most exact. "blended" leaves out
            what couples the radial field to the tangential one, and "paper" ignores the walls.
        symmetry: A `Symmetry`, or "none". By default it is found in the voxels, unless they need a gradient.
            With a symmetry, the gradient is that for changes which keep it.
        ka: The least radius of the solved sphere, which always holds every voxel that differs from the host.
            Voxels outside that sphere get no gradient.
        centre_kr: The point (x, y, z) at which the middle of the grid lies.
        inverse_eps: Where a surface cuts voxels, give their mean of eps as `eps` and their mean of 1 / eps
            here. They then act as the sharp surface does, and not as a third material. It gets a gradient.
        kept_order: The order to which T is cut, which saves time and memory. By default it is n_max.
        refinement: Divides the length of the radial steps. From 0.85 to under 1 each step is cheaper too, so
            0.95 saves a fifth of the time and adds little error.
        tolerance: Raise the order from n_max and refine the steps until the relative error, which the
            result holds as `estimated_error`, is below this. Raises ConvergenceError if that fails.
        estimate_error: Without a tolerance, fill `estimated_error` from one more solve at another order.
        on_step: Called before each of several solves, with what it is in words and the error so far or None.

    Returns:
        A dense T-matrix with no wavelength. It has the precision of `eps`, but one whose norm is below 0.001
        is solved and given in double precision.
    """
    check_accuracy(refinement, tolerance)
    voxels = CheckedVoxels.of(
        eps, inverse_eps, Lattice.of(pitch_kr, centre_kr), rule, symmetry, ka, kept_order
    )
    is_plain = tolerance is None and not estimate_error
    is_trusted = is_plain and (n_max is not None or voxels.size.with_gradient)
    n_max, refinement = voxels.default_order if n_max is None else check_order(n_max), float(refinement)
    voxels.size.check(n_max)
    if is_trusted:
        return voxels.solve(n_max, refinement)
    inverse = None if voxels.inverse is None else voxels.inverse.numpy(force=True)
    values = voxels.permittivity.numpy(force=True)
    resolution = Resolution(VoxelParticle(values, pitch_kr, voxels.ka, "none", rule, centre_kr, inverse))
    if tolerance is None:
        resolution.warn_if_unresolved(n_max)
    if is_plain:
        return voxels.solve(n_max, refinement)
    limit = voxels.size.highest_order()

    def is_hopeless(error: float, order: int, wanted: float) -> bool:
        # Once the order resolves the waves inside, the error falls no faster than its third power.
        return error < 0.05 and error * (order / limit) ** 3 > wanted

    refining = Refinement(
        voxels.solve, resolution, limit, ORDER_GROWTH, is_hopeless, section_weight=_SECTION_WEIGHT
    )
    if tolerance is not None:
        return refining.to_tolerance(n_max, refinement, tolerance, voxels.size.with_gradient, on_step)
    other = max(ceil(ORDER_GROWTH * n_max), n_max + 2)
    if other > limit or voxels.size.work_at(other) > _COSTLY_BLOCK**3:
        other = int(_LOWER_SHARE * n_max)
    return refining.with_estimate(n_max, refinement, other, on_step)


def solve_voxel_particle(
    particle: VoxelParticle, n_max: int | None = None, device: Any = "cpu", **options: Any
) -> TMatrix:
    """`solve_voxels` for a particle, which brings its own place, symmetry and rule."""
    return solve_voxels(
        _as_tensor(particle.permittivity)[0].to(device),
        particle.pitch_kr,
        n_max,
        rule=particle.rule,
        symmetry=particle.symmetry,
        ka=particle.ka,
        centre_kr=particle.centre_kr,
        inverse_eps=particle.inverse_permittivity,
        **options,
    )


def highest_order(particle: VoxelParticle, kept_order: int | None = None, device: Any = "cpu") -> int:
    """The highest order at which this particle is within the solver's limits."""
    values = particle.permittivity
    size = SolveSize(particle.symmetry, values.real.itemsize, bool(values.imag.any()))
    return replace(
        size, kept_order=kept_order or MAX_VOXEL_ORDER, limit_bytes=memory_limit_bytes(device)
    ).highest_order()


@dataclass(frozen=True, eq=False)
class CheckedVoxels:
    """Ready to be solved at any order."""

    permittivity: torch.Tensor
    inverse: torch.Tensor | None
    lattice: Lattice
    rule: Rule
    ka: float
    bounds: tuple[float, float]
    default_order: int
    size: SolveSize
    has_gain: bool
    has_loss: bool

    @classmethod
    def of(
        cls,
        eps: ArrayLike | torch.Tensor,
        inverse_eps: ArrayLike | torch.Tensor | None,
        lattice: Lattice,
        rule: Rule,
        symmetry: Symmetry | str | None,
        ka: float | None,
        kept_order: int | None = None,
    ) -> "CheckedVoxels":
        check_rule(rule)
        permittivity, extremes = _as_tensor(eps)
        inverse = None if inverse_eps is None else _as_tensor(inverse_eps)[0].to(permittivity.device)
        drawing = drawing_of(permittivity, inverse).detach()
        if inverse is not None:
            permittivity = (
                permittivity.to(permittivity.dtype.to_complex()) if inverse.is_complex() else permittivity
            )
            inverse = inverse.to(permittivity)
        needs_gradient = permittivity.requires_grad or (inverse is not None and inverse.requires_grad)
        with_gradient = needs_gradient and torch.is_grad_enabled()
        # A symmetry that was only found would hide the gradient of every change that breaks it.
        symmetry = settled_symmetry(
            drawing, lattice, "none" if symmetry is None and with_gradient else symmetry, torch
        )
        kept_order = MAX_VOXEL_ORDER if kept_order is None else check_order(kept_order)
        size = SolveSize(
            symmetry,
            extremes.real.itemsize,
            permittivity.is_complex(),
            with_gradient,
            kept_order,
            memory_limit_bytes(permittivity.device),
        )
        has_gain, has_loss = (bool(np.any(sign * extremes.imag > 0)) for sign in (-1, 1))
        if has_gain:
            warn_of_gain(extremes, stacklevel=4)
        ka = lattice.bounding_radius(drawing, ka, torch)
        order = default_order(ka, extremes)
        return cls(
            permittivity, inverse, lattice, rule, ka, bounds_of(extremes), order, size, has_gain, has_loss
        )

    def prepared(self, n_max: int, refinement: float) -> tuple[Plan, list[torch.Tensor]]:
        self.size.check(n_max)
        plan = make_plan(self.ka, n_max, self.bounds, refinement)
        return plan, step_materials(
            self.permittivity, self.inverse, self.lattice, plan, self.rule, self.size.symmetry.fold
        )

    def solve(self, n_max: int, refinement: float) -> TMatrix:
        plan, materials = self.prepared(n_max, refinement)
        matrix = Sweep.apply(plan, self.size.symmetry, min(self.size.kept_order, n_max), *materials)
        entries = matrix.detach()
        sums = torch.stack([torch.view_as_real(entries).square().sum(), entries.diagonal().real.sum()])
        scattered, trace = sums.tolist()
        if matrix.dtype == torch.complex64 and scattered < _LEAST_SINGLE_NORM**2:
            return self._in_double_precision().solve(n_max, refinement)
        if not self._conserves_energy(scattered, trace, matrix, is_whole=self.size.kept_order >= n_max):
            raise ConvergenceError(
                f"The solver did not converge at order {n_max}: T does not conserve energy. A metal can do "
                "this. Add loss, or use double precision, rule='paper' or a higher refinement."
            )
        return TMatrix(matrix, ka=self.ka)

    def _in_double_precision(self) -> "CheckedVoxels":
        kind = torch.promote_types(self.permittivity.dtype, torch.float64)
        inverse = None if self.inverse is None else self.inverse.to(kind)
        size = replace(self.size, real_bytes=8)
        return replace(self, permittivity=self.permittivity.to(kind), inverse=inverse, size=size)

    def _conserves_energy(
        self, scattered: float, trace: float, matrix: torch.Tensor, *, is_whole: bool
    ) -> bool:
        """Only gain scatters more than it takes from the beam, and only loss or a cut less."""
        created = scattered + trace
        slack = _ENERGY_SLACK * scattered**0.5 + len(matrix) * torch.finfo(matrix.dtype).eps
        may_lose = self.has_loss or not is_whole
        return isfinite(scattered) and (self.has_gain or created <= slack) and (may_lose or -created <= slack)


def _as_tensor(given: ArrayLike | torch.Tensor) -> tuple[torch.Tensor, np.ndarray]:
    """The checked voxels, and their extreme values. Only those leave the device."""
    if not isinstance(given, torch.Tensor) or given.dtype == torch.bool:
        values = as_voxels(given.cpu() if isinstance(given, torch.Tensor) else given)
        # Without a gradient to give, a complex type with no loss can take the real path.
        if values.dtype.kind == "c" and not values.imag.any():
            values = values.real
        given = torch.from_numpy(np.require(values, requirements=["C", "W"]))
    check_grid(tuple(given.shape))
    is_single = given.dtype in (torch.bfloat16, torch.float32, torch.complex64)
    voxels = given.to(torch.promote_types(given.dtype, torch.float32 if is_single else torch.float64))
    flat = voxels.detach().flatten()
    size = flat.abs()
    places = [size.argmax(), size.argmin(), flat.real.argmin()]
    places += [flat.imag.argmin(), flat.imag.argmax()] if flat.is_complex() else []
    extremes = flat[torch.stack(places)].numpy(force=True)[None, None]
    # The message names a faulty voxel by its place among all.
    is_faulty = not (np.isfinite(extremes).all() and extremes.all())
    return voxels, as_voxels(voxels.numpy(force=True) if is_faulty else extremes)
