"""The jobs that a sweep can run, each as a task that a worker can finish without this machine's disk."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mielab.data.images import Dataset
from mielab.design.design import Design
from mielab.design.scatterer_storage import is_wide
from mielab.design.storage import save_design
from mielab.fabrication.process import load_process
from mielab.files.settings import parse_settings
from mielab.studies.point_keys import keyed_part
from mielab.studies.tasks import Outcome, TaskMaker, digest
from mielab.tmatrix.invariants import invariants
from mielab.training.baseline import LinearSettings, train_linear
from mielab.training.operators.problem import OperatorProblem
from mielab.training.operators.settings import OperatorSettings
from mielab.training.particles.problem import ParticleProblem
from mielab.training.particles.settings import DesignSettings
from mielab.workflows.sweep_optimise import body_task

_QUICK_ORDER = 3
_QUICK_STEPS = 10
_FIGURES = (
    *("accuracy", "validation_accuracy", "control_accuracy", "control_validation_accuracy"),
    *("linear_accuracy", "detected_share", "photons_needed"),
)


@dataclass(frozen=True)
class OperatorTask:
    problem: OperatorProblem

    @property
    def configuration(self) -> Mapping[str, Any]:
        return self.problem.configuration

    def run(self, dataset: Dataset, device: Any) -> Outcome:
        count = self.problem.parameter_count
        counted = {} if count is None else {"parameters": count.paper, "real_parameters": count.real}
        return _outcome(self.problem.solve(dataset, device=device), counted)


@dataclass(frozen=True)
class ParticleTask:
    problem: ParticleProblem

    @property
    def configuration(self) -> Mapping[str, Any]:
        named = self.problem.identity
        table = named["process"]
        process = table and keyed_part("process", table, table, _process_table)
        contents = [process, named["designs"]]
        # A point that an earlier release ran in free space must not pass for one on the process's substrate.
        contents += [] if self.problem.substrate is None else ["on a substrate"]
        return self.problem.configuration | {"files_digest": digest(contents)}

    def run(self, dataset: Dataset, device: Any) -> Outcome:
        return _outcome(self.problem.solve(dataset, device=device), {})


@dataclass(frozen=True)
class LinearTask:
    settings: LinearSettings

    @property
    def configuration(self) -> Mapping[str, Any]:
        return self.settings.model_dump(mode="json")

    def run(self, dataset: Dataset, device: Any) -> Outcome:
        network = train_linear(dataset.train, self.settings)
        test, validation = network.accuracy(dataset.test), network.accuracy(dataset.validation)
        counted = dict.fromkeys(("parameters", "real_parameters"), network.parameters)
        return Outcome({"accuracy": test, "validation_accuracy": validation, **counted})


def _operator_task(settings: Mapping[str, Any], source: str, folder: Path, quick: bool) -> OperatorTask:
    checked = parse_settings(settings, OperatorSettings, source)
    if quick:
        n_max = None if checked.tmatrix else min(checked.n_max, _QUICK_ORDER)
        training = checked.training.updated(polish_steps=0).with_steps(_QUICK_STEPS)
        checked = checked.updated(n_max=n_max, training=training)
    return OperatorTask(OperatorProblem.read(checked, folder))


def _particle_task(
    settings: Mapping[str, Any], source: str, folder: Path, quick: bool, *, first_defaults: bool = False
) -> ParticleTask:
    given = parse_settings(settings, DesignSettings, source)
    problem = ParticleProblem.read(given, folder)
    if first_defaults and problem.process is not None:
        problem = ParticleProblem.read(given.with_first_defaults(problem.settings), folder)
    if quick:
        # The size stays, since a process has a smallest particle that it can print.
        training = problem.settings.training.updated(polish_steps=0).with_steps(2)
        problem = replace(problem, settings=problem.settings.updated(training=training))
    return ParticleTask(problem)


def _linear_task(settings: Mapping[str, Any], source: str, folder: Path, quick: bool) -> LinearTask:
    checked = parse_settings(settings, LinearSettings, source)
    return LinearTask(checked.updated(training=checked.training.updated(epochs=1)) if quick else checked)


def _process_table(settings: Mapping[str, Any]) -> dict[str, Any]:
    return load_process(settings).model_dump(mode="json")


def _outcome(design: Design, more: Mapping[str, float | None]) -> Outcome:
    figures, measured = design.figures, None if is_wide(design.tmatrix) else invariants(design.tmatrix)
    assert figures is not None
    each = design.by_wavelength or [figures]
    values = {
        **{name: getattr(figures, name) for name in _FIGURES},
        "spectral_norm": measured and measured.spectral_norm,
        "effective_rank": measured and measured.effective_rank,
        "trained_accuracy": figures.trained_accuracy,
        "verified_n_max": None if design.particle is None else figures.n_max,
        "converged": None if figures.converged is None else int(all(one.converged for one in each)),
        "lowest_accuracy": min((one.accuracy for one in design.by_wavelength), default=None),
        **more,
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "design.h5")
        save_design(path, design)
        content = path.read_bytes()
    return Outcome({name: value for name, value in values.items() if value is not None}, content)


JOBS: Mapping[str, TaskMaker] = {
    "train": _operator_task,
    "design": _particle_task,
    "linear": _linear_task,
    "optimise": body_task,
}
FIRST_JOBS: Mapping[str, TaskMaker] = {**JOBS, "design": partial(_particle_task, first_defaults=True)}
