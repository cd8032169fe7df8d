"""The sections [optics] and [training], which operators and particles share."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, cos, pi
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from mielab.errors import InputError
from mielab.files.settings import Settings, parse_settings
from mielab.optics.detectors import Detectors, Direction
from mielab.optics.encoding import Encoding, EncodingKind, PixelSpacing, Polarization
from mielab.optics.layouts import DEFAULT_SIDE, LAYOUTS, cones
from mielab.optics.system import BeamSide, Optics, ReadoutKind, check_chip, reaching_the_chip
from mielab.particle.materials import names_a_file, substrate_index
from mielab.tmatrix.substrate.layers import Substrate

# Each has a classifier of its own in memory, and a solve in every step.
_MOST_WAVELENGTHS = 32
_APERTURES = {"numerical_aperture", "marked_aperture"}


class OpticsSettings(Settings):
    wavelength_nm: float = Field(1550.0, gt=0, description="The vacuum wavelength.")
    wavelengths_nm: tuple[Annotated[float, Field(gt=0)], ...] | None = Field(
        None,
        description="For design: one particle, mask and read-out for each of these. ka is the size at "
        "wavelength_nm, which is by default the first of them, or the middle of a band.",
    )
    wavelength_count: int | None = Field(
        None, ge=2, description="Makes two wavelengths_nm the ends of a band, with this many even samples."
    )
    numerical_aperture: float = Field(0.9, gt=0, lt=1, description="sin(theta_max) of the lens, in the host.")
    marked_aperture: float | None = Field(
        None,
        gt=0,
        description="Instead: the NA that is marked on the objective, which is sin(theta_max) times the "
        "host's index.",
    )
    field: Literal["scattered", "total"] = Field(
        "scattered", description="scattered, or total: with the beam itself, as forward detectors see it."
    )
    zone: Literal["far", "near", "chip"] = Field(
        "far",
        description="far; near: on a sphere one wavelength outside the scatterer; or chip: pixels on a plane "
        "behind it, which see the total field unless field says otherwise.",
    )
    chip_distance_kr: float | None = Field(
        None, gt=0, description="From the scatterer's centre to the chip; by default ka and one wavelength."
    )
    chip_radius_kr: float | None = Field(
        None, gt=0, description="Half the chip's width, and the unit of its layout; by default its distance."
    )
    direction: Direction = Field(
        "forward", description="forward or backward for discs in the aperture; anywhere for cones."
    )
    layout: Literal["spiral", "grid", "ring", "rim", "wide-rim"] = Field(
        "spiral",
        description="spiral, grid, ring; rim, a ring at the aperture's edge; or wide-rim, the same with "
        "larger discs. Cones stand on a spiral.",
    )
    discs: tuple[tuple[float, float, float], ...] = Field(
        (),
        description="Your own detectors instead: [x, y, radius] in units of NA or of a chip's radius, or "
        "for cones [theta, phi, half-angle] in radians.",
    )
    detector_radius: float | None = Field(None, gt=0, description="Replaces the layout's radius.")
    polar_range_rad: tuple[float, float] = Field(
        (0.0, pi), description="The polar angles between which cones are laid out."
    )
    paired: bool = Field(False, description="Read each class as the difference of two detectors.")
    particle_z_kr: float = Field(0.0, description="How far behind the focus the scatterer's centre stands.")
    encoding: EncodingKind = Field(
        "phase", description="Whether a grey value sets the phase or the amplitude."
    )
    phase_depth_rad: float = Field(pi, description="The phase of a white pixel.")
    polarization: Polarization = Field("linear", description="The polarisation in the pupil.")
    polarization_angle_rad: float = Field(0.0, description="Of linear polarisation, from x toward y.")
    helicity: Literal[1, -1] = Field(1, description="Of circular polarisation: 1 for x + iy, or -1.")
    pixel_spacing: PixelSpacing | None = Field(
        None, description="Whether the image is even in the tangent (the default) or the sine of the angle."
    )
    substrate: Annotated[float, Field(gt=0)] | Literal["none"] | str | None = Field(
        None,
        description="The index of the substrate that the scatterer stands on, a material's file, or none "
        "for free space. By default a process's own, and without a process none.",
    )
    beam_from: BeamSide = Field(
        "substrate",
        description="The beam comes through the substrate, or from the host onto a turned sample.",
    )
    camera_side: int = Field(
        DEFAULT_SIDE,
        ge=3,
        le=37,
        description="For regions and weights: the squares across the camera's pupil, or the chip.",
    )
    collection_aperture: float | None = Field(
        None, gt=0, lt=1, description="The NA of the camera's objective, in the host. By default the lens's."
    )

    @model_validator(mode="after")
    def _check_encoding(self) -> Self:
        self._encoding()
        return self

    @field_validator("wavelength_nm", mode="before")
    @classmethod
    def _is_one(cls, given: object) -> object:
        if isinstance(given, list | tuple):
            raise InputError("this is one wavelength. Give several as wavelengths_nm")
        return given

    @model_validator(mode="after")
    def _complete_wavelengths(self) -> Self:
        given, count = self.wavelengths_nm or (), self.wavelength_count
        if count and len(given) != 2:
            raise InputError("wavelength_count samples a band. Give its two ends as wavelengths_nm")
        if len(set(given)) < len(given) or (count or len(given)) > _MOST_WAVELENGTHS:
            raise InputError(f"give at most {_MOST_WAVELENGTHS} wavelengths, and each of them once")
        listed = self._listed_nm()
        if listed and "wavelength_nm" not in self.model_fields_set:
            vars(self)["wavelength_nm"] = listed[len(listed) // 2 if count else 0]
        if listed and self.wavelength_nm not in listed:
            raise InputError(f"wavelength_nm is not among {listed}. Leave it out, or give one of those")
        return self

    def _listed_nm(self) -> list[float]:
        given, count = self.wavelengths_nm or (), self.wavelength_count
        return np.linspace(given[0], given[1], count).round(9).tolist() if count else list(given)

    @property
    def all_wavelengths_nm(self) -> list[float]:
        """`wavelength_nm`, and then the others."""
        return list(dict.fromkeys([self.wavelength_nm, *self._listed_nm()]))

    def at_wavelengths(self, wavelengths_nm: Sequence[float]) -> Self:
        """With these in place of all that it names itself."""
        kept = {key: getattr(self, key) for key in self.model_fields_set if not key.startswith("wavelength")}
        several = {"wavelengths_nm": wavelengths_nm} if len(wavelengths_nm) > 1 else {}
        return parse_settings(
            kept | several | {"wavelength_nm": wavelengths_nm[0]}, type(self), "The options"
        )

    @model_validator(mode="after")
    def _complete_chip(self) -> Self:
        if self.zone != "chip" and (self.chip_distance_kr or self.chip_radius_kr):
            raise InputError('chip_distance_kr and chip_radius_kr belong to a chip. Add zone = "chip"')
        if self.zone == "chip" and (self.direction != "forward" or self.collection_aperture):
            raise InputError("a chip lies behind the scatterer. Leave out direction and collection_aperture")
        if self.zone == "chip" and "field" not in self.model_fields_set:
            vars(self)["field"] = "total"
        return self

    @model_validator(mode="after")
    def _check_aperture(self) -> Self:
        if self.marked_aperture and "numerical_aperture" in self.model_fields_set:
            raise InputError("numerical_aperture and marked_aperture both set the lens. Keep one of them")
        return self

    def with_marked_aperture(self, marked_aperture: float | None) -> Self:
        """With this in place of either aperture that it names itself. None changes nothing."""
        kept = {key: getattr(self, key) for key in self.model_fields_set - _APERTURES}
        changed = kept | {"marked_aperture": marked_aperture}
        return self if marked_aperture is None else parse_settings(changed, type(self), "The options")

    def in_host(self, host_index: float) -> Self:
        """With the marked aperture turned into sin(theta_max) in a host of this index."""
        if (marked := self.marked_aperture) is None:
            return self
        if marked >= host_index:
            raise InputError(
                f"An objective marked NA {marked:g} cannot fill a host of the index {host_index:g}. Give a "
                "lower marked_aperture."
            )
        kept = {key: getattr(self, key) for key in self.model_fields_set - _APERTURES}
        return parse_settings(kept | {"numerical_aperture": marked / host_index}, type(self), "The options")

    def _encoding(self) -> Encoding:
        polarization = self.polarization, self.polarization_angle_rad, self.helicity
        return Encoding(self.encoding, self.phase_depth_rad, *polarization, self.pixel_spacing or "tangent")

    def build(
        self,
        class_count: int,
        image_shape: tuple[int, int],
        radius_kr: float,
        readout: ReadoutKind = "discs",
        substrate: Substrate | None = None,
    ) -> Optics:
        """The untrained optics about a scatterer of this radius. An operator's radius is its order."""
        detectors = (
            self._discs(class_count, radius_kr)
            if readout == "discs"
            else self._camera(class_count, radius_kr, readout)
        )
        detectors.check_outside(radius_kr)
        # The plain-sphere control rests on the substrate, and so stands higher than a print.
        check_chip(detectors, substrate and replace(substrate, height_kr=radius_kr), self.beam_from)
        optics = Optics(
            self.numerical_aperture,
            image_shape,
            detectors,
            particle_z_kr=self.particle_z_kr,
            encoding=self._encoding(),
            substrate=substrate,
            beam_from=self.beam_from,
        )
        return reaching_the_chip(optics)

    def own_substrate(self, host_index: float) -> Substrate | None:
        """The one that the key `substrate` names by its index, not yet at its height."""
        if self.substrate is None or self.substrate == "none":
            return None
        return Substrate(substrate_index(self.substrate, self.wavelength_nm) / host_index, 1.0)

    def with_substrate_read(self, folder: Path) -> Self:
        """With the index at this wavelength in place of a material's file, so that a design needs no file."""
        if not names_a_file(self.substrate):
            return self
        index = substrate_index(str(self.substrate), self.wavelength_nm, folder)
        return self.updated(substrate=str(index).strip("()") if index.imag else index)

    def _chip_size_kr(self, radius_kr: float) -> tuple[float, float]:
        """Its distance and its radius."""
        distance_kr = self.chip_distance_kr or radius_kr + 2 * pi
        return distance_kr, self.chip_radius_kr or distance_kr

    def _camera(self, class_count: int, radius_kr: float, readout: ReadoutKind) -> Detectors:
        if (
            self.paired
            or self.discs
            or self.detector_radius
            or self.zone == "near"
            or self.direction == "anywhere"
        ):
            raise InputError(
                f"The read-out {readout} uses a camera or a chip. Leave out paired, discs, detector_radius, "
                'zone = "near" and direction = "anywhere".'
            )
        pupil_radius = (self.collection_aperture or self.numerical_aperture) / self.numerical_aperture
        # A camera sees the beam itself, unless the user says that it is cancelled.
        field = self.field if "field" in self.model_fields_set else "total"
        if self.zone == "chip":
            distance_kr, half_kr = self._chip_size_kr(radius_kr)
            camera = Detectors.chip(
                self.camera_side, 2 * half_kr / self.camera_side, distance_kr, field=field
            )
        else:
            camera = Detectors.camera(self.camera_side, pupil_radius, direction=self.direction, field=field)
        if readout == "regions" and len(camera) < class_count:
            raise InputError(
                f"{len(camera)} squares cannot give {class_count} classes a region each. Raise camera_side."
            )
        return camera

    def _discs(self, class_count: int, radius_kr: float) -> Detectors:
        if self.collection_aperture or self.camera_side != DEFAULT_SIDE:
            raise InputError(
                "camera_side and collection_aperture belong to a camera. Leave them out, or set the readout "
                "to regions or weights."
            )
        count = class_count * (2 if self.paired else 1)
        if self.discs:
            if len(self.discs) != count:
                raise InputError(f"There are {len(self.discs)} discs, but these classes need {count}.")
            centres, radii = np.array(self.discs)[:, :2], np.array(self.discs)[:, 2]
        elif self.direction == "anywhere":
            if self.layout != "spiral":
                raise InputError("Cones have only the layout spiral. Choose it, or list your own discs.")
            centres, radii = cones(count, *self.polar_range_rad)
        else:
            centres, radii = LAYOUTS[self.layout](count)
        if self.detector_radius is not None:
            radii = np.full(count, self.detector_radius)
        sizes_kr = {
            "far": (None, None),
            "near": (radius_kr + 2 * pi, None),
            "chip": self._chip_size_kr(radius_kr),
        }
        distance_kr, chip_kr = sizes_kr[self.zone]
        return Detectors(
            centres, radii, self.direction, self.field, distance_kr, self.paired, "round", chip_kr
        )


