"""The sweep's job "optimise": a body for the task that a Python file of the user's builds."""

import tempfile
import types
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import Field

from mielab.data.images import Dataset
from mielab.design.body_file import save_body
from mielab.errors import InputError, MielabWarning
from mielab.fabrication.process import Process, load_process
from mielab.files.settings import Settings, parse_settings
from mielab.files.text import read_text
from mielab.solvers.mie import layered_sphere
from mielab.solvers.orders import outer_order
from mielab.studies.tasks import BODY_FIGURE_NAMES, Outcome, digest
from mielab.training.particles.settings import DesignSettings, optimisation_settings
from mielab.training.task import FunctionTask, Task
from mielab.workflows.optimise import checked_wavelengths_nm, optimise

_QUICK_STEPS = 2


class _Seed(Settings):
    seed: int = Field(0, ge=0, lt=2**32)


class OptimiseSettings(Settings):
    """All but the first two are arguments of `mielab.optimise`."""

    task: str = Field(description="A Python file with a function `task`, which gives a task or a loss.")
    arguments: dict[str, Any] = Field({}, description="The keywords that this function is called with.")
    ka: float = Field(gt=0)
    process: str | None = None
    steps: int = 120
    symmetry: str | int | None = None
    spokes: int | None = None
    series: int | None = None
    gap_kr: float | None = None
    wavelength_nm: float | tuple[float, ...] | None = None
    permittivity_range: tuple[float, float] | None = None
    host_index: float | None = None
    starting_fill: float | None = None
    learning_rate: float | None = None
    blur_kr: float | None = None
    jitter: float | None = None
    dose_jitter: float | None = None
    n_max: int | None = None
    solver: str | None = None
    envelope: str | None = None
    aspect: float | None = None
    training: _Seed = _Seed()


@dataclass(frozen=True)
class BodyTask:
    """`source` is the text of the task's file. `figure_names` are the results that a point will have."""

    settings: OptimiseSettings
    source: str
    process: Process | None
    figure_names: tuple[str, ...] = ()

    @property
    def configuration(self) -> Mapping[str, Any]:
        values = self.settings.model_dump(mode="json", exclude_none=True)
        names = {key: Path(values[key]).name for key in ("task", "process") if key in values}
        contents = [self.source, self.process and self.process.model_dump(mode="json", exclude_defaults=True)]
        return values | names | {"files_digest": digest(contents)}

    def run(self, dataset: Dataset, device: Any) -> Outcome:
        body = optimise(**self.arguments(), device=device)
        record = body.optimisation
        assert record is not None
        own = record.loss, record.trained_loss, record.checks[-1].n_max, int(record.converged)
        with tempfile.TemporaryDirectory() as folder:
            save_body(path := Path(folder, "body.h5"), body)
            return Outcome(record.metrics | dict(zip(BODY_FIGURE_NAMES, own, strict=True)), path.read_bytes())

    def arguments(self) -> dict[str, Any]:
        """Those of `optimise`."""
        settings, module = self.settings, types.ModuleType(__name__)
        try:
            exec(compile(self.source, settings.task, "exec"), vars(module))
            if not callable(getattr(module, "task", None)):
                raise InputError("It has no function `task`. Write one that returns a task or a loss.")
            loss = module.task(**settings.arguments)
        except Exception as error:
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            raise InputError(f"{settings.task} gives no task. {kind}{error}") from error
        given = settings.model_dump(exclude={"task", "arguments", "training"})
        return given | {"loss": loss, "process": self.process, "seed": settings.training.seed}


def body_task(settings: Mapping[str, Any], source: str, folder: Path, quick: bool) -> BodyTask:
    checked = parse_settings(settings, OptimiseSettings, source)
    checked = checked.updated(steps=_QUICK_STEPS) if quick else checked
    name = checked.process
    process = load_process(folder / name if (folder / name).is_file() else name) if name else None
    text = read_text(folder / checked.task)
    try:
        names = _metric_names(BodyTask(checked, text, process).arguments())
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    return BodyTask(checked, text, process, (*names, *BODY_FIGURE_NAMES))


def _metric_names(arguments: dict[str, Any]) -> list[str]:
    """Check the arguments, and try the task on a sphere, so that a misspelt panel is found at once."""
    process, loss = arguments["process"], arguments["loss"]
    wavelengths_nm = checked_wavelengths_nm(arguments["wavelength_nm"], process)
    names = {*DesignSettings.model_fields, "steps", "seed", "learning_rate"} - {"process"}
    keys = {name: value for name, value in arguments.items() if name in names and value is not None}
    keys |= {"envelope": keys.get("envelope", "sphere")} if "solver" in keys else {}
    optimisation_settings({"learning_rate": 1.0} | keys, process, wavelengths_nm)
    task = loss if isinstance(loss, Task) else FunctionTask(loss, ())
    task.takes_several = isinstance(arguments["wavelength_nm"], tuple)
    sizes = [arguments["ka"] * wavelengths_nm[0] / one for one in wavelengths_nm]
    spheres = [
        layered_sphere(2.0, size / 2, outer_order(max(sizes))).labelled(wavelength_nm)
        for size, wavelength_nm in zip(sizes, wavelengths_nm, strict=True)
    ]
    with warnings.catch_warnings(action="ignore", category=MielabWarning):
        return list(task.eval().named_metrics(spheres))
