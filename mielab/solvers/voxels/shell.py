"""One step of the integrator for one block: its matrices, its stages, and their share of the gradient.

    dq/dr = B p + A q        dp/dr = -C q - A^T p

C = [eps_t] - L^2 / r^2 on the magnetic modes, B = 1 - L [1 / eps_r] L / r^2 on the electric ones, and
A = -L [eps_rt / eps_r] / r has rows for the electric modes only. A *kick* applies C and a *drift* B. A is
small, and is applied once, in mid-step, as a *twist*. A *state* is [q or p, mode, solution].
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from mielab.devices import Upload, uploading
from mielab.particle.symmetry import Symmetry
from mielab.products import add_product, product
from mielab.solvers.voxels.basis import Block, Modes, blocks_of
from mielab.solvers.voxels.gram import Gram
from mielab.solvers.voxels.plan import MOMENTS, Plan, Step

TANGENTIAL, RADIAL, COUPLING = slice(0, 3), slice(3, 4), slice(4, 6)
# The rows in a panel of a Gram matrix. A CPU gains from its cache, and any other device from few operations.
_PANEL_ROWS_ON_CPU, _PANEL_ROWS = 96, 1024


@dataclass(frozen=True, eq=False)
class Twist:
    """q gains `change` q, with change = A + A A / 2. `back` does for p what keeps S unitary."""

    generator: torch.Tensor
    change: torch.Tensor
    back: torch.Tensor


@dataclass(frozen=True, eq=False)
class Matrices:
    """A shell's material: the Gram matrices of its moments, and its twist."""

    tangential: torch.Tensor
    radial: torch.Tensor
    twist: Twist | None


@dataclass(frozen=True, eq=False)
class Forms:
    """The derivatives by each panel of the `Matrices`, which are sums over the solutions with these signs."""

    signs: torch.Tensor
    tangential: list[torch.Tensor]
    radial: list[torch.Tensor]
    twist: torch.Tensor