class TrainingSettings(Settings):
    seed: int = Field(0, ge=0, lt=2**32, description="Seeds the start, the batches and any split.")
    steps: int = Field(2000, ge=1, description="The number of batches.")
    epochs: float | None = Field(None, gt=0, description="Passes over the training images; replaces steps.")
    batch_size: int = Field(500, ge=1, description="Images in each batch.")
    learning_rate: float = Field(0.02, gt=0, description="AdamW's rate for the scatterer.")
    weight_decay: float = Field(0.0, ge=0, description="AdamW's decay for the scatterer.")
    schedule: Literal["cosine", "constant"] = Field("cosine", description="How the rates change.")
    loss: Literal["normalised", "fixed", "raw"] = Field(
        "normalised",
        description="Cross-entropy of: I / mean(I) with a learned temperature; I / temperature; or I itself.",
    )
    temperature: float = Field(
        1e-3, gt=0, description="For the fixed loss, as a share of the incident power."
    )
    readout: ReadoutKind = Field(
        "discs",
        description="discs: detectors of its own for each class. With a camera: regions, in which a "
        "class is a sum of squares, or weights, a linear layer behind the squares.",
    )
    photons: float | None = Field(
        None,
        gt=0,
        description="Train under the shot noise of this many incident photons for each image. By default a "
        "million with a camera, and no noise with discs.",
    )
    ridge: float = Field(
        0.0,
        ge=0,
        description="For weights: the loss gains this times the sum of their squares, so that they cannot "
        "learn the training images by heart.",
    )
    mask: bool = Field(False, description="Train a phase mask that the SLM adds to every image.")
    mask_learning_rate: float = Field(0.05, gt=0, description="Adam's rate for the mask, in radians.")
    gains: bool = Field(False, description="Train one gain for each detector.")
    positions: bool = Field(False, description="Train the detectors' positions.")
    sizes: bool = Field(False, description="Train the detectors' radii.")
    radius_range: tuple[float, float] = Field((0.04, 0.3), description="The limits of trained radii.")
    power_floor: float = Field(0.0, ge=0, lt=1, description="The least share of the power to be detected.")
    pruned_share: float = Field(
        0.0, ge=0, le=0.1, description="The share of a detector's power that training may ignore, for speed."
    )
    mask_steps: int = Field(0, ge=0, description="Further steps of mask and gains after each scatterer step.")
    polish_steps: int = Field(0, ge=0, description="L-BFGS steps at the end, on one large batch.")
    polish_images: int = Field(20_000, ge=1, description="The size of that batch.")

    @model_validator(mode="after")
    def _check_radius_range(self) -> Self:
        if not 0 < self.radius_range[0] <= self.radius_range[1]:
            raise InputError("radius_range must be [least, greatest], both above 0")
        if self.readout != "discs" and (self.positions or self.sizes or self.loss != "normalised"):
            raise InputError(
                f"the read-out {self.readout} has fixed squares and logits of its own. Leave out positions, "
                "sizes and the loss"
            )
        if self.ridge and self.readout != "weights":
            raise InputError("ridge acts on the read-out weights alone. Choose that, or leave out ridge")
        return self

    def check_with(self, optics: OpticsSettings) -> None:
        if optics.zone == "chip" and (self.positions or self.sizes):
            raise InputError("a chip's pixels stay where they are. Leave out positions and sizes")

    @property
    def trains_optics(self) -> bool:
        """Whether a mask, gains or a camera's read-out learn beside the scatterer."""
        return self.mask or self.gains or self.readout != "discs"

    def with_steps(self, steps: int) -> Self:
        """This many steps, also where the configuration counts in epochs."""
        return self.updated(steps=steps).model_copy(update={"epochs": None})

    def rate_share(self, progress: float) -> float:
        """The share of the learning rates that applies at this point of the training."""
        return 0.505 + 0.495 * cos(pi * progress) if self.schedule == "cosine" else 1.0

    def step_count(self, training_images: int) -> int:
        if self.epochs is None:
            return self.steps
        return ceil(self.epochs * training_images / min(self.batch_size, training_images))
