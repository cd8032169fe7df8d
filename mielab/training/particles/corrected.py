"""A wide body in training: the one-way model at every step, and the full equations now and then."""

from typing import Any

import numpy as np
import torch

from mielab.progress import notice
from mielab.solvers.wide.solver import WideSolver
from mielab.training.particles.model import FROZEN_FROM, ParticleModel
from mielab.training.particles.parametrisations import DesignSpace
from mielab.training.scatterer import Spectrum
from mielab.training.transforms.transform import Step

# From this share of the steps a body has its shape, and so the one-way model's error has its own.
_FIRST_CORRECTION = 0.55
# A mask that is trained on the frozen body makes up for most of that error by itself.
_CORRECTIONS_BEFORE_FREEZING, _CORRECTIONS = 1, 3
_LARGE_DOSE_HATCHES = 0.5
# A correction holds only near its body. So the body slows down before the first, and again before it freezes.
_SLOWING_FROM, _SLOWED_RATES = 0.35, (1.0, 0.2, 0.05)


class CorrectedModel(ParticleModel):
    """An optimiser learns the one-way model's error. So that error is solved for, and added to the model.

    Each solve of a frozen body takes minutes. So there is one, and for a large error one at each extreme.

    Attributes:
        corrected: the fill for which the error was found last, and `corrections` how often that has been.
    """

    solver: WideSolver
    corrected: torch.Tensor
    corrections: torch.Tensor

    def __init__(self, space: DesignSpace, *arguments: Any, **options: Any) -> None:
        super().__init__(space, *arguments, **options)
        # A loss of the user's own has no mask that could adapt to a frozen body.
        self._may_freeze = not options.get("keeps_all_orders")
        freezes = self._may_freeze and space.body is not None and self.settings.training.trains_optics
        count = self.settings.corrections
        count = (_CORRECTIONS_BEFORE_FREEZING if freezes else _CORRECTIONS) if count is None else count
        span = (FROZEN_FROM if freezes else 1.0) - _FIRST_CORRECTION
        self._due_at = [_FIRST_CORRECTION + span * one / count for one in range(count)]
        has_large_errors = self.exposures or self.settings.dose_jitter >= _LARGE_DOSE_HATCHES
        self.frozen_errors = ((0, 0), (-1, 0), (1, 0)) if has_large_errors else ((0, 0),)
        self._slowing = (
            (_SLOWING_FROM, _FIRST_CORRECTION, *[FROZEN_FROM] * freezes)
            if count and self.solver.one_way
            else (0.0,)
        )
        self._in_use = 0
        self.register_buffer("corrected", torch.zeros(self.region.cells.shape))
        self.register_buffer("corrections", torch.tensor(0))

    def spectra(self, progress: float) -> list[Spectrum]:
        due = sum(progress >= share for share in self._due_at)
        if self._is_frozen(progress):
            if not self._frozen:
                self._fill_at(FROZEN_FROM)
        elif self.training and self.solver.one_way and due > self.corrections:
            notice(f"Correcting the one-way model by the full equations, {due} of {len(self._due_at)}.")
            self.corrected.copy_(self._fill_at(progress))
            self.corrections.fill_(due)
        return super().spectra(progress)

    def spectrum(self, fill: torch.Tensor, step: Step) -> Spectrum:
        # A resumed run has the fill, and solves it again.
        if self._in_use != self.corrections:
            for condition, shape, order in zip(self.conditions, self._shapes, self.orders, strict=True):
                permittivity = self.region.permittivity(self.corrected, step, condition.wavelength_nm)
                self.solver.correct(shape, permittivity, order, self.n_max)
            self._in_use = int(self.corrections)
        return super().spectrum(fill, step)

    def rate_share(self, progress: float) -> float:
        slowed = np.interp(progress, self._slowing, np.log(_SLOWED_RATES[: len(self._slowing)]))
        return super().rate_share(progress) * float(np.exp(slowed))

    def to_store(self, fill: np.ndarray) -> tuple[Any, ...]:
        """Nothing is solved for it until light comes."""
        pairs = zip(self.bodies(fill), self.final_orders, strict=True)
        return tuple(
            one.label(self.solver.solve(one.particle, order), one.wavelength_nm) for one, order in pairs
        )

    def _is_frozen(self, progress: float) -> bool:
        # With the usual steps the long solve then begins a round, just after a checkpoint.
        return self._may_freeze and progress > FROZEN_FROM and super()._is_frozen(progress)

    @torch.no_grad()
    def _fill_at(self, progress: float) -> torch.Tensor:
        """With the body brought up to date, and no error of the dose."""
        self.parametrisation(Step(self.region.cells, progress, is_training=self.training))
        return self.parametrisation(Step(self.region.cells, progress))


def particle_model(space: DesignSpace, solver: Any = None, *arguments: Any, **options: Any) -> ParticleModel:
    """The model that suits the solver, which by default is the region's own."""
    solver = solver or space.region.solver()
    kind = CorrectedModel if isinstance(solver, WideSolver) else ParticleModel
    return kind(space, solver, *arguments, **options)
