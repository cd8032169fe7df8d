"""All regular solutions of one block, carried outward and matched to free waves, with the adjoint gradient.

alpha = (xi_p q - xi_q p) / i and beta = (psi_q p - psi_p q) / i give T = beta alpha^-1. The problem is its
own adjoint, so the gradient needs only one state for each step:

    dT = i alpha^-T Int (q^T dC q + p^T dB p + 2 p^T dA q) dr alpha^-1
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.autograd.function import once_differentiable

from mielab.particle.symmetry import Symmetry
from mielab.products import product
from mielab.solvers.voxels.basis import from_real_modes, to_real_modes
from mielab.solvers.voxels.plan import MOMENTS, Plan
from mielab.solvers.voxels.shell import BlockTables, Matrices, Shell, tables_for
from mielab.threads import one_thread, side_by_side
from mielab.tmatrix.linear import identity_like
from mielab.waves.modes import mode_count

# The logarithm of the growth after which the solutions are made independent again.
_GROWTH_LIMIT = 11.5
# A loss that sees a few beams and detectors needs few mixtures. Those that are left out hold this share of
# the form's norm, and cost the gradient about half as much.
_DROPPED_SHARES = {torch.float32: 2e-3, torch.float64: 1e-11}
# A block with fewer modes is quick in any case, and leaves out only this much of that share.
_SMALL_BLOCK, _SHARE_IF_SMALL = 250, 1e-3
# Inside, the mixtures are no longer orthogonal. So one shell leaves out only this much of that share.
_FADED_SHARE = 0.15
# The shells that threads work on at once. Each takes memory, and only a few are large.
_SHELLS_AT_ONCE = 4
_LEAST_SHARED_SOLUTIONS = 128
# The error of the solutions' overlaps, in units of the last digit.
_ROUNDINGS = 20


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The state at a step's inner radius. It is the one that arrived there times `mixing`, then widened."""

    index: int
    shell: Shell
    state: torch.Tensor
    mixing: torch.Tensor | None
    matrices: Matrices

    def inward(self, mixtures: torch.Tensor) -> torch.Tensor:
        """From mixtures [solution, which] of this step's solutions to the same of the step before."""
        return unmixed(mixtures[: len(self.shell.old_rows)], self.mixing)


@dataclass(frozen=True, eq=False)
class Solution:
    """One block of T between the kept real modes, and the mixture of the solutions that each excites.

    Those solutions are the last step's times `mixing`.
    """

    tables: BlockTables
    tmatrix: torch.Tensor
    excited: torch.Tensor
    mixing: torch.Tensor | None
    checkpoints: list[Checkpoint]


def unmixed(mixtures: torch.Tensor, mixing: torch.Tensor | None) -> torch.Tensor:
    return mixtures if mixing is None else product(mixing, mixtures)


def solve_block(tables: BlockTables, materials: Sequence[torch.Tensor], keep: bool) -> Solution:
    """With `keep`, the solution holds what the gradient and the inner field need."""
    like = materials[0]
    state = like.new_zeros(2, 0, 0, dtype=like.dtype if len(like) == MOMENTS else like.dtype.to_complex())
    checkpoints, growth = [], 0.0
    for (index, shell), matrices in zip(
        tables.shells.items(), _matrices(tables, materials, keep), strict=True
    ):
        mixing = None
        if growth and growth + shell.step.growth > _GROWTH_LIMIT:
            (state, mixing), growth = _independent(state), 0.0
        with one_thread():
            state = shell.widened(state)
        if keep:
            checkpoints.append(Checkpoint(index, shell, state, mixing, matrices))
        state = _advanced(shell, state, matrices)
        growth += shell.step.growth
    state, mixing = _independent(state) if keep else (state, None)
    q, p = state
    regular_q, regular_p, irregular_q, irregular_p, scale = tables.surface
    crossed = (regular_q * scale * p).addcmul_(regular_p * scale, q, value=-1)
    alpha = (irregular_p * q).addcmul_(irregular_q, p, value=-1) + (1j * scale) * crossed
    rows = tables.rows
    incident = alpha.new_zeros(len(alpha), len(rows))
    incident[rows, torch.arange(len(rows), device=like.device)] = scale[rows, 0].to(alpha)
    excited = torch.linalg.solve_ex(alpha, incident).result.contiguous()
    return Solution(tables, product(crossed[rows], excited).mul_(-1j), excited, mixing, checkpoints)


def _matrices(tables: BlockTables, materials: Sequence[torch.Tensor], keep: bool) -> Iterator[Matrices]:
    """Of each shell in turn. Several are made side by side: all, if they are to be kept in any case."""
    indices = list(tables.shells)
    count = len(indices) if keep else _SHELLS_AT_ONCE
    for first in range(0, len(indices), count):
        outer_first = indices[first : first + count][::-1]
        yield from reversed(
            _each(
                lambda index: tables.shells[index].matrices(materials[index].detach()),
                outer_first,
                materials[0],
            )
        )


