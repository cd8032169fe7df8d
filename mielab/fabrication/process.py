"""A printing process: the printer's resolution and reach, its material, and the user's calibration."""

import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_serializer, model_validator

from mielab.errors import InputError, MielabWarning
from mielab.fabrication.exposure.focus import Exposure
from mielab.fabrication.materials import (
    FUSED_SILICA,
    IP_DIP,
    POROUS_SILICON,
    DoseTable,
    Resin,
    SubstrateMaterial,
)
from mielab.files.lengths import split_unit
from mielab.files.settings import Settings, parse_settings, plain_key, suggest
from mielab.files.tables import read_table
from mielab.files.toml import read_toml
from mielab.particle.index_files import read_dispersion
from mielab.particle.materials import names_a_file
from mielab.printing import brief_repr
from mielab.tmatrix.substrate.layers import Substrate

DEFAULT_PROCESS = "ip-dip-63x"
INDEX_TOLERANCE = 0.005
# Over this share of the wavelength, a clear liquid's index changes by less than 0.001.
_HELD_INDEX_RANGE = 0.02
# GWL's reference power. A job reaches more by scaling it.
REFERENCE_POWER_PERCENT = 100.0
# Keys that later releases added. Unset, they are not stored, so that earlier files and checkpoints match.
_LATER_KEYS = ("index_wavelength_nm", "max_power_percent", "exposure")
# A lone line that is this many times as wide as the focus gets 500 times the threshold at its centre.
_WIDEST_VOXEL = 3.0


