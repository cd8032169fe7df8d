"""`mielab design`: train a particle through the solver, verify it, and write its three files."""

from dataclasses import dataclass, replace
from pathlib import Path

from mielab.data.images import Dataset
from mielab.data.loading import load_dataset
from mielab.design.design import Design
from mielab.design.figures import OrderCheck
from mielab.files.settings import load_settings
from mielab.training.particle_design import ParticleProblem
from mielab.training.particle_settings import DesignSettings
from mielab.workflows.run_folder import RunFolder


@dataclass(frozen=True)
class DesignedParticle:
    """`accuracy` is the verified one, on the test images. `trained_accuracy` is never to be quoted alone."""

    accuracy: float
    samples: int
    interval: tuple[float, float]
    n_max: int
    converged: bool | None
    convergence: tuple[OrderCheck, ...]
    trained_accuracy: float | None
    trained_n_max: int | None
    validation_accuracy: float | None
    control_accuracy: float | None
    detected_share: float
    photons_needed: float | None
    ka: float
    diameter_um: float
    data_name: str
    seed: int
    training_time_s: float | None
    processor_time_s: float | None
    design_path: Path
    tmatrix_path: Path
    report_path: Path


def design_particle(
    config: DesignSettings | str | Path | None = None,
    *,
    out: str | Path,
    data: Dataset | str | Path | None = None,
    ka: float | None = None,
    process: str | Path | None = None,
    recipe: str | None = None,
    steps: int | None = None,
    seed: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> DesignedParticle:
    """Design as `config` says, which is a TOML file or its settings. The other arguments win over it."""
    if isinstance(config, str | Path):
        settings, beside = load_settings(config, DesignSettings), Path(config).parent
    else:
        settings, beside = config or DesignSettings(), Path()
    training = settings.training.updated(seed=seed, steps=steps)
    if steps is not None:
        training = training.model_copy(update={"epochs": None})
    if process is not None and Path(process).is_file():
        process = Path(process).absolute()
    settings = settings.updated(ka=ka, process=process and str(process), recipe=recipe, training=training)
    problem = ParticleProblem.read(settings, beside)
    folder = RunFolder.claim(out, resume=resume, overwrite=overwrite)
    dataset = data if isinstance(data, Dataset) else load_dataset(data, seed=training.seed)
    problem.check(dataset)
    design = problem.solve(dataset, *folder.checkpoints(problem.identity, dataset, "particle", "control"))
    flags = {"--ka": ka, "--process": process and Path(process).name, "--recipe": recipe}
    flags |= {"--steps": steps, "--seed": seed}
    words = [Path(config).name] if isinstance(config, str | Path) else []
    words += [f"{flag} {value}" for flag, value in flags.items() if value is not None]
    folder.write(replace(design, command=" ".join([design.command, *words])), dataset)
    return _summary(design, folder)


def _summary(design: Design, folder: RunFolder) -> DesignedParticle:
    assert design.figures is not None and design.particle is not None and design.diameter_um is not None
    shared = {
        key: value for key, value in vars(design.figures).items() if key in DesignedParticle.__annotations__
    }
    return DesignedParticle(
        **shared,
        ka=design.particle.ka,
        diameter_um=design.diameter_um,
        data_name=design.data_name,
        seed=design.seed,
        design_path=folder.design_path,
        tmatrix_path=folder.tmatrix_path,
        report_path=folder.report_path,
    )
