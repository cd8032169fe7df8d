"""The problem that `mielab design` poses: a particle that classifies images, and its control.

Settings are checked here before torch is loaded, so the modules that need it are imported late.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mielab.data.appearance import Appearance
from mielab.data.images import Dataset
from mielab.design.body import Body
from mielab.design.design import Design
from mielab.design.fingerprint import design_fingerprint
from mielab.design.storage import load_design
from mielab.errors import InputError
from mielab.fabrication.process import Process
from mielab.optics.system import Optics, reaching_the_chip
from mielab.progress import notice
from mielab.tmatrix.substrate.layers import Substrate
from mielab.training.checkpoint import Checkpoint
from mielab.training.particles.settings import DesignSettings
from mielab.training.presets import PresetChoice

if TYPE_CHECKING:
    import torch

    from mielab.design.accuracy import VerifiedAccuracy
    from mielab.design.metrics import Metrics
    from mielab.design.verification import Assessment
    from mielab.solvers.solver import Solver
    from mielab.training.classification import Classification
    from mielab.training.loop import Callback, Progress
    from mielab.training.particles.model import ParticleModel


@dataclass(frozen=True)
class ParticleProblem:
    """Completed settings, with the files that they name already read."""

    settings: DesignSettings
    process: Process | None
    start: Design | None
    teacher: Design | None
    preset: PresetChoice | None = None

    @classmethod
    def read(
        cls,
        settings: DesignSettings,
        beside: Path = Path(),
        *,
        process: Process | None = None,
        start: Design | None = None,
        teacher: Design | None = None,
    ) -> Self:
        """File names are relative to `beside`, the configuration's folder.

        A process, start or teacher that is given here stands for its file, whose name is then only a label.
        """
        start, teacher = (
            load_design(beside / name) if name and given is None else given
            for name, given in ((settings.start, start), (settings.teacher, teacher))
        )
        if start is not None and start.particle is None:
            raise InputError(
                f"{settings.start} holds no particle to start from. Name one from mielab design."
            )
        resolved = settings.resolved(beside, process=process, start=start.optics.detectors if start else None)
        return cls(resolved.settings, resolved.process, start, teacher, resolved.preset)

    @property
    def configuration(self) -> dict[str, Any]:
        """The settings without any folder, so that a design does not tell where it was made."""
        values = self.settings.model_dump(mode="json", exclude_none=True)
        return values | {
            key: Path(values[key]).name for key in ("process", "start", "teacher") if key in values
        }

    @property
    def identity(self) -> dict[str, Any]:
        """The settings and the content of the files they name: what a resumed run must have in common."""
        designs = [design_fingerprint(other) for other in (self.start, self.teacher) if other]
        process = self.process.model_dump(mode="json") if self.process else None
        return self.configuration | {"process": process, "designs": designs}

    def check(self, dataset: Dataset, device: torch.device | str = "cpu") -> None:
        """Refuse now whatever would be refused during the run."""
        (model := self.model()).check_size(device)
        optics = self.settings.optics
        # Such a chip also reads waves that are evanescent in the host, and so magnifies the model's error.
        if (
            getattr(model.solver, "one_way", False)
            and optics.zone == "chip"
            and optics.beam_from == "host"
            and self.substrate
        ):
            raise InputError(
                "A wide body cannot be trained for a chip that is buried in its substrate. Set beam_from = "
                '"substrate" in [optics], which puts the chip in the host above the body.'
            )
        self._at_each_wavelength(self._starting_optics(self.untrained_optics(dataset)))

    def model(self, solver: Solver | None = None) -> ParticleModel:
        from mielab.training.particles.corrected import particle_model
        from mielab.training.particles.parametrisations import design_space

        start = self.start.particle if self.start else None
        return particle_model(design_space(self.settings, self.process, start), solver)

    def untrained_optics(self, dataset: Dataset) -> Optics:
        for other in filter(None, (self.start, self.teacher)):
            if (other.class_names, other.optics.image_shape) != (dataset.class_names, dataset.image_shape):
                raise InputError("The start or teacher design is for other classes or another image size.")
        return self.settings.optics.build(
            len(dataset.class_names),
            dataset.image_shape,
            self.settings.bounding_ka,
            self.settings.training.readout,
            self.substrate,
        )

    @cached_property
    def substrate(self) -> Substrate | None:
        """That of [optics], or else the process's: under the pedestal, or touching the particle."""
        optics, process, ka = self.settings.optics, self.process, self.settings.bounding_ka
        substrate = optics.own_substrate(process.host_index if process else 1.0)
        if process is not None and optics.substrate is None:
            substrate = process.substrate_at(optics.wavelength_nm, ka)
            if substrate is not None and optics.zone == "near":
                notice("Near-field detectors surround the particle, so this design leaves the substrate out.")
                return None
        from mielab.design.mounting import mounted

        return substrate and mounted(substrate, ka, self.model().region.foot_kr)

    def solve(
        self,
        dataset: Dataset,
        checkpoint: Checkpoint | None = None,
        control: Checkpoint | None = None,
        *,
        device: torch.device | str | None = None,
        callback: Callback | None = None,
        solver: Solver | None = None,
    ) -> Design:
        """Train and verify the particle, and train its control where one is due."""
        from mielab.training.control import Comparison, with_controls
        from mielab.training.problem import Problem

        model, training = self.model(solver), self.settings.training
        task, steps = self._task(model, dataset), training.step_count(len(dataset.train))
        solution = Problem(model, task, device or "cpu").fit(checkpoint, callback=callback, steps=steps)
        verified: list[Any] = solution.verified.last.detail if task.takes_several else [solution.verified]
        trained = solution.trained.detail if task.takes_several else [solution.trained]
        figures = [
            replace(self._figures(one, seen, dataset), **vars(solution.descent), trained_n_max=order)
            for one, seen, order in zip(verified, trained, model.final_orders, strict=True)
        ]
        # A print is worth its trouble only if it beats a ball, whatever its read-out.
        if verified[0].optics.needs_control or self.process:
            # The ball is as wide as the envelope.
            bounds = [model.region.ka_at(one.wavelength_nm) for one in solution.at_each]
            sizes = [ka / model.region.envelope.bounding_radius for ka in bounds]
            spheres = [float(np.real(one.particle.permittivity).max()) for one in solution.at_each]
            untrained = self._at_each_wavelength(self.untrained_optics(dataset))
            comparisons = list(map(Comparison, figures, sizes, untrained, spheres))
            figures = with_controls(comparisons, dataset, training, control, device)
        first, *further = (
            replace(self._design(body, one.optics, dataset), figures=own)
            for body, one, own in zip(solution.at_each, verified, figures, strict=True)
        )
        return replace(first, further=tuple(further))

    def _figures(self, verified: VerifiedAccuracy, trained: Assessment, dataset: Dataset) -> Metrics:
        from mielab.design.evaluation import evaluate
        from mielab.training.loop import warn_below_floor

        warn_below_floor(verified.evaluation.detected_share, self.settings.training)
        figures = replace(verified.figures(), trained_accuracy=trained.metrics["accuracy"])
        if not len(dataset.validation):
            return figures
        validation = evaluate(verified.response, verified.optics, dataset.validation, verified.classifier)
        return replace(figures, validation_accuracy=validation.accuracy)

    def progress_of(self, state: Mapping[str, Any]) -> Progress:
        """The training as a checkpoint's state holds it."""
        from mielab.training.loop import saved_progress

        return saved_progress(state, self.settings.training, self.model())

    def design_of(self, state: Mapping[str, Any], dataset: Dataset) -> Design:
        """The same with its mask and detectors, to start from. It is solved once, and is not verified."""
        from mielab.training.loop import restore_part

        model = self.model().eval()
        task = self._task(model, dataset)
        restore_part(model, "scatterer", state)
        restore_part(task, "objective", state)
        body = replace(model.body(fill := model.fill()), solved=model.to_store(fill))
        return self._design(body, task.optics(), dataset)

    def _task(self, model: ParticleModel, dataset: Dataset) -> Classification:
        from mielab.training.control import soft_labels
        from mielab.training.wavelengths import classification

        optics = self._at_each_wavelength(self._starting_optics(self.untrained_optics(dataset)))
        targets = soft_labels(self.teacher, dataset.train) if self.teacher else None
        return classification(
            optics, model.n_max, dataset.train, self.settings.training, targets, dataset.test
        )

    def _at_each_wavelength(self, optics: Optics) -> list[Optics]:
        """The same lengths and phases at each. A process's own substrate has another index there."""
        from mielab.design.mounting import mounted
        from mielab.fabrication.conditions import Condition

        (own_nm, *others_nm), ka = self.settings.optics.all_wavelengths_nm, self.settings.bounding_ka
        found = [optics]
        for wavelength_nm in others_nm:
            moved = Condition(wavelength_nm).optics(optics, own_nm)
            if (substrate := moved.substrate) is not None:
                height_kr = substrate.height_kr
                if self.process is not None and self.settings.optics.substrate is None:
                    substrate = self.process.substrate_at(wavelength_nm)
                size = ka / (wavelength_nm / own_nm)
                moved = replace(moved, substrate=substrate and mounted(substrate, size, height_kr))
            found.append(reaching_the_chip(moved))
        return found

    def _design(self, body: Body, optics: Optics, dataset: Dataset) -> Design:
        return Design(
            wavelength_nm=body.wavelength_nm,
            optics=optics,
            class_names=dataset.class_names,
            tmatrix=body.tmatrix,
            host_index=body.host_index,
            particle=body.particle,
            profile=body.profile,
            process=body.process,
            configuration=self.configuration,
            seed=self.settings.training.seed,
            data_name=dataset.name,
            background=dataset.train.background,
            appearance=Appearance.of(dataset.train.images),
            command="mielab design",
        )

    def _starting_optics(self, untrained: Optics) -> Optics:
        """The start design's detectors, and its mask and gains where these settings train any."""
        if self.start is None:
            return untrained
        given, wanted, training = self.start.optics, untrained.detectors, self.settings.training
        if wanted.shape == "square":
            # A camera stands where the settings put it. Only the very same squares can keep their read-out.
            is_same = given.detectors.shape == "square" and len(given.detectors) == len(wanted)
            return replace(
                untrained,
                mask_rad=given.mask_rad if training.mask else None,
                readout_matrix=given.readout_matrix if is_same else None,
            )
        if (given.detectors.direction, len(given.detectors)) != (wanted.direction, len(wanted)):
            raise InputError("The start design's detectors differ in direction or pairing. Set them alike.")
        return replace(
            untrained,
            detectors=replace(wanted, centres=given.detectors.centres, radii=given.detectors.radii),
            mask_rad=given.mask_rad if training.mask else None,
            gains=given.gains if training.gains else None,
        )
