"""From the settings of `mielab train` and a set of images to a finished design. No file is written."""

import hashlib
import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from mielab.data.appearance import Appearance
from mielab.data.images import Dataset
from mielab.design.design import Design
from mielab.errors import InputError, MielabWarning
from mielab.optics.system import Optics
from mielab.tmatrix.counting import ParameterCount
from mielab.tmatrix.matrix import TMatrix, as_tmatrix, entries_array
from mielab.training.checkpoint import Checkpoint
from mielab.training.operators.settings import OperatorSettings
from mielab.training.presets import PresetChoice

if TYPE_CHECKING:
    import torch

    from mielab.training.loop import Callback


@dataclass(frozen=True)
class OperatorProblem:
    """The settings, and the content of the T-matrix file if they name one."""

    settings: OperatorSettings
    fixed: TMatrix | None = None

    @classmethod
    def read(cls, settings: OperatorSettings, folder: Path, fixed: TMatrix | None = None) -> Self:
        """A file of many wavelengths gives the one that [optics] names, or else its first.

        `fixed` stands in for the file, of which the settings then hold only a label.
        """
        if settings.tmatrix is None:
            return cls(settings.updated(optics=settings.optics.with_substrate_read(folder).in_host(1.0)))
        named = settings.optics.wavelength_nm if "wavelength_nm" in settings.optics.model_fields_set else None
        from mielab.tmatrix.reading import load_tmatrix

        fixed = fixed.detach() if fixed else load_tmatrix(folder / Path(settings.tmatrix).expanduser(), named)
        if named and fixed.wavelength_nm and not math.isclose(named, fixed.wavelength_nm, rel_tol=1e-4):
            raise InputError(
                f"The T-matrix is for {fixed.wavelength_nm:g} nm, but [optics] names {named:g} nm. "
                "Leave out wavelength_nm."
            )
        if fixed.substrate is not None:
            raise InputError("This T-matrix includes a substrate. Give the free one, and [optics] substrate.")
        host = complex(fixed.host_permittivity)
        if host.imag != 0 or host.real <= 0:
            raise InputError(
                f"The host of {settings.tmatrix} has the permittivity {host:g}, so no light reaches the "
                "detectors unabsorbed. Use a T-matrix in a clear host."
            )
        optics = settings.optics.updated(wavelength_nm=fixed.wavelength_nm).with_substrate_read(folder)
        optics = optics.in_host(math.sqrt(host.real))
        if settings.ka is None and optics.substrate not in (None, "none"):
            raise InputError(
                "A T-matrix does not say how large its particle is, so the substrate cannot be put under it. "
                "Give ka: the distance from the particle's centre down to the substrate, times the host's "
                "wavenumber."
            )
        return cls(settings.updated(optics=optics), fixed)

    @property
    def configuration(self) -> dict[str, Any]:
        """The settings, with a digest of the T-matrix so that a changed file is another problem."""
        configuration = self.settings.model_dump(mode="json")
        if self.fixed is not None:
            content = entries_array(self.fixed).tobytes() + repr(self.fixed.host_permittivity).encode()
            configuration |= {
                "n_max": self.fixed.n_max,
                "constraints": {},
                "tmatrix_digest": hashlib.sha256(content).hexdigest()[:16],
            }
        return configuration

    @property
    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this problem."""
        return self.configuration

    @property
    def preset(self) -> PresetChoice:
        return self.settings.training.preset_choice

    @property
    def n_max(self) -> int:
        return self.settings.n_max if self.fixed is None else self.fixed.n_max

    @property
    def ka(self) -> float:
        return self.settings.ka or self.n_max

    @property
    def parameter_count(self) -> ParameterCount | None:
        return self.settings.constraints.parameter_count(self.n_max) if self.fixed is None else None

    def check(self, dataset: Dataset, device: "torch.device | str" = "cpu") -> None:
        """Refuse optics that cannot be built for these images, before any long work."""
        self.untrained_optics(dataset)

    def untrained_optics(self, dataset: Dataset) -> Optics:
        settings = self.settings
        host_index = 1.0 if self.fixed is None else math.sqrt(complex(self.fixed.host_permittivity).real)
        substrate = settings.optics.own_substrate(host_index)
        from mielab.design.mounting import mounted

        optics = settings.optics.build(
            len(dataset.class_names),
            dataset.image_shape,
            self.ka,
            settings.training.readout,
            substrate and mounted(substrate, self.ka),
        )
        distance_kr = optics.detectors.distance_kr
        if self.fixed is None and distance_kr is not None and self.n_max > distance_kr:
            warnings.warn(
                f"Waves of order {self.n_max} are evanescent at the detectors' kr = {distance_kr:.3g}, and "
                f"no scatterer of ka {self.ka:g} radiates them. The detected power can then exceed the "
                "incident one. Raise ka to the order, or lower n_max.",
                MielabWarning,
                stacklevel=2,
            )
        return optics

    def solve(
        self,
        dataset: Dataset,
        checkpoint: Checkpoint | None = None,
        control_checkpoint: Checkpoint | None = None,
        *,
        device: "torch.device | str" = "cpu",
        callback: "Callback | None" = None,
    ) -> Design:
        """Train, measure on the validation and test images, and train the control where one is due."""
        # Reading and checking a problem must not wait for torch.
        from mielab.design.evaluation import evaluate, metrics_of
        from mielab.optics.classifier import Classifier
        from mielab.training.control import Comparison, with_controls
        from mielab.training.loop import train, warn_below_floor
        from mielab.training.operators.constrained import ConstrainedOperator
        from mielab.training.scatterer import FixedScatterer

        settings, training = self.settings, self.settings.training
        scatterer = (
            ConstrainedOperator(settings.n_max, settings.constraints, training.seed)
            if self.fixed is None
            else FixedScatterer(self.fixed)
        )
        n_max, untrained = self.n_max, self.untrained_optics(dataset)
        trained = train(
            scatterer, untrained, dataset.train, training, checkpoint, device=device, callback=callback
        )
        finished = as_tmatrix(scatterer.finished())
        tmatrix = finished.labelled(settings.optics.wavelength_nm, finished.host_permittivity)
        optics, classifier = trained.optics, Classifier(trained.optics, n_max).to(device)
        figures = replace(
            metrics_of(evaluate(tmatrix, optics, dataset.test, classifier), optics, n_max),
            validation_accuracy=evaluate(tmatrix, optics, dataset.validation, classifier).accuracy,
            history=trained.history,
            training_time_s=trained.training_time_s,
            processor_time_s=trained.processor_time_s,
        )
        warn_below_floor(figures.detected_share, training)
        if optics.needs_control:
            comparison = Comparison(figures, self.ka, untrained)
            (figures,) = with_controls([comparison], dataset, training, control_checkpoint, device)
        return Design(
            wavelength_nm=settings.optics.wavelength_nm,
            optics=optics,
            class_names=dataset.class_names,
            tmatrix=tmatrix,
            host_index=math.sqrt(complex(tmatrix.host_permittivity).real),
            configuration=settings.model_dump(mode="json"),
            seed=training.seed,
            data_name=dataset.name,
            background=dataset.train.background,
            appearance=Appearance.of(dataset.train.images),
            command="mielab train",
            figures=figures,
        )