class Shell:
    """The tables of one step for the modes of one block that it holds."""

    def __init__(
        self,
        step: Step,
        modes: Modes,
        inner: Modes,
        vacuum: np.ndarray,
        has_twist: bool,
        panel_rows: int,
        upload: Upload,
    ) -> None:
        self.step, self.modes = step, modes
        electric = modes[modes.is_electric]
        vectors = modes, modes.tangential(step.theta_rad)
        scalars = electric, electric.scalar(step.theta_rad)
        self.tangential = Gram(vectors, None, [[0, 1], [1, 2]], step.order, panel_rows, upload)
        self.radial = Gram(scalars, None, [[0]], step.order, panel_rows, upload)
        has_twist = has_twist and len(electric) > 0
        self.coupling = (
            Gram(vectors, scalars, [[0, 1]], step.order, panel_rows, upload) if has_twist else None
        )
        self.electric = upload(np.flatnonzero(modes.is_electric))
        is_new = ~np.isin(modes.places, inner.places)
        self.old_rows, self.new_rows = upload(np.flatnonzero(~is_new)), upload(np.flatnonzero(is_new))
        self.new_waves = upload(vacuum[modes.n - 1, modes.is_electric.astype(int)][is_new].T)
        weights, radii = step.stage_weights[:, None], step.stage_radii[:, None]
        barrier = modes.n * (modes.n + 1) / radii**2
        self.kicks, self.drifts = upload(-step.kicks), upload(-step.drifts / radii[::2] ** 2)
        self.free_kicks = upload((weights * (barrier * ~modes.is_electric - 1))[1::2])
        self.free_drifts = upload((-weights * barrier)[::2, modes.is_electric])
        self.twist_weight = -2 / (step.inner_kr + step.outer_kr)

    def widened(self, state: torch.Tensor) -> torch.Tensor:
        """With the modes that start here, each as one more solution: the regular wave of the host."""
        old, size = state.shape[1], len(self.modes)
        if old == size:
            return state
        wider = state.new_zeros(2, size, size)
        wider[:, :, :old].index_copy_(1, self.old_rows, state)
        wider[:, self.new_rows, torch.arange(old, size, device=state.device)] = self.new_waves.to(state)
        return wider

    def matrices(self, material: torch.Tensor) -> Matrices:
        twist = None
        if self.coupling:
            parts = self.coupling.matrices(material[: len(material) // MOMENTS, COUPLING] * self.twist_weight)
            generator = _joined(parts[None])[0].T.contiguous()
            change = product(generator.index_select(1, self.electric), generator).mul_(0.5).add_(generator)
            square = change.index_select(1, self.electric)
            square.diagonal().add_(1)
            twist = Twist(generator, change, torch.linalg.inv_ex(square.T).inverse)
        tangential, radial = (
            _joined(gram.matrices(material[:, components]).unflatten(0, (MOMENTS, -1)))
            for gram, components in ((self.tangential, TANGENTIAL), (self.radial, RADIAL))
        )
        return Matrices(tangential, radial, twist)

    def advance(self, state: torch.Tensor, matrices: Matrices, forms: Forms | None = None) -> None:
        """Take the state through the shell, in place. `forms` are filled for `add_gradient`."""
        (q, p), stages = state, len(self.kicks)

        def drift(stage: int, share: float) -> None:
            electric = p.index_select(0, self.electric)
            if forms:
                _add_form(self.radial, forms.radial, electric, forms.signs, share * self.drifts[stage])
            if not forms or stage < stages:
                matrix = _stage_matrix(self.drifts[stage], matrices.radial, self.free_drifts[stage])
                q.add_(p, alpha=share * self.step.stage_weights[2 * stage])
                q.index_add_(0, self.electric, product(matrix, electric), alpha=share)

        for stage, (weights, free) in enumerate(zip(self.kicks, self.free_kicks, strict=True)):
            if matrices.twist and stage == stages // 2:
                drift(stage, 0.5)
                self._twist(q, p, matrices.twist, forms)
                drift(stage, 0.5)
            else:
                drift(stage, 1.0)
            if forms:
                _add_form(self.tangential, forms.tangential, q, forms.signs, -weights)
            add_product(p, _stage_matrix(weights, matrices.tangential, free), q)
        drift(stages, 1.0)

    def add_gradient(
        self, by_material: torch.Tensor, state: torch.Tensor, signs: torch.Tensor, matrices: Matrices
    ) -> None:
        """From solutions at the inner radius, where the derivative by each stage's C is q diag(signs) q^T."""
        tangential, radial = (
            [state.new_zeros(MOMENTS, len(one.unpadded), gram.shape[1] - one.first) for one in gram.panels]
            for gram in (self.tangential, self.radial)
        )
        by_change = state.new_zeros(len(self.electric) if self.coupling else 0, len(self.modes))
        self.advance(state, matrices, Forms(signs, tangential, radial, by_change))
        self.tangential.add_adjoint(by_material[:, TANGENTIAL], list(map(_split, tangential)))
        self.radial.add_adjoint(by_material[:, RADIAL], list(map(_split, radial)))
        if self.coupling and matrices.twist:
            generator, by_generator = matrices.twist.generator, by_change.clone()
            add_product(by_generator, generator.index_select(1, self.electric).T, by_change, 0.5)
            by_generator.index_add_(1, self.electric, product(by_change, generator.T), alpha=0.5)
            parts = _split(by_generator.mul_(2 * self.twist_weight).T[None]).contiguous()
            by_panels = [parts[:, panel.rows] for panel in self.coupling.panels]
            self.coupling.add_adjoint(by_material[: len(parts), COUPLING], by_panels)

    def _twist(self, q: torch.Tensor, p: torch.Tensor, twist: Twist, forms: Forms | None) -> None:
        electric = product(twist.back, p.index_select(0, self.electric))
        if forms:
            add_product(forms.twist, electric * forms.signs, q.T)
        add_product(p, twist.change.T, electric, -1)
        q.index_add_(0, self.electric, product(twist.change, q))


class BlockTables:
    """All that the sweep of one block needs on its device.

    Attributes:
        shells: By the index of their step. A block starts at the first step whose order has one of its modes.
        surface: The five free waves of `surface_waves`, each as a column.
        rows: The modes up to the order that is kept.
        placements: Their places in the whole T, and those of the block's twin with its signs.
    """

    def __init__(
        self, plan: Plan, block: Block, kept_order: int, has_twist: bool, panel_rows: int, upload: Upload
    ) -> None:
        self.shells: dict[int, Shell] = {}
        inner = block.modes[block.modes.n < 1]
        for index, step in enumerate(plan.steps):
            modes = block.modes[block.modes.n <= step.order]
            if len(modes):
                self.shells[index] = Shell(
                    step, modes, inner, plan.vacuum[index], has_twist, panel_rows, upload
                )
                inner = modes
        self.modes = modes = block.modes
        self.surface = upload(plan.surface[modes.n - 1, modes.is_electric.astype(int)]).T[:, :, None]
        rows = np.flatnonzero(modes.n <= kept_order)
        self.rows = upload(rows)
        self.placements: list[tuple[torch.Tensor, torch.Tensor | None]] = [(upload(modes.places[rows]), None)]
        if block.twin_places is not None and block.twin_signs is not None:
            self.placements.append((upload(block.twin_places[rows]), upload(block.twin_signs[rows])))


@lru_cache(maxsize=2)
def _block_tables(
    plan: Plan, symmetry: Symmetry, kept_order: int, has_twist: bool, dtype: torch.dtype, device: torch.device
) -> list[BlockTables]:
    """Of the blocks that have a mode up to `kept_order`."""
    blocks = [block for block in blocks_of(symmetry, plan.n_max) if block.modes.n.min() <= kept_order]
    panel_rows = _PANEL_ROWS_ON_CPU if device.type == "cpu" else _PANEL_ROWS
    with uploading(dtype, device) as upload:
        return [BlockTables(plan, block, kept_order, has_twist, panel_rows, upload) for block in blocks]


def tables_for(plan: Plan, symmetry: Symmetry, kept_order: int, material: torch.Tensor) -> list[BlockTables]:
    has_twist = material.shape[1] > COUPLING.start
    return _block_tables(plan, symmetry, kept_order, has_twist, material.dtype, material.device)


def _add_form(
    gram: Gram, forms: list[torch.Tensor], rows: torch.Tensor, signs: torch.Tensor, weights: torch.Tensor
) -> None:
    """Each moment gains its weight times rows diag(signs) rows^T."""
    signed, weights = rows * signs, weights[:, None, None]
    for panel, form in zip(gram.panels, forms, strict=True):
        form.addcmul_(weights, product(signed[panel.rows], rows[panel.first :].T))


def _stage_matrix(weights: torch.Tensor, grams: torch.Tensor, diagonal: torch.Tensor) -> torch.Tensor:
    """One at a time, so that it is still in the cache when it is used."""
    matrix = (grams.flatten(1).T @ weights.to(grams.dtype)).view(grams.shape[1:])
    matrix.diagonal().add_(diagonal)
    return matrix


def _joined(parts: torch.Tensor) -> torch.Tensor:
    """From [matrix, part, row, column], where a second part is the imaginary one."""
    return parts[:, 0] if parts.shape[1] == 1 else torch.complex(parts[:, 0], parts[:, 1])


def _split(forms: torch.Tensor) -> torch.Tensor:
    """To [(matrix, part), row, column], for a loss whose change is the real part of sum(forms * change)."""
    return torch.stack([forms.real, -forms.imag], dim=1).flatten(0, 1) if forms.is_complex() else forms