class Process(Settings):
    """One objective with one material. The defaults are IP-Dip under a 63x objective.

    A process with a `dose` table is graded: it writes inside a porous host. Any other is binary: `resin`
    standing in a medium of index `ambient_index`.
    """

    name: str = Field(default="custom", description="Shown in reports and printer files.")
    objective: str = Field(default="63x", description="The printer's objective; a note in the job file.")
    wavelength_nm: float = Field(default=1550.0, gt=0, description="Used by a design that names none.")

    voxel_width_um: float = Field(default=0.2, gt=0, description="The thinnest wall or gap across the axis.")
    voxel_height_um: float = Field(default=0.6, gt=0, description="The thinnest wall or gap along the axis.")
    # Printer files keep coordinates to a nanometre, so finer steps would be distorted.
    hatch_um: float = Field(default=0.1, ge=0.01, description="The distance between lines.")
    slice_um: float = Field(default=0.2, ge=0.01, description="The distance between layers.")
    field_diameter_um: float = Field(default=200.0, gt=0, description="The scanner's reach.")
    max_height_um: float = Field(default=300.0, gt=0, description="The piezo's reach.")
    drain_radius_um: float = Field(default=0.25, ge=0, description="Half the narrowest gap that drains well.")
    max_overhang_um: float = Field(default=2.5, ge=0, description="How far a layer may jut out unsupported.")
    anchor_depth_um: float = Field(default=0.5, ge=0, le=100, description="Written into the substrate.")

    shrinkage_xy: float = Field(default=0.0, ge=0, lt=0.5, description="The share of its width a part loses.")
    shrinkage_z: float = Field(default=0.0, ge=0, lt=0.5, description="The share of its height a part loses.")

    laser_power_percent: float | None = Field(default=None, gt=0, description="Your calibration.")
    max_power_percent: float | None = Field(
        default=None, gt=0, le=1000, description="The most that your laser gives; 100 if left out."
    )
    scan_speed_um_per_s: float | None = Field(default=None, ge=1, le=1e7, description="Your calibration.")

    ambient_index: float = Field(
        default=1.0,
        ge=1,
        description="The medium around a resin part in use: its index, or a material's file.",
    )
    index_wavelength_nm: float | None = Field(
        default=None, gt=0, description="Where ambient_index and film_index hold. A material's file sets it."
    )
    resin: Resin = IP_DIP
    dose: DoseTable | None = None
    exposure: Exposure | None = None
    substrate: Literal["fused-silica", "none"] | SubstrateMaterial = Field(
        default="fused-silica",
        description="What a resin part stands on: fused-silica, none, a material's file, or a "
        "[substrate] section like [resin].",
    )

    @model_validator(mode="after")
    def _voxels_overlap(self) -> Self:
        if self.hatch_um > self.voxel_width_um or self.slice_um > self.voxel_height_um:
            raise ValueError(
                "neighbouring lines would not touch: keep hatch_um at or below voxel_width_um, "
                "and slice_um at or below voxel_height_um"
            )
        return self

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        is_resin_set = self.resin != IP_DIP or self.ambient_index != 1 or self.laser_power_percent is not None
        if self.dose is not None and is_resin_set:
            raise ValueError(
                "a graded process takes its indices and its laser powers from the [dose] table; leave out "
                "[resin], ambient_index and the laser power"
            )
        return self

    @model_validator(mode="after")
    def _can_be_exposed(self) -> Self:
        if (self.laser_power_percent or 0) > self.highest_power_percent:
            raise ValueError(
                f"laser_power_percent is {self.laser_power_percent:g}, above the laser's highest power of "
                f"{self.highest_power_percent:g}. If yours gives more, state that as max_power_percent"
            )
        if self.exposure and self.voxel_width_um > _WIDEST_VOXEL * self.exposure.focus_width_um:
            raise ValueError(
                f"a focus of {self.exposure.focus_width_um:g} um cannot draw a voxel {self.voxel_width_um:g} "
                "um wide. Check focus_width_um and voxel_width_um, and their units"
            )
        return self

    @model_serializer(mode="wrap")
    def _without_unused_key(self, dump: Any) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if value or key not in _LATER_KEYS}

    def __repr__(self) -> str:
        return brief_repr(
            self,
            name=self.name,
            material=(self.dose or self.resin).name,
            wavelength_nm=self.wavelength_nm,
            voxel_width_um=self.voxel_width_um,
            voxel_height_um=self.voxel_height_um,
            hatch_um=self.hatch_um,
            slice_um=self.slice_um,
        )

    __str__ = __repr__

    @property
    def kind(self) -> Literal["binary", "graded"]:
        return "binary" if self.dose is None else "graded"

    @property
    def host_index(self) -> float:
        """The index of what surrounds the particle."""
        return self.ambient_index if self.dose is None else self.dose.index[0]

    @property
    def extinction(self) -> float:
        """The imaginary part of the written material's index, at the process's own wavelength."""
        return self.extinction_at(self.wavelength_nm)

    def extinction_at(self, wavelength_nm: float) -> float:
        """The imaginary part of the written material's index."""
        return self.resin.extinction_at(wavelength_nm) if self.dose is None else 0.0

    @property
    def voxel_cells(self) -> tuple[int, int]:
        """The slices and the hatch cells that one voxel spans, rounded up."""
        return (
            math.ceil(self.voxel_height_um / self.slice_um - 1e-6),
            math.ceil(self.voxel_width_um / self.hatch_um - 1e-6),
        )

    @property
    def written_pitch_um(self) -> tuple[float, float]:
        """Slice and hatch as they are written: enlarged, so that the part shrinks to its designed size."""
        return self.slice_um / (1 - self.shrinkage_z), self.hatch_um / (1 - self.shrinkage_xy)

    @property
    def highest_power_percent(self) -> float:
        return self.max_power_percent or REFERENCE_POWER_PERCENT

    @property
    def focus(self) -> Exposure:
        """The section [exposure]. Without one, the focus is taken to be as large as the voxel."""
        return self.exposure or Exposure(
            focus_width_um=self.voxel_width_um, focus_height_um=self.voxel_height_um
        )

    @property
    def threshold_dose(self) -> float:
        """The dose at which resin hardens: that at the rim of a lone line of the calibrated power."""
        return float(self.focus.line_dose(self.voxel_width_um / 2))

    def with_focus_scaled(self, factor: float) -> Self:
        """With a larger focus. The calibration still holds, so a lone line keeps its width."""
        return self.model_copy(update={"exposure": self.focus.scaled(factor)})

    def index_range(self, wavelength_nm: float) -> tuple[float, float]:
        """The real index of unwritten and of fully written material."""
        if self.dose is not None:
            self.dose.require_wavelength(wavelength_nm)
            return self.host_index, self.dose.index[-1]
        held_nm = self.index_wavelength_nm or wavelength_nm
        if abs(wavelength_nm / held_nm - 1) > _HELD_INDEX_RANGE:
            warnings.warn(
                f"The process {self.name} took ambient_index or film_index from a file at {held_nm:g} nm, "
                f"and holds it at {wavelength_nm:g} nm. Set the process's wavelength_nm to the one in use.",
                MielabWarning,
                stacklevel=2,
            )
        written = self.resin.index_at(wavelength_nm)
        if not written > self.host_index:
            raise InputError(
                f"{self.resin.name} has the index {written:.4f} at {wavelength_nm:g} nm, which is not above "
                f"the surrounding {self.host_index:g}. Check the resin's coefficients and ambient_index."
            )
        return self.host_index, written

    def substrate_at(self, wavelength_nm: float, height_kr: float = 1.0) -> Substrate | None:
        """What a resin part stands on, `height_kr` under its centre, with indices relative to its host.

        `process_substrate` finds a design's height too. A graded part lies inside its host, whose
        own surfaces are not modelled.
        """
        if self.substrate == "none" or self.dose is not None:
            return None
        material = FUSED_SILICA if isinstance(self.substrate, str) else self.substrate
        is_known = material.min_wavelength_um <= wavelength_nm / 1e3 <= material.max_wavelength_um
        if material is FUSED_SILICA and not is_known:
            warnings.warn(
                f"The index of fused silica is not known here at {wavelength_nm:g} nm, so the substrate "
                "is left out. Give the process a [substrate] section with your own data.",
                MielabWarning,
                stacklevel=2,
            )
            return None
        index = complex(material.index_at(wavelength_nm), material.extinction_at(wavelength_nm))
        return Substrate(
            index / self.host_index,
            height_kr,
            material.film_index and complex(material.film_index, material.film_extinction) / self.host_index,
            2 * math.pi * self.host_index * material.film_thickness_nm / wavelength_nm,
        )


