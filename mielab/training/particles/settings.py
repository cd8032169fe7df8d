"""The configuration of `mielab design`."""

from math import ceil
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from mielab.errors import InputError
from mielab.files.settings import Settings, plain_key
from mielab.limits import MAX_ORDER
from mielab.particle.grid import Rule
from mielab.particle.symmetry import Symmetry
from mielab.particle.symmetry_names import AXIAL, HIGHEST_FOLD, named_symmetry, symmetry_name
from mielab.training.settings import OpticsSettings, TrainingSettings

# Verification needs room for an order that is a quarter higher.
HIGHEST_TRAINING_ORDER = int(MAX_ORDER / 1.25)

# What an unset key becomes, for each kind of design.
_PAPER: dict[str, Any] = {
    "particle": {"ka": 10.0, "permittivity_range": (1.0, 4.0), "rule": "paper", "starting_fill": 0.3},
    "optics": {},
    "training": {"steps": 800, "batch_size": 1000, "learning_rate": 0.1},
}
_FREE: dict[str, Any] = {
    "particle": {
        **{"ka": 10.0, "permittivity_range": (1.0, 4.0), "rule": "factorised"},
        **{"starting_fill": 0.35, "blur_kr": 0.25, "jitter": 0.005},
    },
    "optics": {"direction": "backward", "polar_range_rad": (0.9, 3.0)},
    "training": {
        **{"steps": 600, "batch_size": 1000, "learning_rate": 0.25, "pruned_share": 0.002},
        **{"positions": True, "sizes": True},
    },
}
_READOUT = {
    **{"steps": 800, "batch_size": 1000, "pruned_share": 0.002},
    **{"mask": True, "mask_learning_rate": 0.4, "gains": True},
}
# One objective reads forward discs. Cones, if they are asked for, stand at the beam's rim and beyond it.
_FORWARD_PAIRS = {"field": "total", "paired": True, "polar_range_rad": (0.9, 1.5)}
# A camera's squares stay where they are, and its read-out has gains of its own.
_CAMERA: dict[str, Any] = {
    "optics": {"field": "total", "direction": "forward", "paired": False},
    "training": {"positions": False, "sizes": False, "gains": False, "batch_size": 400},
}
_GRADED: dict[str, Any] = {
    "particle": {"ka": 20.0, "rule": "blended", "starting_fill": 0.4, "blur_kr": 0.5, "jitter": 0.005},
    "optics": _FORWARD_PAIRS,
    "training": _READOUT | {"learning_rate": 0.5},
}
# Only a solid body outlasts a large error of the dose. From a grey start, training does not find one.
_SOLID_RESIN: dict[str, Any] = {
    "particle": {"ka": 20.0, "rule": "blended", "starting_fill": 0.97, "blur_kr": 1.2, "jitter": 0.004},
    "optics": _FORWARD_PAIRS,
    "training": _READOUT | {"learning_rate": 0.1},
}
_CARVED_RESIN: dict[str, Any] = {
    "particle": {"ka": 20.0, "rule": "blended", "starting_fill": 0.5, "blur_kr": 0.7, "jitter": 0.003},
    "optics": {"field": "total"},
    "training": _READOUT | {"learning_rate": 0.3},
}
_SOLID_FROM_HATCHES = 0.25
# A solve in space costs as ka^6, so these designs are small and take fewer steps. The mask needs more than
# that, and takes its own between the solves.
_IN_SPACE: dict[str, Any] = {"particle": {"ka": 10.0}, "training": {"steps": 450}}
# Training against a quarter of a hatch, with fixed discs, cost 0.02 of validation accuracy at ka = 10.
_RESIN_IN_SPACE: dict[str, Any] = {
    "particle": {"rule": "blended", "starting_fill": 0.3, "blur_kr": 0.4, "jitter": 0.003},
    "optics": {"field": "total"},
    "training": _READOUT
    | {"batch_size": 2000, "learning_rate": 1.0, "mask_learning_rate": 0.25, "mask_steps": 2}
    | {"positions": True, "sizes": True},
}
_DOSE_JITTER_IN_SPACE = 0.05
# A sixteenth of a wavelength in the host: finer than any order that trains in space resolves.
_CUBE_KR = 0.4
_LEAST_CUBES_PER_RADIUS = 8


