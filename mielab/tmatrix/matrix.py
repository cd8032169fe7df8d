"""The T-matrix: p = T a from regular to outgoing coefficients, and S = 1 + 2T.

Opening a stored one needs no torch, so the modules that do are imported by the methods that use them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mielab.errors import InputError
from mielab.tmatrix.entries import (
    dense_entries,
    entries_times,
    order_of_entries,
    resized_entries,
    turned_image,
)
from mielab.tmatrix.response import Action, Response
from mielab.tmatrix.substrate.layers import Substrate
from mielab.waves.modes import order_of

if TYPE_CHECKING:
    import torch


@dataclass(frozen=True, eq=False)
class TMatrix(Response):
    """The matrix T in p = T a, from the incident field's coefficients a to the scattered field's p.

    It is the `Response` that keeps its entries: in the parity basis, dense or as the blocks of an axially
    symmetric scatterer. Build one with `from_dense` or `from_blocks`. Gradients flow through every method.
    `np.asarray(tmatrix)` is the square matrix, without gradients.

    Attributes:
        entries: The complex tensor, dense or in blocks.
        wavelength_nm: The vacuum wavelength, or None where only ka is known.
        host_permittivity: That of the medium around the scatterer.
        estimated_error: The relative error in the Frobenius norm and of the averaged cross-sections.
        ka: The radius of the sphere about the origin that holds the scatterer, where it is known.
        substrate: The substrate whose reflections it includes, set by `on`.
        foot_kr: How far below the origin a printed body stands on its substrate.
    """

    entries: torch.Tensor
    wavelength_nm: float | None = None
    host_permittivity: complex = 1.0
    estimated_error: float | None = None
    ka: float | None = None
    substrate: Substrate | None = None
    foot_kr: float | None = None

    @classmethod
    def from_dense(
        cls,
        matrix: torch.Tensor | np.ndarray,
        wavelength_nm: float | None = None,
        host_permittivity: complex = 1.0,
    ) -> Self:
        """From a square matrix in tmat.h5 order, with 2 n_max (n_max + 2) rows."""
        entries = _complex_values(matrix)
        if entries.ndim != 2 or entries.shape[0] != entries.shape[1]:
            raise InputError(f"A T-matrix is square, but this has the shape {tuple(entries.shape)}.")
        order_of(len(entries))
        return cls._holding(entries, wavelength_nm, host_permittivity)

    @classmethod
    def from_blocks(
        cls,
        blocks: torch.Tensor | np.ndarray,
        wavelength_nm: float | None = None,
        host_permittivity: complex = 1.0,
    ) -> Self:
        """From blocks indexed [m + n_max, 2(n-1) + s, 2(n'-1) + s'], with zeros where n < |m|."""
        entries = _complex_values(blocks)
        n_max = entries.shape[-1] // 2 if entries.ndim else 0
        if n_max < 1 or entries.shape != (2 * n_max + 1, 2 * n_max, 2 * n_max):
            raise InputError(
                f"Axial blocks have the shape (2 n + 1, 2 n, 2 n), but these have {tuple(entries.shape)}."
            )
        return cls._holding(entries, wavelength_nm, host_permittivity)

    @classmethod
    def _holding(cls, entries: Any, wavelength_nm: float | None, host_permittivity: complex) -> Self:
        """An array becomes a tensor only when `entries` is read, so that opening a file needs no torch."""
        tmatrix = cls(entries, wavelength_nm, host_permittivity)
        if isinstance(entries, np.ndarray):
            vars(tmatrix)["_array"] = vars(tmatrix).pop("entries")
        return tmatrix

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name != "entries" or "_array" not in vars(self):
                raise AttributeError(f"A TMatrix has no attribute {name!r}.")
            from torch import from_numpy

            return vars(self).setdefault(name, from_numpy(self._array))

    @property
    def is_axial(self) -> bool:
        """Whether it is kept as blocks. A dense matrix may have the symmetry all the same."""
        return _held(self).ndim == 3

    @property
    def n_max(self) -> int:  # type: ignore[override]
        """The highest multipole order."""
        return order_of_entries(_held(self))

    @property
    def dtype(self) -> torch.dtype:
        """That of the entries."""
        return self.entries.dtype

    @property
    def device(self) -> torch.device:
        """Where the entries are."""
        return self.entries.device

    @property
    def blocks(self) -> torch.Tensor:
        """The blocks, indexed as in `from_blocks`."""
        if not self.is_axial:
            raise InputError("This T-matrix is dense and has no axial blocks. Use dense().")
        return self.entries

    def dense(self) -> torch.Tensor:
        """The square matrix in tmat.h5 order."""
        return dense_entries(self.entries)

    def apply(self, coefficients: torch.Tensor | np.ndarray) -> torch.Tensor:
        """T times coefficients shaped (modes,) or (modes, columns), without a dense matrix."""
        return entries_times(self.entries, self._columns(coefficients))

    def between(
        self, rows: torch.Tensor, columns: torch.Tensor, from_blocks: Action | None = None
    ) -> torch.Tensor:
        """rows @ T @ columns: by `from_blocks` if that is given and T is axial, or from the narrower side."""
        if from_blocks is not None and self.is_axial:
            return from_blocks(self.entries)
        if len(rows) < columns.shape[1]:
            return self.transposed().apply(rows.T).T @ columns
        return rows @ self.apply(columns)

    def transposed(self) -> Self:
        """With rows and columns swapped, and not conjugated."""
        return replace(self, entries=self.entries.mT)

    def turned_over(self) -> Self:
        """After half a turn about y. A substrate turns with it, and is then part of the entries alone."""
        return replace(self, entries=turned_image(self.entries), substrate=None)

    def resized(self, n_max: int) -> Self:
        """Cut to a lower order, or filled with zeros to a higher one."""
        return self if n_max == self.n_max else replace(self, entries=resized_entries(self.entries, n_max))

    def rotated(
        self,
        alpha_rad: float | torch.Tensor = 0.0,
        beta_rad: float | torch.Tensor = 0.0,
        gamma_rad: float | torch.Tensor = 0.0,
    ) -> TMatrix:
        """The T-matrix of the scatterer after it has been turned about the origin.

            T' = D T D^H,   with Wigner's matrix D of R = R_z(alpha) R_y(beta) R_z(gamma)

        The rotation is active and right-handed, about fixed axes: the scatterer turns by gamma about z, then
        by beta about y, then by alpha about z. Its own z axis ends at theta = beta and phi = alpha.

        Args:
            alpha_rad: The last turn, about z. Each angle is a number, or a tensor that gets a gradient.
            beta_rad: The tilt, about y.
            gamma_rad: The first turn, about z.

        Returns:
            A T-matrix of the same order. An axial one stays axial if beta is a multiple of pi and no angle
            needs a gradient.
        """
        from mielab.tmatrix.motion import rotated_entries

        return replace(self, entries=rotated_entries(self._movable(), alpha_rad, beta_rad, gamma_rad))

    def translated(self, shift_kr: Any, n_max: int | None = None) -> TMatrix:
        """The T-matrix, about the same origin, of the scatterer after it has been moved by d.

            T' = J(d) T J(d)^H,   with the translation matrix J of the regular waves

        Args:
            shift_kr: d as (x, y, z), times the host's wavenumber. It may be a tensor, or hold tensors, which
                get first derivatives.
            n_max: The order of the result. The default adds |d| + 4 |d|^(1/3) + 2 to the present order, since
                a scatterer away from the origin needs more orders. A lower one cuts the result.

        Returns:
            The moved T-matrix. An axial one stays axial if x and y are 0 and need no gradient.
        """
        from mielab.tmatrix.motion import translated_entries

        entries, distance_kr = translated_entries(self._movable(), shift_kr, n_max)
        return replace(self, entries=entries, estimated_error=None, ka=self.ka and self.ka + distance_kr)

    def detach(self) -> Self:
        """The same matrix, with no gradient flowing back through it."""
        return replace(self, entries=self.entries.detach())

    def to(
        self, dtype: torch.dtype | torch.device | str | None = None, device: torch.device | str | None = None
    ) -> Self:
        """In another precision, torch.complex64 or torch.complex128; or on another device; or both."""
        return self.mapped(lambda entries: entries.to(dtype).to(device))

    def mapped(self, function: Action) -> Self:
        """With `function(entries)` in place of the entries."""
        entries = function(self.entries)
        return self if entries is self.entries else replace(self, entries=entries)

    def _entries(self) -> torch.Tensor:
        return self.entries

    def _with_entries(self, entries: torch.Tensor, **changed: Any) -> Self:
        return replace(self, entries=entries, **changed)

    def _movable(self) -> torch.Tensor:
        if self.substrate is not None:
            raise InputError("This T-matrix includes a substrate. Move the scatterer first, then call on().")
        return self.entries

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if copy is False and self.is_axial:
            raise ValueError("An axial T-matrix is kept as blocks, so its square matrix is always a copy.")
        return np.array(self.detach().dense().numpy(force=True), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        kind = "axial" if self.is_axial else "dense"
        return f"TMatrix({kind}, n_max={self.n_max}, wavelength_nm={self.wavelength_nm})"


TMatrixLike: TypeAlias = Union[TMatrix, "torch.Tensor", ArrayLike]
ResponseLike: TypeAlias = Response | TMatrixLike


def entries_array(tmatrix: TMatrix) -> np.ndarray:
    """The entries as they are kept, dense or in blocks, with no gradient and no need of torch."""
    held = _held(tmatrix)
    return held if isinstance(held, np.ndarray) else held.numpy(force=True)


def _held(tmatrix: TMatrix) -> Any:
    array = vars(tmatrix).get("_array")
    return tmatrix.entries if array is None else array


def as_tmatrix(given: Any) -> TMatrix:
    """The T-matrix of a response, a design, a body or a square array, for uses that need its entries.

    A response that keeps none is lit by every mode in turn. Gradients flow back to it.

    Example:
        >>> mielab.as_tmatrix(np.zeros((6, 6)))
        TMatrix(dense, n_max=1, wavelength_nm=None)
    """
    found = as_response(given)
    if isinstance(found, TMatrix):
        return found
    labels = {name: getattr(found, name) for name in ("ka", "substrate", "foot_kr")}
    return TMatrix(found._entries(), found.wavelength_nm, found.host_permittivity, **labels)


def as_response(given: Any) -> Response:
    """A response itself, that of a design or a body, or one from a square array in tmat.h5 order."""
    given = given if isinstance(given, Response) else getattr(given, "tmatrix", given)
    if isinstance(given, Response):
        return given
    if hasattr(given, "poltype"):
        raise InputError("A treams T-matrix has its own basis and units. Convert it with mielab.from_treams.")
    import torch

    if not isinstance(given, torch.Tensor | np.ndarray | list | tuple):
        raise InputError(
            f"A T-matrix cannot be of the type {type(given).__name__}. Give a Response or a square array; "
            "solve_particle makes one from a particle, and load_tmatrix from a file."
        )
    return TMatrix.from_dense(given)  # type: ignore[arg-type]


def _complex_values(values: Any) -> Any:
    if hasattr(values, "is_complex"):
        return values if values.is_complex() else values.cdouble()
    try:
        return np.array(values, dtype=complex)
    except (TypeError, ValueError):
        raise InputError("A T-matrix holds numbers, in rows of equal length. Give an array.") from None
