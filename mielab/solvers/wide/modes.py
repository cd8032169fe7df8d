"""The modes of a set of beams: the few combinations of them that carry nearly all the light into a body."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy.special import spherical_jn

from mielab.particle.lattice import Lattice
from mielab.solvers.wide.relay import Recent
from mielab.tmatrix.response import _negated_m
from mielab.waves.modes import mode_table

# So few beams are each wanted for their own sake, whatever their strength, and are solved nearly whole.
FEW_BEAMS, _SHARE_FOR_FEW = 32, 1e-5
# Beams count as known until they miss this many times the dropped share, so that no solve adds only a trace.
SLACK = 1.5
_SHELL_KR, _LEAST_WEIGHT = 0.25, 1e-6
# The modes of the incident light serve any detector, so those of the rows must be clearly fewer to be taken.
_ROWS_ADVANTAGE = 0.8
# The part of the dropped share that whole columns may take.
_FAINT_PART = 0.05

# The answers to beams [mode, beam], in order and a few columns at a time.
Answering = Callable[[torch.Tensor], Iterator[torch.Tensor]]


def reversed_beams(columns: torch.Tensor) -> torch.Tensor:
    """P c, with which reciprocity reads T^T = P T P. It turns a row into the beam that runs back from it."""
    return _negated_m(columns)


def leading_directions(gram: torch.Tensor, dropped_share: float) -> torch.Tensor:
    """The eigenvectors, strongest first, that leave out at most this share of the trace."""
    powers, vectors = torch.linalg.eigh(gram.cpu().to(torch.complex128))
    return vectors[:, powers.cumsum(0) > dropped_share * powers.sum()].flip(1).to(gram)


def mode_weights(permittivity: np.ndarray, lattice: Lattice, n_max: int) -> torch.Tensor:
    """How strongly each multipole lights the body: the root of Int |eps - 1| j_n(r)^2 dV, and at most 1."""
    z, y, x = (one.astype(np.float32) for one in lattice.centres(permittivity.shape))
    shells = (np.sqrt(z[:, None, None] ** 2 + y[:, None] ** 2 + x**2) / _SHELL_KR).astype(int)
    amounts = np.bincount(shells.ravel(), abs(permittivity - 1).ravel())
    radial = spherical_jn(np.arange(n_max + 2)[:, None], _SHELL_KR * (np.arange(len(amounts)) + 0.5))
    # The vector waves of order n hold the orders n - 1 to n + 1.
    weights = np.convolve(radial**2 @ amounts, np.ones(3), "valid")
    weights = np.maximum(weights / (weights.max() or 1), _LEAST_WEIGHT)
    return torch.from_numpy(np.sqrt(weights)[mode_table(n_max)[0] - 1, None]).float()


class SolvedBeams:
    """The beams that a reciprocal response has answered so far. Only what a request adds to them is solved.

    Light c counts by its strength in the body, |weights c|^2. Of a request, the weakest `dropped_share` of
    that is not solved, and passes as if there were no body.

    Attributes:
        beams: [mode, beam], times the weights, and orthonormal.
        answers: their outgoing coefficients.
    """

    def __init__(self, answering: Answering, weights: torch.Tensor, dropped_share: float) -> None:
        self._answering, self.weights, self.dropped_share = answering, weights, dropped_share
        self.beams = self.answers = weights.new_zeros(len(weights), 0, dtype=torch.complex64)
        self._parts: Recent[tuple[torch.Tensor, torch.Tensor]] = Recent()

    def times(self, columns: torch.Tensor) -> torch.Tensor:
        """T @ columns."""
        shares = self._learnt(columns)
        return self.answers[:, : len(shares)] @ shares

    def between(
        self, rows: torch.Tensor, columns: torch.Tensor, *, rows_change: bool = False
    ) -> torch.Tensor:
        """rows @ T @ columns, from the side that needs fewer solves, unless other rows will follow."""
        if (columns.requires_grad or len(rows) <= FEW_BEAMS or not rows_change) and self.prefers_rows(
            rows, columns
        ):
            shares = self._learnt(reversed_beams(rows.T))
            return shares.T @ (reversed_beams(self.answers[:, : len(shares)]).T @ columns)
        shares = self._learnt(columns)
        return rows @ self.answers[:, : len(shares)] @ shares

    def prefers_rows(self, rows: torch.Tensor, columns: torch.Tensor) -> bool:
        # The derivative by a side leads out of its own modes.
        if rows.requires_grad or columns.requires_grad:
            return not rows.requires_grad
        if (has_few_rows := len(rows) <= FEW_BEAMS) != (columns.shape[1] <= FEW_BEAMS):
            return has_few_rows
        needed = self._split(columns)[1].shape[1]
        return needed > 0 and self._split(reversed_beams(rows.T))[1].shape[1] < _ROWS_ADVANTAGE * needed

    def modes_of(self, columns: torch.Tensor) -> torch.Tensor:
        """Orthonormal modes for this light alone, whatever else is known."""
        weighted, share = self._weighted(columns)
        return _orthonormal(weighted, share)

    def projected(self, weighted: torch.Tensor) -> torch.Tensor:
        """The answers to beams that are given times the weights, from those that are solved already."""
        return self.answers @ (self.beams.mH @ weighted)

    def _learnt(self, columns: torch.Tensor) -> torch.Tensor:
        """The share [beam, column] of each solved beam, once those that are missing have been solved."""
        shares, missing = self._split(columns)
        if not missing.shape[1]:
            return shares
        self._parts, done = Recent(), 0
        for answers in self._answering(missing / self.weights):
            self.beams = torch.cat([self.beams, missing[:, done : done + answers.shape[1]]], dim=1)
            self.answers, done = torch.cat([self.answers, answers], dim=1), done + answers.shape[1]
        shares = torch.cat([shares, missing.mH @ (self.weights * columns)])
        return self._parts(lambda: (shares, missing[:, :0]), columns)[0]

    def _split(self, columns: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The shares of the known beams, and the modes of the rest."""

        def split() -> tuple[torch.Tensor, torch.Tensor]:
            weighted, share = self._weighted(columns.detach())
            rest = weighted - self.beams @ (self.beams.mH @ weighted)
            allowed, left = share * float(weighted.norm()) ** 2, float(rest.norm()) ** 2
            missing = rest[:, :0] if left <= SLACK * allowed else _orthonormal(rest, allowed / left)
            return self.beams.mH @ (self.weights * columns), missing

        return self._parts(split, columns)

    def _weighted(self, columns: torch.Tensor) -> tuple[torch.Tensor, float]:
        weighted = self.weights * columns
        if columns.shape[1] > FEW_BEAMS:
            return weighted, self.dropped_share
        return weighted / weighted.norm(dim=0).clamp(min=1e-30), _SHARE_FOR_FEW


def left_inverse(columns: torch.Tensor, weights: torch.Tensor, dropped_share: float) -> torch.Tensor:
    """From any light to the combination of the columns that is most like it within the body."""
    weighted = weights * columns
    modes = weighted @ (directions := leading_directions(weighted.mH @ weighted, dropped_share))
    return directions / modes.norm(dim=0) ** 2 @ (weights * modes).mH


def _orthonormal(columns: torch.Tensor, dropped_share: float) -> torch.Tensor:
    # Most of a detector's rows are faint. To leave them out first spares most of the eigenproblem.
    powers, order = columns.abs().square().sum(dim=0).sort()
    strong = columns[:, order[powers.cumsum(0) >= _FAINT_PART * dropped_share * powers.sum()].sort().values]
    modes = strong @ leading_directions(strong.mH @ strong, (1 - _FAINT_PART) * dropped_share)
    return modes / modes.norm(dim=0)