BUILT_IN = {
    process.name: process
    for process in (
        Process(name="ip-dip-63x"),
        Process(name="ip-dip-63x-immersed", ambient_index=1.32),
        Process(
            name="ip-dip-25x",
            objective="25x",
            voxel_width_um=0.6,
            voxel_height_um=3.3,
            hatch_um=0.3,
            slice_um=0.5,
            field_diameter_um=400.0,
            drain_radius_um=0.75,
            max_overhang_um=25.0,
        ),
        Process(
            name="ip-dip-10x",
            objective="10x",
            voxel_width_um=1.6,
            voxel_height_um=12.0,
            hatch_um=1.0,
            slice_um=5.0,
            field_diameter_um=1000.0,
            drain_radius_um=2.5,
            max_overhang_um=10.0,
        ),
        Process(name="porous-silicon", wavelength_nm=633.0, anchor_depth_um=0.0, dose=POROUS_SILICON),
    )
}


ProcessSource = str | Path | Mapping[str, Any] | Process


def load_process(source: ProcessSource | None = None) -> Process:
    """Return a printing process: the printer's resolution and reach, and its material.

    Args:
        source: a built-in name (ip-dip-63x, ip-dip-63x-immersed, ip-dip-25x, ip-dip-10x or porous-silicon),
            a TOML file, or the same keys as a dict, which names its files from the working folder.
            The default is ip-dip-63x.
    """
    if isinstance(source, Process):
        return source
    if isinstance(source, Mapping):
        return _parsed(source, Path(), "The process")
    source = DEFAULT_PROCESS if source is None else source
    for name, process in BUILT_IN.items():
        if isinstance(source, str) and plain_key(source) == plain_key(name):
            return process
    path = Path(source)
    if not path.suffix and not path.exists():
        raise InputError(
            f"There is no process called {str(source)!r}. {suggest(str(source), BUILT_IN)} "
            "A process of your own is a TOML file."
        )
    if not (settings := read_toml(path)):
        raise InputError(f"{path} holds no settings. Start from a copy of a built-in process.")
    return _parsed(settings, path.parent, str(path))


def _parsed(settings: Mapping[str, Any], folder: Path, name: str) -> Process:
    """The files that it names are replaced by their numbers, so that a design carries those with it."""
    whole = dict(settings)

    def held_wavelength_nm() -> float:
        own = {key: value for key, value in settings.items() if _stem(key) == "wavelength"}
        whole["index_wavelength_nm"] = parse_settings(own, Process, name).wavelength_nm
        return whole["index_wavelength_nm"]

    for key, value in settings.items():
        if _stem(key) == "dose":
            whole[key] = _with_dose_read(value, folder)
        elif _stem(key) == "ambient_index" and names_a_file(value):
            whole[key] = read_dispersion(folder / value).clear_index_at(held_wavelength_nm(), "host")
        elif _stem(key) in ("resin", "substrate"):
            section = {"index": value} if names_a_file(value) else value
            if isinstance(section, Mapping):
                whole[key] = _with_film_read(_with_index_read(section, folder), folder, held_wavelength_nm)
    return parse_settings(whole, Process, name)


def _stem(key: object) -> str:
    return split_unit(plain_key(str(key)))[0]


def _with_index_read(section: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The section's own name and range win over the file's, and its `extinction` over the file's k."""
    keys, others = {_stem(key): key for key in section}, dict(section)
    if "index" not in keys or not names_a_file(section[keys["index"]]):
        return others
    found = read_dispersion(folder / others.pop(keys["index"])).model_dump(exclude_defaults=True)
    if "extinction" in keys:
        found.pop("k_table", None)
    return {key: value for key, value in found.items() if _stem(key) not in keys} | others


def _with_film_read(
    section: dict[str, Any], folder: Path, wavelength_nm: Callable[[], float]
) -> dict[str, Any]:
    keys = {_stem(key): key for key in section}
    if "film_index" not in keys or not names_a_file(name := section[keys["film_index"]]):
        return section
    index = read_dispersion(folder / name).index_at(wavelength_nm())
    if index.imag < 0:
        raise InputError(f"The film, {name}, has gain: its index is {index:.4g}. For loss, make k positive.")
    loss = {} if "film_extinction" in keys else {"film_extinction": index.imag}
    return section | {keys["film_index"]: index.real} | loss


def _with_dose_read(dose: Any, folder: Path) -> Any:
    keys = {plain_key(key): key for key in dose} if isinstance(dose, Mapping) else {}
    if "table" not in keys:
        return dose
    if keys.keys() & {"power_percent", "index"}:
        raise InputError("[dose] has both a table file and power_percent or index. Keep one of the two.")
    others = dict(dose)
    table = read_table(folder / str(others.pop(keys["table"])), label_names=("note", "notes", "comment"))
    power, index = table.columns(
        ("power", "laser power", "laserpower", "dose"), ("index", "refractive index", "n")
    )
    return others | {"power_percent": power.tolist(), "index": index.tolist()}
