"""The base class of whatever answers incident light. It imports torch only when it computes."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from mielab.errors import InputError
from mielab.tmatrix.entries import check_dense_order, checked_order, mode_maps, orders_of_rows
from mielab.tmatrix.substrate.layers import Substrate, checked_substrate
from mielab.waves.modes import mode_count, order_of

if TYPE_CHECKING:
    import torch

    from mielab.tmatrix.light import Light

Action = Callable[["torch.Tensor"], "torch.Tensor"]


class Arriving(NamedTuple):
    """Plane waves, beams or dipoles on their way to a response. Each is one column."""

    lights: list[Light]

    def coefficients(
        self, n_max: int, substrate: Substrate | None, centre_kr: np.ndarray, ka: float | None
    ) -> torch.Tensor:
        """Their regular coefficients [mode, light] in the sphere of the radius `ka` about a centre."""
        import torch

        for light in self.lights:
            light.check_outside(centre_kr, ka)
        columns = [light.coefficients(n_max, substrate, centre_kr) for light in self.lights]
        return torch.from_numpy(np.stack(columns, axis=1))


class Expansion(NamedTuple):
    """The waves about one centre, [mode, column]. The outgoing ones hold outside the radius `ka`.

    A response that knows its field also within that radius gives `near_field(points_kr, magnetic)`, which is
    the scattered E or H as [column, point, 3]. One that takes light with no multipoles gives its `work` in
    place of `incident`, and for each column the `forbidden` light of `radiation.Sent`.
    """

    centre_kr: np.ndarray
    ka: float | None
    substrate: Substrate | None
    incident: torch.Tensor
    outgoing: torch.Tensor
    near_field: Callable[[np.ndarray, bool], torch.Tensor] | None = None
    work: torch.Tensor | None = None
    forbidden: list[Callable[[np.ndarray], torch.Tensor]] | None = None

    @property
    def is_above_the_plane(self) -> bool:
        """Whether the sphere is known to be clear of the substrate."""
        if self.substrate is None:
            return True
        return (self.ka or np.inf) <= self.substrate.height_kr + self.centre_kr[2]


class Response(ABC):
    """The linear map p = T a, from the incident field's regular coefficients to the outgoing ones.

    A `TMatrix` keeps the entries of T. A response of your own need only act: give it `n_max` and `apply`. The
    classifier, the cross-sections and the patterns then take it wherever they take a T-matrix.

    Attributes:
        n_max: The highest multipole order.
        wavelength_nm: The vacuum wavelength, or None where only ka is known.
        host_permittivity: That of the medium around the scatterer.
        ka: The radius of the sphere about the origin that holds the scatterer, where it is known.
        foot_kr: How far below the origin a printed body stands on its substrate.
        substrate: The substrate whose reflections `apply` already includes, or None.
        is_reciprocal: Set it if the scatterer is, as all of ordinary materials are. Light may then be sent
            backward from the detectors, where that takes fewer columns.
        dtype: That of the tensors which `apply` is given, by default torch.complex128.
        device: Where those tensors are, by default on the CPU.

    Example:
        >>> class ElectricDipole(mielab.Response):
        ...     n_max = 1
        ...
        ...     def apply(self, coefficients):
        ...         outgoing = -coefficients  # At its resonance.
        ...         outgoing[1::2] = 0  # The magnetic modes.
        ...         return outgoing
        >>> round(mielab.cross_sections(ElectricDipole()).extinction.item() / math.pi, 6)
        6.0
    """

    n_max: int
    wavelength_nm: float | None = None
    host_permittivity: complex = 1.0
    ka: float | None = None
    foot_kr: float | None = None
    substrate: Substrate | None = None
    is_reciprocal: bool = False

    @abstractmethod
    def apply(self, coefficients: torch.Tensor) -> torch.Tensor:
        """T times coefficients shaped (modes,) or (modes, columns), in tmat.h5 order and with gradients."""

    @cached_property
    def dtype(self) -> torch.dtype:
        import torch

        return torch.complex128

    @cached_property
    def device(self) -> torch.device:
        import torch

        return torch.device("cpu")

    def __call__(self, coefficients: torch.Tensor | np.ndarray) -> torch.Tensor:
        """`apply`, for an array or a tensor of any precision and device."""
        outgoing = self.apply(columns := self._columns(coefficients))
        if getattr(outgoing, "shape", None) != columns.shape or not hasattr(outgoing, "requires_grad"):
            raise InputError(
                f"{type(self).__name__}.apply was given coefficients of the shape {tuple(columns.shape)}. "
                "It must return a tensor of the same shape."
            )
        return outgoing.to(self.dtype)

    def between(
        self, rows: torch.Tensor, columns: torch.Tensor, from_blocks: Action | None = None
    ) -> torch.Tensor:
        """rows @ T @ columns, of `rows` [row, mode] and `columns` [mode, column].

        `from_blocks` gives the same product faster from axial blocks. Only an axial TMatrix uses it.
        """
        if self.is_reciprocal and len(rows) < columns.shape[1]:
            return (seen := self.transposed()(rows.T).T) @ columns.to(seen)
        return rows.to(outgoing := self(columns)) @ outgoing

    def seen_by(self, rows: torch.Tensor, lighting: Callable[[], torch.Tensor]) -> torch.Tensor:
        """rows @ T, which need hold only for the light that the columns of `lighting()` combine to."""
        return self.transposed()(rows.T).T

    def expansions(self, incident: Arriving | torch.Tensor) -> list[Expansion]:
        """The waves about each of its centres, for lights, or for coefficients about the origin.

        By default the one centre is the origin. A cluster has one for each member, so that light and fields
        between the members are right.
        """
        origin = np.zeros(3)
        if isinstance(incident, Arriving):
            incident = incident.coefficients(self.n_max, self.substrate, origin, self.ka)
        return [Expansion(origin, self.ka, self.substrate, incident, self(incident))]

    def about_origin(self, expansions: list[Expansion]) -> torch.Tensor:
        """The sum of its `expansions`, as outgoing coefficients of the order `n_max` about the origin."""
        return expansions[0].outgoing

    def dense(self) -> torch.Tensor:
        """The square matrix in tmat.h5 order. It takes one column of `apply` for each mode."""
        import torch

        check_dense_order(self.n_max)
        return self(torch.eye(mode_count(self.n_max), dtype=self.dtype, device=self.device))

    def power_by_order(self) -> np.ndarray:
        """The sum of |T|^2 over the outgoing modes of each order, (n_max + 1,). The order 0 has none."""
        entries = self._entries().detach()
        powers = entries.abs().square().sum(dim=-1).numpy(force=True)
        return np.bincount(orders_of_rows(entries), powers.reshape(-1, powers.shape[-1]).sum(axis=0))

    def transposed(self) -> Response:
        """With rows and columns swapped, and not conjugated. Unless `is_reciprocal`, it needs `dense`."""
        if not self.is_reciprocal:
            return self._with_entries(self._entries().mT)
        return _Derived(self, lambda columns: _negated_m(self(_negated_m(columns))))

    def turned_over(self) -> Response:
        """After half a turn about y. A substrate turns with it, and is then part of the action alone."""
        return _Derived(self, lambda columns: _turned(self(_turned(columns))), substrate=None)

    def resized(self, n_max: int) -> Response:
        """Cut to a lower order, or filled with zeros to a higher one."""
        if checked_order(n_max) == self.n_max:
            return self

        def action(columns: torch.Tensor) -> torch.Tensor:
            return resized_coefficients(self(resized_coefficients(columns, self.n_max)), n_max)

        return _Derived(self, action, lambda other: other.resized(n_max), n_max=n_max)

    def detach(self) -> Response:
        """The same action, with no gradient flowing back to the scatterer."""
        import torch

        def action(columns: torch.Tensor) -> torch.Tensor:
            with torch.no_grad():
                if not columns.requires_grad:
                    return self(columns)
                matrix = self.dense()
            return matrix @ columns

        return _Derived(self, action, lambda other: other.detach())

    def to(
        self, dtype: torch.dtype | torch.device | str | None = None, device: torch.device | str | None = None
    ) -> Response:
        """In another precision, torch.complex64 or torch.complex128; or on another device; or both.

        By default the work is done where it was, and only the coefficients are converted.
        """
        import torch

        kind, place = (dtype, device) if isinstance(dtype, torch.dtype) else (self.dtype, dtype or device)
        like = torch.empty(0, dtype=kind, device=place or self.device)
        if (like.dtype, like.device) == (self.dtype, self.device):
            return self
        moved: dict[str, Any] = {"dtype": like.dtype, "device": like.device}
        return _Derived(self, lambda columns: self(columns).to(like), lambda one: one.to(**moved), **moved)

    def mapped(self, function: Action) -> Self:
        """With `function(tensor)` in place of each tensor that it holds. By default it holds none."""
        return self

    def labelled(self, wavelength_nm: float | None, host_permittivity: complex = 1.0, **labels: Any) -> Self:
        """The same response, which now names this vacuum wavelength, this host and any other labels."""
        return self._with(wavelength_nm=wavelength_nm, host_permittivity=host_permittivity, **labels)

    def on(self, substrate: Substrate | None) -> Response:
        """Standing on a substrate, or with None in free space.

        The result's `substrate` has the reach that was used. A response that already stands on this
        substrate, at any reach, is returned as it is.
        """
        substrate = None if substrate is None else checked_substrate(substrate).under(self.foot_kr)
        if self.substrate is None and substrate is not None:
            standing = self.dressed(substrate)
            return standing._with(substrate=standing.substrate or substrate)
        if (own := self.substrate) and (substrate is None or own != replace(substrate, reach=own.reach)):
            raise InputError(
                f"This response includes the reflections of {self.substrate}, so it cannot stand "
                f"{'in free space' if substrate is None else f'on {substrate}'}. Give its own substrate."
            )
        return self

    def dressed(self, substrate: Substrate) -> Response:
        """With all the light that a substrate sends back to it. Call `on`, and override this.

            b = (1 - T R)^-1 T a,   with R the matrix of the reflection

        a is the field that would be there with no scatterer. The default needs the entries of T.
        """
        from mielab.tmatrix.substrate.reflection import dressed_entries

        entries, substrate = dressed_entries(self._entries(), substrate)
        return self._with_entries(entries, substrate=substrate, estimated_error=None)

    def action_only(self) -> Self:
        """The same action with no `substrate` named, for optics that account for the substrate themselves."""
        return self._with(substrate=None)

    def _entries(self) -> torch.Tensor:
        return self.dense()

    def _with_entries(self, entries: torch.Tensor, **changed: Any) -> Response:
        return _Derived(self, entries.matmul, **changed)

    def _with(self, **labels: Any) -> Self:
        relabelled = copy.copy(self)
        vars(relabelled).update(labels)
        return relabelled

    def _columns(self, coefficients: torch.Tensor | np.ndarray) -> torch.Tensor:
        import torch

        columns = torch.as_tensor(coefficients).to(self.device, self.dtype)
        if len(columns) != mode_count(self.n_max):
            raise InputError(
                f"Order {self.n_max} has {mode_count(self.n_max)} modes, but there are {len(columns)} "
                "coefficients. Use resized() to match the orders."
            )
        return columns

    def __repr__(self) -> str:
        name = "Response" if isinstance(self, _Derived) else type(self).__name__
        return f"{name}(n_max={self.n_max}, wavelength_nm={self.wavelength_nm})"


class _Derived(Response):
    """A response with its own `action`, and the attributes of `source` except those in `changed`.

    `repeat` makes the same change to another response. If given, the source's own `dressed` is used first.
    """

    def __init__(
        self,
        source: Response,
        action: Action,
        repeat: Callable[[Response], Response] | None = None,
        **changed: Any,
    ) -> None:
        self._source, self._action, self._repeat = source, action, repeat
        names = (*Response.__annotations__, "dtype", "device")
        vars(self).update({name: getattr(source, name) for name in names} | changed)

    def apply(self, coefficients: torch.Tensor) -> torch.Tensor:
        return self._action(self._columns(coefficients))

    def dressed(self, substrate: Substrate) -> Response:
        if self._repeat is None:
            return super().dressed(substrate)
        return self._repeat(self._source.on(substrate)).labelled(self.wavelength_nm, self.host_permittivity)


def resized_coefficients(coefficients: torch.Tensor, n_max: int) -> torch.Tensor:
    """Coefficients [mode] or [mode, column], cut to a lower order or filled with zeros to a higher one."""
    import torch

    padding = [0, 0] * (coefficients.ndim - 1) + [0, mode_count(n_max) - len(coefficients)]
    return torch.nn.functional.pad(coefficients, padding)


def _negated_m(columns: torch.Tensor) -> torch.Tensor:
    """P c, where P takes the wave (n, m) to (-1)^m times (n, -m). Reciprocity says that T^T = P T P."""
    maps = mode_maps(order_of(len(columns)), columns.device)
    return columns[maps.partners] * maps.m_signs.view(-1, *[1] * (columns.ndim - 1))


def _turned(columns: torch.Tensor) -> torch.Tensor:
    """The field after half a turn about y, which is its own inverse."""
    signs = mode_maps(order_of(len(columns)), columns.device).n_signs
    return _negated_m(columns) * signs.view(-1, *[1] * (columns.ndim - 1))
