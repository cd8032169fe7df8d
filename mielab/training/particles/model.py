"""A particle in training: the way from its parameters, through a solver, to responses that stay true."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import ceil, cos, pi, sqrt
from typing import Any

import numpy as np
import torch

from mielab.design.body import Body
from mielab.fabrication.conditions import Condition
from mielab.solvers.convergence import ORDER_GROWTH
from mielab.solvers.orders import outer_order
from mielab.solvers.solver import Solver
from mielab.tmatrix.matrix import as_tmatrix
from mielab.tmatrix.response import Response
from mielab.training.particles.exposures import Exposures
from mielab.training.particles.parametrisations import DesignSpace
from mielab.training.particles.settings import HIGHEST_TRAINING_ORDER
from mielab.training.scatterer import Scatterer, Spectrum
from mielab.training.transforms.transform import Step

# The cosines of its multiples spread evenly within a few steps, and favour the ends, where designs fail.
_GOLDEN_ANGLE_RAD = pi * (3 - sqrt(5))
# The orders that the paper adds to ka.
_PAPER_SPARE_ORDERS = 5
# At a printer's low contrast little light is trapped, and only this share of the inner orders is lit.
_LIT_SHARE_OF_A_PRINT = 0.6
# From this share of the steps a resin body is frozen. The rest cost little: a few solves serve them all.
FROZEN_FROM = 0.75
_Errors = tuple[tuple[float, float], ...]


class ParticleModel(Scatterer):
    """A design space, solved under conditions: by the region's own solver, unless another is given.

    Each step of the robust recipe draws another condition, and one of a few orders. A resonance that exists
    only at one order, one permittivity or one dose then earns nothing. A resin body is frozen for the last
    steps, if a mask or gains can use them to adapt to exact solves of it.

    Attributes:
        conditions: those with no error, one for each wavelength.
        orders: the training order of each.
        final_orders: those at which verification starts.
        n_max: the order of the responses. With `keeps_all_orders` it holds every scattered wave.
    """

    # The errors of dose and of permittivity that the frozen body meets in turn, in units of the two jitters.
    frozen_errors: _Errors = ((-1, 0), (1, 0), (0, 1), (-1, -1), (1, 1), (0, -1), (-0.5, 1), (0.5, -1))
    draws: torch.Tensor

    def __init__(
        self,
        space: DesignSpace,
        solver: Solver | None = None,
        wavelengths_nm: Sequence[float] = (),
        *,
        keeps_all_orders: bool = False,
    ) -> None:
        super().__init__()
        self.space, self.region, self.parametrisation = space, space.region, space.parametrisation
        self.settings, self.solver, self.progress = (
            space.region.settings,
            solver or space.region.solver(),
            0.0,
        )
        self.conditions = [
            Condition(one) for one in wavelengths_nm or self.settings.optics.all_wavelengths_nm
        ]
        self.orders = [self._training_order(one.wavelength_nm) for one in self.conditions]
        sizes = [self.region.ka_at(one.wavelength_nm) for one in self.conditions]
        self.n_max, self.final_orders, ka = max(self.orders), self.orders, max(sizes)
        if keeps_all_orders:
            outer = [min(outer_order(size), HIGHEST_TRAINING_ORDER) for size in sizes]
            self.n_max = max(outer)
            # The last few orders would triple a slow solver's work, so its training leaves them at 0.
            if self.solver.is_quick and not self.settings.n_max:
                self.orders = self.final_orders = list(map(max, self.orders, outer))
        elif self.settings.recipe == "robust":
            # Half of Wiscombe's margin: the orders beyond it carry too little light to train on.
            self.n_max = min(self.n_max, ceil(ka + 2 * ka ** (1 / 3) + 1))
        if space.body is not None and not keeps_all_orders:
            # A mask would learn the error of the training order.
            indices = [self._highest_index(one.wavelength_nm) for one in self.conditions]
            sharp = [min(one, HIGHEST_TRAINING_ORDER) for one in map(self.solver.sharp_order, sizes, indices)]
            self.final_orders = list(map(max, self.orders, sharp))
        self._shapes = [self.region.empty_shape(one.wavelength_nm) for one in self.conditions]
        self._frozen: dict[tuple[float, float], Spectrum] = {}
        errors, process = self.settings.exposures, self.region.process
        self.exposures = Exposures(process, errors) if process and errors else None
        self.register_buffer("draws", torch.tensor(0))

    def check_size(self, device: Any) -> None:
        """Refuse a body that this device could not train, or not verify afterwards."""
        for shape, order, final in zip(self._shapes, self.orders, self.final_orders, strict=True):
            highest = order + self.solver.order_choices - 1
            self.solver.check_training(shape, highest, ceil(ORDER_GROWTH * final), self.n_max, device)

    def forward(self, progress: float) -> Response:
        return self.spectra(progress)[0][0]

    def spectra(self, progress: float) -> list[Spectrum]:
        self.progress = progress
        if self._is_frozen(progress):
            errors = self.frozen_errors[self._draw() % len(self.frozen_errors)] if self.training else (0, 0)
            if errors not in self._frozen:
                self._frozen[errors] = self._solve_frozen(*errors)
            return [self._frozen[errors]]
        hatches = 0.0
        if self.training and self.space.body is not None:
            hatches = self.settings.dose_jitter * cos(_GOLDEN_ANGLE_RAD * self._draw())
        step = Step(self.region.cells, progress, hatches, self.training)
        fill = self.parametrisation(step)
        return [self.spectrum(self._exposed(fill, step) if self.exposures and self.training else fill, step)]

    def spectrum(self, fill: torch.Tensor, step: Step) -> Spectrum:
        """A fill, which already has the step's error of the dose, solved at each wavelength."""
        contrast_error, added_order = 0.0, 0
        if step.is_training and self.settings.recipe == "robust":
            contrast_error = float((self.settings.jitter or 0) * torch.randn(()))
            added_order = int(torch.randint(self.solver.order_choices, ()))
        responses = []
        for nominal, shape, order in zip(self.conditions, self._shapes, self.orders, strict=True):
            condition = replace(nominal, contrast_error=contrast_error)
            permittivity = condition.contrasted(self.region.permittivity(fill, step, condition.wavelength_nm))
            response = self.solver.respond(shape, permittivity, order + added_order, self.n_max)
            foot_kr = self.region.foot_kr * shape.ka / self.region.ka if self.region.process else None
            responses.append(
                response.labelled(condition.wavelength_nm, self.region.host_index**2, foot_kr=foot_kr)
            )
        return responses

    def rate_share(self, progress: float) -> float:
        return self.parametrisation.rate_share(Step(self.region.cells, progress))

    def project(self, rate_share: float | None = None) -> None:
        """`rate_share` is that of the step just taken, if it was not this model's own."""
        training, progress = self.settings.training, self.progress
        share = (
            training.rate_share(progress) * self.rate_share(progress) if rate_share is None else rate_share
        )
        self.parametrisation.project(Step(self.region.cells, progress), training.learning_rate * share)

    @torch.no_grad()
    def fill(self) -> np.ndarray:
        """The fill as it stands, with no error of any kind."""
        return self.parametrisation(Step(self.region.cells)).double().numpy(force=True).clip(0, 1)

    def tensor(self, fill: np.ndarray) -> torch.Tensor:
        """A fill as training takes it."""
        return torch.from_numpy(fill).float().to(self.draws.device)

    def bodies(self, fill: np.ndarray) -> list[Body]:
        """The body at each wavelength, where a resin has another index."""
        return [self.body(fill, one.wavelength_nm) for one in self.conditions]

    def body(self, fill: np.ndarray, wavelength_nm: float | None = None) -> Body:
        """The body that a fill draws, not yet solved."""
        region, wavelength_nm = self.region, wavelength_nm or self.region.wavelength_nm
        shapes = region.particle(fill, wavelength_nm), region.profile(fill, wavelength_nm)
        process = region.process.model_dump(mode="json") if region.process else None
        return Body(shapes[0], wavelength_nm, region.host_index, shapes[1], process)

    def snapshot(self) -> Callable[[], Body]:
        return partial(self.body, self.fill())

    @torch.no_grad()
    def as_trained(self, fill: np.ndarray) -> Spectrum:
        """The responses of the last fill, as the training solves them but with no random error."""
        if self._is_frozen(1.0):
            return self.spectra(1.0)[0]
        return self.spectrum(self.tensor(fill), Step(self.region.cells))

    def to_store(self, fill: np.ndarray) -> tuple[Any, ...]:
        """The same in a form that a file can hold."""
        return tuple(map(as_tmatrix, self.as_trained(fill)))

    def _is_frozen(self, progress: float) -> bool:
        body, adapts = self.space.body, self.settings.training.trains_optics
        return body is not None and adapts and progress >= FROZEN_FROM and bool(body.is_binary)

    def _training_order(self, wavelength_nm: float) -> int:
        """The paper takes ka + 5, but inside the particle the field has orders up to ka sqrt(eps)."""
        ka, settings = self.region.ka_at(wavelength_nm), self.settings
        if settings.n_max is not None:
            return settings.n_max
        if settings.recipe == "paper":
            return ceil(ka + _PAPER_SPARE_ORDERS)
        lit_share = _LIT_SHARE_OF_A_PRINT if settings.process else 1.0
        inner = ceil(
            ka * (1 + lit_share * (self._highest_index(wavelength_nm) - 1)) + self.solver.spare_orders
        )
        return max(min(inner, HIGHEST_TRAINING_ORDER), self.solver.least_order(ka))

    def _highest_index(self, wavelength_nm: float) -> float:
        return sqrt(max(self.region.relative_range(wavelength_nm)[1], 1))

    def _exposed(self, fill: torch.Tensor, step: Step) -> torch.Tensor:
        """With this step's errors of the exposure, as far as a resin body already has surfaces."""
        assert self.exposures is not None
        body = self.space.body
        weight = 1.0 if body is None or body.is_binary else step.ramp(body.surface.stage)
        # The dose's draw serves the power too, so that the two never cancel.
        power = cos(_GOLDEN_ANGLE_RAD * (self._draw() if body is None else int(self.draws)))
        focus, shrinkage = (2 * torch.rand(2) - 1).tolist()
        return self.exposures.fills(fill, [(power, focus, shrinkage)], weight)[0] if weight else fill

    def _draw(self) -> int:
        return int(self.draws.add_(1))

    @cached_property
    def _frozen_bodies(self) -> list[Body]:
        return self.bodies(self.fill())

    def _solve_frozen(self, dose_share: float, jitter_share: float) -> Spectrum:
        settings, device, spectrum = self.settings, self.draws.device, []
        for body, nominal, order in zip(self._frozen_bodies, self.conditions, self.final_orders, strict=True):
            assert body.profile is not None
            dose_um = dose_share * settings.dose_jitter * body.profile.rho_pitch_um
            condition = replace(
                nominal, dose_um=dose_um, contrast_error=jitter_share * (settings.jitter or 0)
            )
            if self.exposures and (dose_share or jitter_share):
                shares = (dose_share, jitter_share, jitter_share if dose_share >= 0 else -jitter_share)
                particle = self.exposures.particle(body, shares, condition.wavelength_nm)
            else:
                particle = condition.particle(body)
            particle = replace(particle, rule=self.region.rule)
            response = self.solver.solve(particle, order, self.n_max, device).to(torch.complex64)
            spectrum.append(body.label(response, condition.wavelength_nm))
        return spectrum
