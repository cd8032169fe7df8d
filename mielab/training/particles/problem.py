"""From settings to a verified particle: train it, solve it again at higher orders, and train its control."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mielab.data.appearance import Appearance
from mielab.data.images import Dataset
from mielab.design.deferred import labelled, with_solve
from mielab.design.design import Design
from mielab.design.fingerprint import design_fingerprint
from mielab.design.storage import load_design
from mielab.errors import InputError, MielabWarning
from mielab.fabrication.process import Process, load_process
from mielab.optics.system import Optics
from mielab.particle.materials import names_a_file
from mielab.progress import notice
from mielab.tmatrix.substrate.layers import Substrate
from mielab.training.checkpoint import Checkpoint
from mielab.training.particles.settings import DesignSettings

if TYPE_CHECKING:
    from mielab.training.particles.model import ParticleModel

LARGEST_GAP = 0.02


@dataclass(frozen=True)
class ParticleProblem:
    """Completed settings, with the files that they name already read."""

    settings: DesignSettings
    process: Process | None
    start: Design | None
    teacher: Design | None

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
        if process is None and settings.process:
            nearby = beside / settings.process
            process = load_process(nearby if nearby.is_file() else settings.process)
        if process is not None:
            settings = settings.updated(process=settings.process or process.name or "custom")
            if "wavelength_nm" not in settings.optics.model_fields_set:
                settings = settings.updated(
                    optics=settings.optics.updated(wavelength_nm=process.wavelength_nm)
                )
            process.index_range(settings.optics.wavelength_nm)
        if names_a_file(settings.optics.substrate):
            settings = settings.updated(optics=settings.optics.with_substrate_read(beside))
        start, teacher = (
            load_design(beside / name) if name and given is None else given
            for name, given in ((settings.start, start), (settings.teacher, teacher))
        )
        if start is not None and start.particle is None:
            raise InputError(
                f"{settings.start} holds no particle to start from. Name one from mielab design."
            )
        is_placed = settings.optics.model_fields_set & {"direction", "layout", "discs"}
        has_cones = start is not None and start.optics.detectors.direction == "anywhere"
        if has_cones and not is_placed and settings.training.readout == "discs":
            settings = settings.updated(optics=settings.optics.updated(direction="anywhere"))
        if start is not None and settings.voxel_symmetry and "paired" not in settings.optics.model_fields_set:
            is_paired = start.optics.detectors.paired and settings.training.readout == "discs"
            settings = settings.updated(optics=settings.optics.updated(paired=bool(is_paired)))
        graded = process is not None and process.kind == "graded"
        return cls(settings.completed(graded=graded), process, start, teacher)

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

    def check(self, dataset: Dataset) -> None:
        """Refuse now whatever would be refused during the run."""
        self.model()
        self._starting_optics(self.untrained_optics(dataset))

    def model(self) -> ParticleModel:
        start = self.start.particle if self.start else None
        from mielab.training.particles.parametrisations import design_space
        from mielab.training.particles.voxel_model import particle_model

        return particle_model(design_space(self.settings, self.process, start), self.settings)

    def untrained_optics(self, dataset: Dataset) -> Optics:
        for other in filter(None, (self.start, self.teacher)):
            if (other.class_names, other.optics.image_shape) != (dataset.class_names, dataset.image_shape):
                raise InputError("The start or teacher design is for other classes or another image size.")
        assert self.settings.ka is not None
        return self.settings.optics.build(
            len(dataset.class_names),
            dataset.image_shape,
            self.settings.ka,
            self.settings.training.readout,
            self.substrate,
        )

    @cached_property
    def substrate(self) -> Substrate | None:
        """That of [optics], or else the process's: under the pedestal, or touching the particle."""
        optics, process, ka = self.settings.optics, self.process, self.settings.ka
        assert ka is not None
        substrate = optics.own_substrate(process.host_index if process else 1.0)
        if process is not None and optics.substrate is None:
            substrate = process.substrate_at(optics.wavelength_nm, ka)
            if substrate is not None and optics.zone == "near":
                notice("Near-field detectors surround the particle, so this design leaves the substrate out.")
                return None
        if substrate is None:
            return None
        region = self.model().region
        from mielab.design.mounting import mounted
        from mielab.training.particles.regions import PrinterRegion

        if isinstance(region, PrinterRegion):
            return mounted(substrate, ka, -region.empty.base_z_um * region.wavenumber_per_um)
        return mounted(substrate, ka)

    def solve(
        self, dataset: Dataset, checkpoint: Checkpoint | None = None, control: Checkpoint | None = None
    ) -> Design:
        model, untrained, training = self.model(), self.untrained_optics(dataset), self.settings.training
        from mielab.training.teacher import soft_labels

        targets = soft_labels(self.teacher, dataset.train) if self.teacher else None
        first = self._starting_optics(untrained)
        from mielab.training.loop import train

        trained = train(model, first, dataset.train, training, checkpoint, "Designing", targets)
        optics, particle = trained.optics, model.particle()
        import torch

        from mielab.design.evaluation import evaluate

        with torch.no_grad():
            trained_accuracy = evaluate(model(1.0), optics, dataset.test).accuracy
        from mielab.design.verification import verify

        verified = verify(particle, optics, dataset.test, model.final_order)
        _warn_about_gap(trained_accuracy, verified.accuracy)
        from mielab.training.loop import warn_below_floor

        warn_below_floor(verified.evaluation.detected_share, training)
        from mielab.design.evaluation import metrics_of

        figures = replace(
            metrics_of(verified.evaluation, optics, verified.n_max),
            trained_accuracy=trained_accuracy,
            trained_n_max=model.final_order,
            converged=verified.converged,
            convergence=verified.checks,
            reach_checks=verified.reach_checks,
            history=trained.history,
            training_time_s=trained.training_time_s,
            processor_time_s=trained.processor_time_s,
        )
        if len(dataset.validation):
            validation = evaluate(verified.tmatrix, optics, dataset.validation, verified.classifier)
            figures = replace(figures, validation_accuracy=validation.accuracy)
        from mielab.training.control import with_controls

        # A print is worth its trouble only if it beats a ball, whatever its read-out.
        if optics.needs_control or self.process:
            sphere = float(np.real(particle.permittivity).max())
            figures = with_controls(figures, model.ka, untrained, dataset, training, sphere, control)
        host_index = self.process.host_index if self.process else 1.0
        wavelength_nm = self.settings.optics.wavelength_nm
        return Design(
            wavelength_nm=wavelength_nm,
            optics=optics,
            class_names=dataset.class_names,
            tmatrix=labelled(
                with_solve(verified.tmatrix, particle, verified.n_max), wavelength_nm, host_index
            ),
            host_index=host_index,
            particle=particle,
            profile=model.profile(),
            process=self.process.model_dump(mode="json") if self.process else None,
            configuration=self.configuration,
            seed=training.seed,
            data_name=dataset.name,
            background=dataset.train.background,
            appearance=Appearance.of(dataset.train.images),
            command="mielab design",
            figures=figures,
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


def _warn_about_gap(trained: float, verified: float) -> None:
    if abs(trained - verified) > LARGEST_GAP:
        warnings.warn(
            f"THE TRAINED ACCURACY IS NOT TRUE: training reached {trained:.3f}, but at a converged order the "
            f"particle gives {verified:.3f}. Quote only the second. To close the gap, use the robust recipe "
            "with a higher n_max, more jitter or blur, or a lower permittivity.",
            MielabWarning,
            stacklevel=3,
        )
