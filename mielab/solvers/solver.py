"""What training and verification need of a solver, and the two that give a T-matrix."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial, singledispatch
from math import ceil
from typing import Any

import numpy as np
import torch

from mielab.devices import memory_limit_bytes
from mielab.errors import InputError
from mielab.limits import MAX_ORDER
from mielab.particle.grid import is_layered
from mielab.particle.particle import Particle, Shape
from mielab.particle.voxel_particle import VoxelParticle
from mielab.solvers.methods import choose_method
from mielab.solvers.mie import layered_sphere
from mielab.solvers.orders import default_order, outer_order
from mielab.solvers.propagator.blocks import propagator_blocks
from mielab.solvers.recursion.imbedding import recursion_blocks
from mielab.solvers.resolution import Resolution
from mielab.solvers.solve import solve_particle
from mielab.solvers.voxels.size import SolveSize
from mielab.solvers.voxels.solve import highest_order, solve_voxel_particle, solve_voxels
from mielab.tmatrix.matrix import TMatrix
from mielab.tmatrix.response import Response

# Long steps and single precision err by about 1e-3 in T: far below the jitter, and twice as fast.
TRAINING_REFINEMENT = 0.5


class Solver(ABC):
    """Turns a shape into its response to light. A subclass must write only `respond`.

    An `order` says how finely it solves: the result must approach the true one as the order rises, since
    verification raises it until two results agree. `n_max` is the multipole order of the response itself.

    Attributes:
        is_quick: whether a solve takes only a moment, so that callers need not save on orders.
        solves_each_beam: whether a response costs a solve for each beam, and so minutes for a classifier.
            Tables of errors then keep to their main rows, and to the first verified order.
        has_exact_substrate: whether its responses hold all of a substrate's waves, and so need no reach.
        most_rises: how often the order is raised for a response to settle. Six rises of a quarter nearly
            quadruple it; what still moves then is a metal's edge, a sharp resonance or an exact null.
        order_choices: among how many neighbouring orders a training step draws one.
        spare_orders: what training adds to its own estimate of the order.
    """

    is_quick = True
    solves_each_beam = has_exact_substrate = False
    most_rises = 6
    order_choices = 3
    spare_orders = 4

    @abstractmethod
    def respond(self, shape: Any, permittivity: torch.Tensor, order: int, n_max: int) -> Response:
        """The response of `shape` with `permittivity` in its cells, on that tensor's device.

        Gradients flow back to `permittivity`. This serves training, and may give up a thousandth for speed.
        """

    def solve(self, shape: Any, order: int, n_max: int | None = None, device: Any = "cpu") -> Response:
        """In double precision. By default `n_max` is the lower of `order` and the outer order."""
        n_max = n_max or min(order, outer_order(shape.ka))
        with torch.no_grad():
            return self._exact(shape, order, n_max, device).resized(n_max).to(torch.complex128)

    def closed_form(self, shape: Any) -> Response | None:
        """The exact response, for a shape that has one."""
        return None

    def unresolved(self, shape: Any, order: int) -> str | None:
        """What of the shape is too fine for this order, so that two orders may agree and both be wrong."""
        return None

    def highest_order(self, shape: Any, n_max: int | None = None, device: Any = "cpu") -> int:
        """The highest order at which `solve` takes this shape on this device."""
        return MAX_ORDER

    def check_training(self, shape: Any, order: int, verifying_order: int, n_max: int, device: Any) -> None:  # noqa: B027
        """Raise an InputError if a shape with these cells is too large to train, or to verify afterwards."""

    def least_order(self, ka: float) -> int:
        """The order below which no training goes."""
        return 1

    def sharp_order(self, ka: float, index: float) -> int:
        """The order for a body with sharp walls, which converge slowly."""
        return ceil(2 * ka)

    def rough_order(self, shape: Shape) -> int:
        """An order that serves to compare shapes and to take slopes."""
        return default_order(shape.ka, shape.permittivity)

    def _exact(self, shape: Any, order: int, n_max: int, device: Any) -> Response:
        return self.respond(shape, torch.tensor(shape.permittivity, device=device), order, n_max)


@dataclass(frozen=True)
class AxialSolver(Solver):
    """For bodies of revolution. Training uses the `method`, and with `rough_gradient` a cheaper gradient."""

    method: str = "propagator"
    rough_gradient: bool = False

    def respond(self, shape: Particle, permittivity: torch.Tensor, order: int, n_max: int) -> TMatrix:
        radial_edges, polar_edges_rad = shape.edges()
        cells = (shape.ka * radial_edges, polar_edges_rad, order, shape.rule)
        if self.method == "recursion":
            blocks = recursion_blocks(permittivity.double(), *cells, 1.0)
        else:
            blocks = propagator_blocks(
                permittivity,
                *cells,
                TRAINING_REFINEMENT,
                kept_order=n_max,
                rough_gradient=self.rough_gradient,
            )
        return TMatrix.from_blocks(blocks).resized(n_max)

    def closed_form(self, shape: Particle) -> TMatrix | None:
        if not is_layered(shape.permittivity):
            return None
        return layered_sphere(shape.permittivity[:, 0], shape.ka * shape.edges()[0][1:])

    def unresolved(self, shape: Particle, order: int) -> str | None:
        is_on_cells = choose_method(shape, has_order=True) == "propagator"
        return Resolution(shape).unresolved(order) if is_on_cells else None

    def _exact(self, shape: Particle, order: int, n_max: int, device: Any) -> TMatrix:
        return solve_particle(shape, order, device=device)


class VoxelSolver(Solver):
    """For bodies in 3D. Its time grows as the sixth power of the order, so it keeps orders low."""

    is_quick = False
    # Three rises already take fifty times as long as the first solve.
    most_rises = 3
    order_choices = 2
    spare_orders = 1

    def respond(self, shape: VoxelParticle, permittivity: torch.Tensor, order: int, n_max: int) -> TMatrix:
        tmatrix = solve_voxels(
            permittivity.float(),
            shape.pitch_kr,
            order,
            rule=shape.rule,
            symmetry=shape.symmetry,
            ka=shape.ka,
            centre_kr=shape.centre_kr,
            kept_order=n_max,
            refinement=TRAINING_REFINEMENT,
        )
        return tmatrix.resized(n_max).to(torch.complex64)

    def unresolved(self, shape: VoxelParticle, order: int) -> str | None:
        return Resolution(shape).unresolved(order)

    def highest_order(self, shape: VoxelParticle, n_max: int | None = None, device: Any = "cpu") -> int:
        return highest_order(shape, n_max or outer_order(shape.ka), device)

    def check_training(
        self, shape: VoxelParticle, order: int, verifying_order: int, n_max: int, device: Any
    ) -> None:
        size_of = partial(SolveSize, real_bytes=np.float32().itemsize, limit_bytes=memory_limit_bytes(device))
        training = size_of(shape.symmetry, with_gradient=True, kept_order=n_max)
        verifying = size_of(shape.symmetry.on_voxels(), kept_order=outer_order(shape.ka))
        for size, needed, stage in ((training, order, "train"), (verifying, verifying_order, "be verified")):
            if needed > size.highest_order():
                raise InputError(
                    f"A 3D design of ka = {shape.ka:g} needs order {needed} to {stage}, but with this "
                    f"symmetry the solver's limit is {size.highest_order()}. Lower ka or n_max, or choose "
                    "more symmetry, such as 4-fold."
                )

    def least_order(self, ka: float) -> int:
        """Nearly the outer order: a small particle's outer waves need more orders than its inner ones."""
        return ceil(ka + 2 * ka ** (1 / 3))

    def sharp_order(self, ka: float, index: float) -> int:
        """The highest order of a wave in a ball of that index. A quarter more changes 1 % of the classes."""
        return ceil(ka * index)

    def rough_order(self, shape: Shape) -> int:
        return min(super().rough_order(shape), self.least_order(shape.ka) + 1)

    def _exact(self, shape: VoxelParticle, order: int, n_max: int, device: Any) -> TMatrix:
        return solve_voxel_particle(shape, order, kept_order=n_max, device=device)


@singledispatch
def solver_for(shape: Shape) -> Solver:
    """The solver that a shape of this class gets by default."""
    raise InputError(f"mielab has no solver for a {type(shape).__name__}. Give one as `solver`.")


solver_for.register(Particle, lambda shape: AxialSolver())
solver_for.register(VoxelParticle, lambda shape: VoxelSolver())
