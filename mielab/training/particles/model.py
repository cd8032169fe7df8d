"""A particle in training: the way from its parameters to T-matrices that stay true."""

from collections.abc import Mapping
from math import ceil, cos, pi, sqrt
from typing import Any

import numpy as np
import torch

from mielab.design.solving import solve_and_cut
from mielab.particle.kinds import AnyParticle
from mielab.particle.voxel_profile import AnyProfile
from mielab.solvers.propagator.blocks import propagator_blocks
from mielab.solvers.recursion.imbedding import recursion_blocks
from mielab.tmatrix.matrix import TMatrix
from mielab.training.particles.parametrisations import DesignSpace
from mielab.training.particles.settings import HIGHEST_TRAINING_ORDER, DesignSettings
from mielab.training.particles.settling import SETTLING_FROM, Settling
from mielab.training.scatterer import Scatterer
from mielab.training.transforms.transform import Step

# Long steps and single precision err by about 1e-3 in T: far below the jitter, and twice as fast.
TRAINING_REFINEMENT = 0.5
# The cosines of its multiples spread evenly within a few steps, and favour the ends, where designs fail.
_GOLDEN_ANGLE_RAD = pi * (3 - sqrt(5))
# The orders that the paper adds to ka.
_PAPER_SPARE_ORDERS = 5
# At a printer's low contrast little light is trapped, and only this share of the inner orders is lit.
_LIT_SHARE_OF_A_PRINT = 0.6


class ParticleModel(Scatterer):
    """Each step of the robust recipe solves a slightly different particle, at one of three orders.

    A resonance that exists only at one order, one permittivity or one dose then earns nothing.
    `order` is the training order, and `final_order` the one at which verification starts.
    With `settles`, a resin body is fixed for the last steps if there are a mask or gains to settle on it.
    """

    draws: torch.Tensor
    order_choices = 3
    # What the robust recipe adds to its own estimate of the order.
    spare_orders = 4

    def __init__(self, space: DesignSpace, settings: DesignSettings, *, settles: bool = True) -> None:
        super().__init__()
        self.space, self.region, self.parametrisation = space, space.region, space.parametrisation
        self.settings, self.ka, self.progress = settings, space.region.ka, 0.0
        self.order = self.final_order = self.training_order(self.region.wavelength_nm)
        self.n_max = self.order
        if settings.recipe == "robust":
            # Half of Wiscombe's margin: the orders beyond it carry too little light to train on.
            self.n_max = min(self.order, ceil(self.ka + 2 * self.ka ** (1 / 3) + 1))
        self.settling = None
        if settles and space.body is not None:
            self.final_order = max(self.order, min(self.settling_order(), HIGHEST_TRAINING_ORDER))
            if settings.training.trains_optics:
                self.settling = Settling(settings, self.final_order, self.n_max)
        self.register_buffer("draws", torch.tensor(0))

    def forward(self, progress: float) -> TMatrix:
        body = self.space.body
        if self.settling and body is not None and body.is_binary and progress >= SETTLING_FROM:
            self.progress = progress
            return self.settling.tmatrix(self.profile, self._draw() if self.training else None)
        step = self.step(progress)
        return self.tmatrices(self.parametrisation(step), step, {self.region.wavelength_nm: self.order})[0]

    def step(self, progress: float) -> Step:
        """The next step, with its error of the dose."""
        self.progress, hatches = progress, 0.0
        if self.training and self.space.body is not None:
            hatches = self.settings.dose_jitter * cos(_GOLDEN_ANGLE_RAD * self._draw())
        return Step(self.region.cells, progress, hatches, self.training)

    def tmatrices(self, fill: torch.Tensor, step: Step, orders: Mapping[float, int]) -> list[TMatrix]:
        """A fill solved at each wavelength in nanometres and its order, and given at the order `n_max`."""
        jitter, added_order = None, 0
        if step.is_training and self.settings.recipe == "robust":
            jitter = (self.settings.jitter or 0) * torch.randn(())
            added_order = int(torch.randint(self.order_choices, ()))
        solved = []
        for wavelength_nm, order in orders.items():
            permittivity = self.region.permittivity(fill, step, wavelength_nm)
            if jitter is not None:
                permittivity = 1 + (permittivity - 1) * (1 + jitter)
            entries = self._solved(permittivity, wavelength_nm, order + added_order).entries
            solved.append(TMatrix(entries, wavelength_nm, self.region.host_index**2).resized(self.n_max))
        return solved

    def training_order(self, wavelength_nm: float) -> int:
        """The paper takes ka + 5, but inside the particle the field has orders up to ka sqrt(eps)."""
        ka, settings = self.region.ka_at(wavelength_nm), self.settings
        if settings.n_max is not None:
            return settings.n_max
        if settings.recipe == "paper":
            return ceil(ka + _PAPER_SPARE_ORDERS)
        index = sqrt(max(self.region.relative_range(wavelength_nm)[1], 1))
        lit_share = _LIT_SHARE_OF_A_PRINT if settings.process else 1.0
        return min(ceil(ka * (1 + lit_share * (index - 1)) + self.spare_orders), HIGHEST_TRAINING_ORDER)

    def settling_order(self) -> int:
        """Sharp walls converge slowly, and a mask would learn the error of the training order."""
        return ceil(2 * self.ka)

    def rate_share(self, progress: float) -> float:
        return self.parametrisation.rate_share(Step(self.region.cells, progress))

    def project(self) -> None:
        training, progress = self.settings.training, self.progress
        rate = training.learning_rate * training.rate_share(progress) * self.rate_share(progress)
        self.parametrisation.project(Step(self.region.cells, progress), rate)

    def fill(self) -> np.ndarray:
        """The fill as it stands, with no error of any kind."""
        with torch.no_grad():
            return self.parametrisation(Step(self.region.cells)).double().numpy().clip(0, 1)

    def particle(self) -> AnyParticle:
        """The particle as it stands."""
        return self.region.particle(self.fill(), self.region.wavelength_nm)

    def profile(self) -> AnyProfile | None:
        """The same on the printer's cells, if it is drawn on them."""
        return self.region.profile(self.fill(), self.region.wavelength_nm)

    def finished(self) -> TMatrix:
        return solve_and_cut(self.particle(), self.final_order, self.n_max)

    def _draw(self) -> int:
        return int(self.draws.add_(1))

    def _solved(self, permittivity: torch.Tensor, wavelength_nm: float, order: int) -> TMatrix:
        (radial_cells, polar_cells), ka = permittivity.shape, self.region.ka_at(wavelength_nm)
        edges = (np.linspace(0, ka, radial_cells + 1), np.linspace(0, np.pi, polar_cells + 1))
        rule = self.settings.rule
        assert rule is not None
        if self.settings.method == "recursion":
            return TMatrix.from_blocks(recursion_blocks(permittivity.double(), *edges, order, rule, 1.0))
        options: dict[str, Any] = {
            "kept_order": self.n_max,
            "rough_gradient": self.settings.recipe == "robust",
        }
        return TMatrix.from_blocks(
            propagator_blocks(permittivity, *edges, order, rule, TRAINING_REFINEMENT, **options)
        )
