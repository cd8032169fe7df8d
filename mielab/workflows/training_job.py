"""What `mielab train`, `design` and `demo` share: from a configuration to the files and the result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from mielab.data.images import Dataset
from mielab.data.loading import load_dataset
from mielab.design.design import Design
from mielab.design.metrics import further_cautions
from mielab.design.scatterer_storage import is_wide
from mielab.design.storage import save_design
from mielab.design.verdict import Verdict
from mielab.devices import resolve_device
from mielab.errors import InputError
from mielab.files.safe import remove, together
from mielab.files.settings import Model, as_in_toml, load_settings, parse_settings, plain_key
from mielab.printing import Brief
from mielab.progress import notice
from mielab.studies.cores import usable_cores
from mielab.training.operators.problem import OperatorProblem
from mielab.training.particles.problem import ParticleProblem
from mielab.workflows.request import Request
from mielab.workflows.run_folder import START_NAME, RunFolder

if TYPE_CHECKING:
    import torch

    from mielab.training.loop import Callback

# What a stored design records in place of a file name, for an object that had no file.
_OBJECT_LABEL = "(given in Python)"
_MOST_SEEDS = 1000

Problem = OperatorProblem | ParticleProblem


@dataclass(frozen=True)
class SeedResult(Brief):
    """What one of several seeds reached on the validation images; of several wavelengths, at the worst."""

    seed: int
    validation_accuracy: float | None


@dataclass(frozen=True)
class TrainingResult(Brief):
    """A training's results on the test images, and where its files are.

    `detectors_need` says what it takes to build the detectors. `cautions` says if the accuracy is near
    chance or no better than the control's. `seeds` has every seed that was trained, and `seed` is the one
    that was kept. `preset` gave the defaults, for the reason `preset_reason`. The other names are those of
    `Metrics`. A design by the volume solver has no T-matrix, and so no `tmatrix_path`.
    """

    accuracy: float
    samples: int
    interval: tuple[float, float]
    validation_accuracy: float | None
    control_accuracy: float | None
    detected_share: float
    photons_needed: float | None
    n_max: int
    data_name: str
    seed: int
    training_time_s: float | None
    processor_time_s: float | None
    design_path: Path
    tmatrix_path: Path | None
    report_path: Path
    _: KW_ONLY
    readout: str = "discs"
    detectors_need: str = ""
    control_validation_accuracy: float | None = None
    linear_accuracy: float | None = None
    multiplications: int | None = None
    cautions: tuple[str, ...] = ()
    preset: str = ""
    preset_reason: str = ""
    seeds: tuple[SeedResult, ...] = ()

    @classmethod
    def of(cls, design: Design, folder: RunFolder, **given: Any) -> Self:
        """Each field that is not given is the one of that name in the figures, the design or the folder."""
        given["cautions"] = Verdict.of(design.figures).cautions + further_cautions(design.by_wavelength)
        given["tmatrix_path"] = None if is_wide(design.tmatrix) else folder.tmatrix_path
        given["readout"] = design.optics.readout_kind
        for name in cls.__dataclass_fields__.keys() - given.keys():
            if owners := [part for part in (design.figures, design, folder) if hasattr(part, name)]:
                given[name] = getattr(owners[0], name)
        return cls(**given)


def run_training(
    problem: Problem,
    request: Request,
    out: str | Path,
    *,
    resume: bool,
    overwrite: bool,
    device: str | torch.device | None,
    callback: Callback | None,
) -> tuple[Design, RunFolder, dict[str, Any]]:
    """Claim the folder, load the images, do `train_best` and write the results."""
    problems = _with_seeds(problem, request.flags["seeds"])
    if callback is not None and not callable(callback):
        raise InputError(f"The callback is {callback!r:.40}. Give a function that takes the progress.")
    with RunFolder.claim(out, request, resume=resume, overwrite=overwrite) as folder:
        from mielab.training.particles.ahead import compile_own_half, compiling_ahead

        device = "cpu" if device is None else resolve_device(device)
        with ExitStack() as helpers:
            is_shared = _has_much_to_compile(problem, device) and helpers.enter_context(compiling_ahead())
            dataset = load_dataset(request.data, seed=problem.settings.training.seed)
            if is_shared:
                problem.check(dataset)
                compile_own_half()
            design, choices = train_best(problems, folder, dataset, device, callback)
        write_results(folder, design, dataset)
    return design, folder, choices


def _has_much_to_compile(problem: Problem, device: str | torch.device) -> bool:
    """An axial design on the CPU has, and a second core can share that."""
    is_axial = isinstance(problem, ParticleProblem) and not problem.settings.voxel_symmetry
    return is_axial and str(device) == "cpu" and usable_cores() > 1


def train_best(
    problems: Sequence[Problem],
    folder: RunFolder,
    dataset: Dataset,
    device: str | torch.device = "cpu",
    callback: Callback | None = None,
) -> tuple[Design, dict[str, Any]]:
    """Train problems that differ in their seed alone, and keep the best on the validation images.

    Returns:
        That design, and the fields of a `TrainingResult` that say which preset and seed were chosen.
    """
    preset, start = problems[0].preset, getattr(problems[0], "start", None)
    assert folder.request is not None and preset is not None
    seeds = [problem.settings.training.seed for problem in problems]
    if len(seeds) > 1 and not len(dataset.validation):
        raise InputError(f"{dataset.name} has no validation images to choose a seed by. Leave out --seeds.")
    # Bad input must be refused before a checkpoint is deleted.
    problems[0].check(dataset, device)
    checkpoints = iter(folder.checkpoints(_stages(problems, folder.request.command), dataset))
    if start is not None and start.figures is None:
        save_design(folder.path / START_NAME, start, overwrite=True)
    notice(f"The preset is {preset.name}, because {preset.reason}.")
    results, best, callback = [], None, folder.watching(callback)
    for count, (seed, problem) in enumerate(zip(seeds, problems, strict=True), start=1):
        if len(seeds) > 1:
            notice(f"Seed {seed}, {count} of {len(seeds)}.")
        own, control = next(checkpoints), next(checkpoints)
        design = problem.solve(dataset, own, control, device=device, callback=callback)
        each = [one.figures.validation_accuracy for one in (design, *design.further) if one.figures]
        results.append(SeedResult(seed, min(each, key=lambda accuracy: accuracy or 0.0)))
        if results[-1] is max(results, key=lambda result: result.validation_accuracy or 0.0):
            best = (seed, design)
    assert best is not None
    # Later tests split the images by the design's seed, so it must be the seed that split them here.
    design = replace(best[1], seed=seeds[0], command=folder.request.command_line)
    choices = {"preset": preset.name, "preset_reason": preset.reason, "seed": best[0]}
    return design, choices | {"seeds": tuple(results)}


def write_results(folder: RunFolder, design: Design, dataset: Dataset) -> None:
    """Write the three files, or none. The checkpoints go last, so that a failure can be resumed."""
    from mielab.tmatrix.writing import save_tmatrix
    from mielab.workflows.report import write_report

    name, overwrite = f"Classifier of {design.data_name}", folder.overwrite
    with together() as results:
        save_design(folder.design_path, design, overwrite=overwrite)
        if not is_wide(design.tmatrix):
            save_tmatrix(
                folder.tmatrix_path, design.tmatrix, particle=design.particle, name=name, overwrite=overwrite
            )
        elif overwrite:
            # It would pass for this design's.
            remove(folder.tmatrix_path)
        # The report is made from the file.
        results.put_in_place()
        write_report(folder.design_path, folder.report_path, data=dataset, figures=False, overwrite=overwrite)
    folder.finish()


def _with_seeds(problem: Any, count: int | None) -> list[Problem]:
    if count is not None and (not isinstance(count, Integral) or not 1 <= count <= _MOST_SEEDS):
        raise InputError(f"--seeds is {count!r:.40}. Give how many to train, from 1 to {_MOST_SEEDS:,}.")
    settings, training = problem.settings, problem.settings.training
    others = (training.updated(seed=training.seed + offset) for offset in range(1, count or 1))
    return [problem, *(replace(problem, settings=settings.updated(training=other)) for other in others)]


def _stages(problems: Sequence[Problem], command: str) -> dict[str, Mapping[str, Any]]:
    """The names of each seed's two checkpoints, with the settings that a resumed run must share."""
    stages: dict[str, Mapping[str, Any]] = {}
    for problem in problems:
        # The first seed has the names of a lone one, so that a run can be resumed with more seeds.
        ending = f"-seed-{problem.settings.training.seed}" if stages else ""
        identity = {key: value for key, value in problem.identity.items() if key != "preset"}
        for name in ("operator" if command == "train" else "particle", "control"):
            stages[name + ending] = identity
    return stages


def take_objects(config: Any, **converters: Callable[[Any], Any]) -> tuple[Any, dict[str, Any]]:
    """Take out of a dict the objects that stand where a file is named, and leave a label for each.

    Each keyword is such a setting, with the function that checks and converts its object.
    """
    if not isinstance(config, Mapping):
        return config, {}
    labelled, objects = dict(config), {}
    for key, value in config.items():
        name = plain_key(str(key))
        if name in converters and not isinstance(value, str | Path | None):
            objects[name] = converters[name](value)
            labelled[key] = getattr(objects[name], "name", "") or _OBJECT_LABEL
    return labelled, objects


def read_config(config: Model | Mapping[str, Any] | str | Path | None, model: type[Model]) -> Model:
    """`config` is a TOML file, a dict with the same keys and sections, or the settings themselves."""
    if isinstance(config, str | Path):
        return load_settings(config, model)
    if isinstance(config, Mapping):
        return parse_settings(as_in_toml(config), model, "The settings")
    if config is None or isinstance(config, model):
        return config or model()
    raise InputError(
        f"The settings cannot be of the type {type(config).__name__}. Give a TOML file, or a dict."
    )
