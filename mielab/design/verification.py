"""Solving a finished body again at rising orders, which gives the only results that it is quoted with.

An optimiser learns the truncation error of the order it works at, and S is unitary at every order,
so nothing but a higher order can show that a result is true.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import torch

from mielab.design.deferred import solver_of, with_solve
from mielab.errors import MielabWarning
from mielab.particle.voxel_particle import AnyParticle
from mielab.progress import notice, working_on
from mielab.solvers.convergence import ORDER_GROWTH, Change, converge, rising_orders
from mielab.solvers.orders import default_order
from mielab.solvers.resolution import NOT_CONVERGED
from mielab.solvers.solver import Solver, solver_for
from mielab.tmatrix.comparison import relative_error
from mielab.tmatrix.response import Response

# What one rise of the order may change of a response, in the Frobenius norm.
SETTLED_CHANGE = 0.01


@dataclass(frozen=True, eq=False)
class Subject:
    """What is verified: one body, as a shape at each vacuum wavelength in nanometres, and what solves it."""

    shapes: Mapping[Any, AnyParticle]
    solver: Solver
    # Marks a response with its wavelength and what else is known of the body.
    label: Callable[[Response, Any], Response] = lambda response, wavelength_nm: response
    device: torch.device | str = "cpu"

    @classmethod
    def of(cls, shape: AnyParticle, solver: Solver | None = None, device: torch.device | str = "cpu") -> Self:
        """One shape, with no wavelength."""
        return cls({None: shape}, solver or solver_of(shape), device=device)

    def solve(self, orders: Sequence[int], n_max: int | None = None) -> tuple[Response, ...]:
        """The response at each wavelength, solved at that wavelength's order."""
        return tuple(
            self.label(self.solver.solve(shape, order, n_max, self.device), wavelength_nm)
            for (wavelength_nm, shape), order in zip(self.shapes.items(), orders, strict=True)
        )

    def to_store(self, responses: Sequence[Response], orders: Sequence[int]) -> tuple[Response, ...]:
        """On the CPU. Where the default solver can solve them again, a file need not hold their entries."""
        return tuple(
            with_solve(one, shape, order) if type(self.solver) is type(solver_for(shape)) else one
            for one, shape, order in zip(
                (one.to(device="cpu") for one in responses), self.shapes.values(), orders, strict=True
            )
        )


@dataclass(frozen=True, eq=False)
class Assessment:
    """Named `metrics` of a response at each wavelength. `detail` is what else a criterion compares."""

    responses: tuple[Any, ...]
    metrics: Mapping[str, float]
    detail: Any = None


@dataclass(frozen=True)
class Check:
    """The metrics at one order of each wavelength, and the size of the change from the check before."""

    orders: tuple[int, ...]
    metrics: Mapping[str, float]
    change: float | None


@dataclass(frozen=True, eq=False)
class Verification:
    """Every check, and the `last` assessment, whose responses are cut to the orders that scatter at all."""

    last: Assessment
    previous: Assessment | None
    checks: tuple[Check, ...]
    converged: bool

    @property
    def order(self) -> int:
        return max(self.checks[-1].orders)


class Criterion:
    """What is measured on a body's responses, and when two results agree.

    This one measures nothing, and asks that each response moves by under 1 %.
    """

    # The order at which it takes responses. By default each has the orders that scatter.
    n_max: int | None = None

    def assess(self, responses: Sequence[Response]) -> Assessment:
        return Assessment(tuple(responses), {})

    def compare(self, before: Assessment, after: Assessment) -> Change:
        change = max(map(relative_error, before.responses, after.responses))
        return Change(change, change <= SETTLED_CHANGE)

    def not_converged(self, found: Verification) -> str:
        """The warning for a verification that failed."""
        return (
            f"The T-matrix has NOT converged by order {found.order}: the last rise of the order moved it by "
            f"{found.checks[-1].change:.1%}. Edges and high contrast converge slowly."
        )

    def gap(self, trained: Assessment, found: Verification) -> str | None:
        """The warning for a training that saw another result than the verified one."""
        return None

    def verify(self, subject: Subject, first_orders: Sequence[int] | None = None) -> Verification:
        """Raise the orders by a quarter until two results agree. A MielabWarning says if they never do."""
        solver, shapes = subject.solver, subject.shapes.values()
        limits = [solver.highest_order(shape, device=subject.device) for shape in shapes]
        first_orders = first_orders or list(map(first_order, shapes, limits))
        ladder = zip(*map(rising_orders, first_orders, limits), strict=False)
        found = self.refine(subject, list(islice(ladder, 1 + solver.most_rises)), lambda order: self.n_max)
        if not found.converged:
            warnings.warn(self.not_converged(found), MielabWarning, stacklevel=3)
        stored = subject.to_store(found.last.responses, found.checks[-1].orders)
        return replace(found, last=replace(found.last, responses=stored))

    def refine(
        self, subject: Subject, ladder: Sequence[tuple[int, ...]], n_max_at: Callable[[int], int | None]
    ) -> Verification:
        """Assess the subject at each rung's orders, with its responses cut to `n_max_at` the highest."""
        metrics = []

        def assess(orders: tuple[int, ...]) -> Assessment:
            with working_on(f"Verifying at order {max(orders)}"):
                assessment = self.assess(subject.solve(orders, n_max_at(max(orders))))
            metrics.append(assessment.metrics)
            if values := ", ".join(f"{name} {value:.5g}" for name, value in assessment.metrics.items()):
                notice(f"Verifying: order {max(orders)} gives the {values}.")
            return assessment

        found = converge(ladder, assess, lambda before, after: self.compare(before.result, after.result))
        checks = map(Check, found.levels, metrics, (None, *found.changes))
        return Verification(found.result, found.previous, tuple(checks), found.converged)


def first_order(shape: AnyParticle, limit: int, wanted: int | None = None) -> int:
    """Where verification starts: at `wanted` or the default order, but with room for one rise."""
    return min(wanted or default_order(shape.ka, shape.permittivity), int(limit / ORDER_GROWTH))


def solve_verified(shape: AnyParticle, made_like: Response | None = None) -> Verification:
    """A shape's response at an order that is high enough, where no accuracy or loss can judge the order."""
    subject = Subject.of(shape, solver_of(shape, made_like))
    if (exact := subject.solver.closed_form(shape)) is not None:
        return Verification(Assessment((exact,), {}), None, (Check((exact.n_max,), {}, None),), True)
    found = Criterion().verify(subject)
    if cause := subject.solver.unresolved(shape, found.order):
        warnings.warn(f"{NOT_CONVERGED}. {cause}", MielabWarning, stacklevel=2)
    return replace(found, converged=found.converged and not cause)