class DesignSettings(Settings):
    """Keys left unset get values that depend on `recipe`, `process` and `dose_jitter`: see `completed`."""

    ka: float | None = Field(None, ge=1, le=100, description="The radius times the wavenumber in the host.")
    process: str | None = Field(
        None, description="A printing process, by name or file. Without one, any graded particle is allowed."
    )
    symmetry: str | None = Field(
        None,
        description="axial, the default; or for a body in 3D none, mirror, N-fold or N-fold-mirror, such as "
        "4-fold.",
    )
    spokes: int | None = Field(
        None,
        ge=1,
        le=HIGHEST_FOLD,
        description="Prop up the rings of an axial resin design with this many spokes.",
    )
    recipe: Literal["robust", "paper"] = Field(
        "robust", description="robust; or paper: order ka + 5 and no guard against the truncation error."
    )
    permittivity_range: tuple[float, float] | None = Field(
        None, description="The least and greatest permittivity of a particle without a process."
    )
    radial_cells: int | None = Field(
        None, ge=1, le=2000, description="Without a process; 5 ka by default, or in 3D 2.5 ka cubes."
    )
    polar_cells: int = Field(60, ge=1, le=500, description="Of an axial design without a process.")
    n_max: int | None = Field(
        None, ge=1, le=HIGHEST_TRAINING_ORDER, description="The training order; by default fit for the size."
    )
    rule: Rule | None = Field(None, description="The factorisation rule: factorised, blended or paper.")
    method: Literal["propagator", "recursion"] = Field(
        "propagator", description="The solver: propagator, or the paper's far slower recursion."
    )
    blur_kr: float | None = Field(
        None, ge=0, description="The width of the Gaussian that smooths the design."
    )
    jitter: float | None = Field(
        None, ge=0, le=0.2, description="The random relative change of eps - 1 at each step."
    )
    dose_jitter: float = Field(
        1.0,
        ge=0,
        le=1,
        description="How many hatches the surfaces of a two-material design move in training. "
        "Below 0.25, the other defaults are those of a carved particle. In 3D it is 0.05 by default.",
    )
    starting_fill: float | None = Field(
        None, gt=0, lt=1, description="Where in its range the permittivity starts."
    )
    start: str | None = Field(
        None, description="A design file to go on from, scaled to ka, with its mask and detectors."
    )
    teacher: str | None = Field(None, description="A design file whose outputs soften the training labels.")
    optics: OpticsSettings = Field(default_factory=OpticsSettings)
    training: TrainingSettings = Field(default_factory=TrainingSettings)

    @field_validator("symmetry", mode="before")
    @classmethod
    def _name_the_symmetry(cls, name: Any) -> str | None:
        if name is None:
            return None
        return AXIAL if plain_key(str(name)) == AXIAL else symmetry_name(named_symmetry(name))

    @property
    def voxel_symmetry(self) -> Symmetry | None:
        """The symmetry of a body that is drawn on voxels. None is a body of revolution."""
        if self.spokes:
            return Symmetry(self.spokes, "y")
        return None if self.symmetry in (None, AXIAL) else named_symmetry(str(self.symmetry))

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.spokes and self.symmetry not in (None, AXIAL):
            raise InputError(
                "spokes prop up an axial design, and any other gets its struts unasked. Leave out either "
                "spokes or symmetry"
            )
        if self.voxel_symmetry and (self.recipe == "paper" or self.method == "recursion"):
            raise InputError(
                "the paper's recipe and its recursion are for axial particles. Leave out either recipe and "
                "method, or symmetry and spokes"
            )
        if self.permittivity_range and not 0 < self.permittivity_range[0] < self.permittivity_range[1] <= 100:
            raise InputError(
                "permittivity_range must be [least, greatest], rising from above 0 to at most 100"
            )
        if self.process and (self.permittivity_range or self.radial_cells or self.recipe == "paper"):
            raise InputError(
                "a process sets the permittivity and the cells, and needs the robust recipe. Leave out "
                "either process, or permittivity_range, radial_cells and recipe"
            )
        return self

    @property
    def _suits_the_rim(self) -> bool:
        """Any symmetry would turn or mirror one disc of a ring into another, and tie their classes."""
        are_discs = self.training.readout == "discs" and self.optics.direction == "forward"
        return are_discs and self.voxel_symmetry == Symmetry()

    def completed(self, *, graded: bool = False) -> Self:
        """The same settings with every unset key filled in. `graded` is the kind of the process."""
        if self.spokes and not self.process:
            raise InputError("Spokes prop up a print of resin. Name such a process, or leave out spokes.")
        # With spokes a design keeps the defaults that it has without them.
        in_space = self.voxel_symmetry is not None and not self.spokes
        resin = _SOLID_RESIN if self.dose_jitter >= _SOLID_FROM_HATCHES else _CARVED_RESIN
        resin = _RESIN_IN_SPACE if in_space else resin
        printed = _GRADED if graded else resin
        defaults = printed if self.process else (_PAPER if self.recipe == "paper" else _FREE)
        if in_space:
            defaults = defaults | {name: defaults[name] | _IN_SPACE[name] for name in _IN_SPACE}
        particle = {key: value for key, value in defaults["particle"].items() if getattr(self, key) is None}
        if not self.process and self.radial_cells is None:
            ka = self.ka or particle["ka"]
            particle["radial_cells"] = (
                max(ceil(ka / _CUBE_KR), _LEAST_CUBES_PER_RADIUS) if in_space else ceil(5 * ka)
            )
        if in_space and "dose_jitter" not in self.model_fields_set:
            particle["dose_jitter"] = _DOSE_JITTER_IN_SPACE
        if defaults["optics"] is _RESIN_IN_SPACE["optics"] and self._suits_the_rim:
            defaults = defaults | {"optics": defaults["optics"] | {"layout": "rim"}}
        # Who places the detectors, by name or by hand, means discs in the aperture unless they say otherwise.
        if self.optics.model_fields_set & {"layout", "discs"}:
            defaults = defaults | {"optics": defaults["optics"] | {"direction": "forward"}}
        elif "polar_range_rad" in self.optics.model_fields_set and defaults["optics"] is _FORWARD_PAIRS:
            defaults = defaults | {"optics": defaults["optics"] | {"direction": "anywhere"}}
        if self.training.readout != "discs":
            defaults = defaults | {name: defaults[name] | _CAMERA[name] for name in _CAMERA}
        for name in ("optics", "training"):
            section = getattr(self, name)
            unset = {
                key: value for key, value in defaults[name].items() if key not in section.model_fields_set
            }
            particle[name] = section.updated(**unset)
        return self.updated(**particle)
