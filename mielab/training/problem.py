"""A design problem: a design space, a solver, conditions and a task. `design` and `optimise` pose one."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch

from mielab.design.body import Body
from mielab.design.verification import Assessment, Subject, Verification
from mielab.errors import InputError, MielabWarning
from mielab.fabrication.checker import check
from mielab.fabrication.findings import errors_among
from mielab.fabrication.levels import DoseScale
from mielab.training.checkpoint import Checkpoint
from mielab.training.loop import Callback, Descent, fit
from mielab.training.particles.model import ParticleModel
from mielab.training.particles.search import SEARCHES, Search
from mielab.training.task import Task

# Single precision on another processor moves the starting loss by far less than this share.
_SAME_LOSS = 1e-3
# A body with less resin above its pedestal than this share of the pedestal's has not grown.
_LEAST_GROWTH = 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    """The `body` with its verified responses. `trained`, what training saw, is never quoted alone.

    `at_each` is the body at each of its wavelengths in turn, with that one's response alone.
    """

    body: Body
    verified: Verification
    trained: Assessment
    descent: Descent
    at_each: tuple[Body, ...]


class Problem:
    """The `model` holds the design space, the solver and the conditions.

    With `searches`, shapes are also compared by their loss, so that the result is never worse than the start.
    That needs a loss that repeats itself, which one on batches of images does not.
    """

    def __init__(
        self, model: ParticleModel, task: Task, device: torch.device | str = "cpu", *, searches: bool = False
    ) -> None:
        model.check_size(device)
        self.model, self.task, self.device, self.searches = model, task.to(device), device, searches
        self.scatterer: ParticleModel | Search = (
            SEARCHES[model.space.search](model, task.value) if searches else model
        ).to(device)

    def check(self) -> None:
        """Take one step's loss and gradient, so that a loss which cannot be lowered is refused at once."""
        trial, task = self.scatterer.eval(), self.task.eval()  # So that the same loss can be found again.
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            spectra = trial.spectra(0.0)
            loss, values = task.mean_loss(spectra), self.model.parametrisation.values
            gradient = torch.autograd.grad(loss, values, allow_unused=True)[0] if loss.requires_grad else None
        if gradient is None or not gradient.any() or not gradient.isfinite().all():
            raise InputError(
                "The gradient of the loss by the particle is zero or not finite at the start, so no step "
                "can lower it. Avoid round, sign, argmax and a clamp that is already reached, in the loss "
                "and in the transforms."
            )
        seed = self.model.settings.training.seed
        first, second = (task.value([one.detach() for one in spectra[0]], seed) for _ in range(2))
        if not math.isclose(first, second, rel_tol=1e-9):
            _warn(
                "The loss gives two values for one T-matrix, so only the T-matrix can be verified, and the "
                "recorded loss is one sample. Draw batches with torch.randint or torch.randperm, which are "
                "seeded alike at every order."
            )
        elif task.starting_loss is not None:
            task.starting_loss.fill_(first)

    def fit(
        self,
        checkpoint: Checkpoint | None = None,
        description: str = "Designing",
        callback: Callback | None = None,
        steps: int | None = None,
    ) -> Solution:
        """Train, and solve the result again at higher orders. `steps` replaces the settings' count."""
        model, region, training = self.model, self.model.region, self.model.settings.training
        if checkpoint:
            self._refuse_another_loss(checkpoint)
        training = training if steps is None else training.with_steps(steps)
        descent = fit(self.scatterer, self.task, training, checkpoint, description, callback=callback)
        fill = self._not_empty(self.scatterer.fill())
        criterion = self.task.eval().criterion(model.n_max, training.seed)
        trained, bodies = criterion.assess(model.as_trained(fill)), model.bodies(fill)
        body, shapes = bodies[0], {one.wavelength_nm: one.particle for one in bodies}
        verified = criterion.verify(
            Subject(shapes, model.solver, body.label, self.device), model.final_orders
        )
        if gap := criterion.gap(trained, verified):
            _warn(gap)
        if self.searches and body.profile is not None and region.process is not None:
            for finding in errors_among(check(body.profile, region.process, body.wavelength_nm)):
                _warn(f"The result cannot be printed with this process. {finding.message}")
        body = replace(body, solved=verified.last.responses, solved_converged=verified.converged)
        at_each = (replace(one, solved=(own,)) for one, own in zip(bodies, body.solved, strict=True))
        return Solution(body, verified, trained, descent, tuple(at_each))

    def _not_empty(self, fill: np.ndarray) -> np.ndarray:
        """Say so if no body is left. A graded one then keeps the least that the process writes."""
        region, pedestal = self.model.region, self.model.space.pedestal
        if pedestal is not None and fill[~pedestal].sum() < _LEAST_GROWTH * pedestal.sum():
            _warn(
                "The training left only the bare pedestal, so the results are those of a flat disc and of no "
                "designed body. Train for more steps or from a higher starting_fill, or check that the loss "
                "asks for a particle."
            )
        process, profile = region.process, region.profile(fill, region.wavelength_nm)
        if process is None or process.dose is None or profile is None:
            return fill
        if DoseScale.of(process, region.wavelength_nm).levels(profile).any():
            return fill
        _warn(
            "The loss is lowest with no particle at all, so the body is one voxel of the weakest dose. "
            "Add a term that asks for something, such as a least scattering cross-section."
        )
        (slices, rings), least = process.voxel_cells, np.zeros_like(fill)
        heights_kr = region.cells.z_kr.reshape(len(fill), -1)[:, 0]
        across_kr = np.maximum(np.abs(region.cells.x_kr), np.abs(region.cells.y_kr))[0]
        is_near_axis = across_kr < rings * process.hatch_um * profile.wavenumber_per_um(region.wavelength_nm)
        least[np.argsort(np.abs(heights_kr))[:slices]] = is_near_axis / process.dose.levels
        return least * region.allowed

    def _refuse_another_loss(self, checkpoint: Checkpoint) -> None:
        """A function cannot be stored, but its value at the start tells one from another."""
        now = math.nan if self.task.starting_loss is None else float(self.task.starting_loss)
        # The loss's own parameters may have been trained since, and would change that value.
        if math.isnan(now) or list(self.task.parameters()) or (state := checkpoint.load()) is None:
            return
        earlier = float(state.get("modules", {}).get("objective.starting_loss", math.nan))
        if not math.isclose(earlier, now, rel_tol=_SAME_LOSS):
            raise InputError(
                f"{checkpoint.path} belongs to a run with another loss, start or transforms: its loss began "
                f"at {earlier:.5g}, and this one begins at {now:.5g}. Resume with the same ones, or start "
                "again with overwrite=True."
            )


def _warn(message: str) -> None:
    warnings.warn(message, MielabWarning, stacklevel=4)