def _advanced(shell: Shell, state: torch.Tensor, matrices: Matrices) -> torch.Tensor:
    """Each thread takes some of the solutions, which then stay in its own cache through all the stages."""

    def advance(part: torch.Tensor) -> torch.Tensor:
        shell.advance(part := part.clone(memory_format=torch.contiguous_format), matrices)
        return part

    count = min(torch.get_num_threads(), _SHELLS_AT_ONCE, state.shape[2] // _LEAST_SHARED_SOLUTIONS)
    if count < 2 or not state.is_cpu:
        return advance(state)
    parts = side_by_side(advance, state.chunk(count, dim=2))
    with one_thread():
        return torch.cat(parts, dim=2)


def _each(work: Callable[[Any], Any], parts: Sequence[Any], like: torch.Tensor) -> list[Any]:
    return side_by_side(work, parts, _SHELLS_AT_ONCE if like.is_cpu else 1)


def add_block_gradient(by_materials: list[torch.Tensor], solution: Solution, cotangent: torch.Tensor) -> None:
    """For a loss whose change is the real part of sum(cotangent * dT)."""
    excited = solution.excited
    half = product(excited, (cotangent + cotangent.T).mul_(0.5j))
    if solution.checkpoints[-1].state.is_complex():
        form = product(half, excited.T)
    else:
        left, right = (torch.view_as_real(one).flatten(1) for one in (half, excited.conj_physical()))
        form = product(left, right.T)
    share = _DROPPED_SHARES[form.real.dtype] * (_SHARE_IF_SMALL if len(form) < _SMALL_BLOCK else 1)
    mixtures, signs = _diagonalised(form, share)
    mixtures, starts = unmixed(mixtures, solution.mixing), []
    for checkpoint in reversed(solution.checkpoints):
        starts.append((checkpoint, mixtures))
        mixtures = checkpoint.inward(mixtures)

    def add_share(start: tuple[Checkpoint, torch.Tensor]) -> None:
        checkpoint, mixtures = start
        state, kept_signs = product(checkpoint.state.flatten(0, 1), mixtures), signs
        # Inward, the mixtures of high orders fade. A GPU would wait for their count, and gain little.
        if state.is_cpu:
            kept = _strongest(torch.linalg.vector_norm(state, dim=0).square(), _FADED_SHARE * share)
            state, kept_signs = state.index_select(1, kept), signs[kept]
        checkpoint.shell.add_gradient(
            by_materials[checkpoint.index], state.unflatten(0, (2, -1)), kept_signs, checkpoint.matrices
        )

    _each(add_share, starts, excited)


def _diagonalised(form: torch.Tensor, dropped_share: float) -> tuple[torch.Tensor, torch.Tensor]:
    """form = mixtures diag(signs) mixtures^T, so that one set of solutions serves both of its sides."""
    parts = torch.stack([form.real, form.imag]) if form.is_complex() else form[None]
    values, vectors = torch.linalg.eigh(parts)
    mixtures = (vectors * values.abs().sqrt()[:, None]).transpose(0, 1).flatten(1)
    signs = values.sign().to(form.dtype)
    if form.is_complex():
        signs[1].mul_(1j)
    kept = _strongest(values.flatten(), dropped_share)
    return mixtures[:, kept].to(form).contiguous(), signs.flatten()[kept]


def _strongest(values: torch.Tensor, dropped_share: float) -> torch.Tensor:
    """The places of the eigenvalues that count, of which there is always one."""
    sizes, places = values.abs().sort()
    squares = (sizes / sizes[-1].clamp(min=torch.finfo(sizes.dtype).tiny)).square().cumsum(0)
    return places[int((squares[:-1] < dropped_share**2 * squares[-1]).sum()) :]


class Sweep(torch.autograd.Function):
    """From the material of every step to the dense T, in tmat.h5 order up to `kept_order`."""

    @staticmethod
    def forward(
        context: Any, plan: Plan, symmetry: Symmetry, kept_order: int, *materials: torch.Tensor
    ) -> torch.Tensor:
        keep, like, size = any(context.needs_input_grad), materials[0], mode_count(kept_order)
        matrix = like.new_zeros(size, size, dtype=like.dtype.to_complex())
        context.solutions, context.kept_order = [], kept_order
        context.shapes = [material.shape for material in materials]
        for tables in tables_for(plan, symmetry, kept_order, like):
            solution = solve_block(tables, materials, keep)
            for places, signs in tables.placements:
                matrix[places[:, None], places] = _signed(solution.tmatrix, signs)
            if keep:
                context.solutions.append(solution)
        # Reciprocity makes the matrix symmetric, so this is U^H T U.
        matrix = from_real_modes(matrix, kept_order, conjugate=True)
        return from_real_modes(matrix.T, kept_order)

    @staticmethod
    @once_differentiable
    def backward(context: Any, by_matrix: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        cotangent = to_real_modes(by_matrix.conj().resolve_conj(), context.kept_order, conjugate=True)
        cotangent = to_real_modes(cotangent.T, context.kept_order)
        by_materials = [cotangent.real.new_zeros(shape) for shape in context.shapes]
        for solution in context.solutions:
            parts = [
                _signed(cotangent[places[:, None], places], signs)
                for places, signs in solution.tables.placements
            ]
            add_block_gradient(by_materials, solution, sum(parts[1:], parts[0]))
        return None, None, None, *by_materials


def _signed(matrix: torch.Tensor, signs: torch.Tensor | None) -> torch.Tensor:
    return matrix if signs is None else matrix * torch.outer(signs, signs)


def _independent(state: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Nearly orthonormal solutions state @ mixing, and that mixing, from a Cholesky factor of the overlaps.

    Any mixing gives exact solutions. So the overlaps may be raised by their rounding, to stay positive.
    """
    solutions = state.flatten(0, 1)
    overlaps = product(solutions.mH, solutions)
    overlaps.diagonal().mul_(1 + _ROUNDINGS * torch.finfo(overlaps.dtype).eps)
    lower = torch.linalg.cholesky_ex(overlaps).L
    mixing = torch.linalg.solve_triangular(lower, identity_like(lower), upper=False).mH.resolve_conj()
    return product(solutions, mixing).view(state.shape), mixing
