"""`mielab train`: train a constrained T-matrix, and write the design, its T-matrix file and its report."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mielab.data.loading import DataSource
from mielab.errors import InputError
from mielab.tmatrix.counting import ParameterCount
from mielab.tmatrix.invariants import Invariants, invariants
from mielab.tmatrix.matrix import as_tmatrix
from mielab.training.operators.problem import OperatorProblem
from mielab.training.operators.settings import OperatorSettings
from mielab.workflows.request import Request
from mielab.workflows.training_job import TrainingResult, read_config, run_training, take_objects

if TYPE_CHECKING:
    import torch

    from mielab.training.loop import Callback


@dataclass(frozen=True)
class TrainedOperator(TrainingResult):
    """The test results of a training, and where its files are. A given T-matrix has no `parameters`."""

    parameters: ParameterCount | None
    invariants: Invariants


def train_operator(
    config: OperatorSettings | Mapping[str, Any] | str | Path | None = None,
    *,
    out: str | Path,
    data: DataSource | None = None,
    n_max: int | None = None,
    layout: str | None = None,
    preset: str | None = None,
    steps: int | None = None,
    seed: int | None = None,
    seeds: int | None = None,
    readout: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str | torch.device | None = None,
    callback: Callback | None = None,
) -> TrainedOperator:
    """Train the entries of a constrained T-matrix to classify images.

    Args:
        config: A TOML file, or a dict with the same keys and sections. The other arguments win over it.
            In a dict, `tmatrix` may be a TMatrix or a square array.
        out: The folder for the design, its T-matrix file and its report.
        data: The images, as for `load_dataset`: a name, a path, a Dataset or arrays.
        n_max: The highest multipole order.
        layout: The detectors' layout: "spiral", "grid", "ring", "rim" or "wide-rim".
        preset: "fast", or "paper" for the paper's optimiser settings.
        steps: The number of batches.
        seed: Seeds the start, the batches and any split of the images.
        seeds: Train this many seeds, from `seed` upward, on one split of the images. The best on the
            validation images is kept.
        readout: "discs", or for a camera "regions" or "weights".
        resume: Continue an interrupted run in `out`. What is left out is as it was at the start.
            `steps` and `seeds` may be raised.
        overwrite: Replace the results in `out`.
        device: Where to compute, such as "cuda"; by default the CPU. A run may be resumed on another one.
        callback: Called after every ten steps with the progress: `.step`, `.steps`, `.loss`, `.metrics` and
            `.body`, which is None here.

    Returns:
        The accuracy on the test images, the T-matrix's invariants, and where the files are.
    """
    flags = {"n_max": n_max, "layout": layout, "preset": preset, "steps": steps, "seed": seed}
    request = Request("train", config, data, flags | {"readout": readout, "seeds": seeds})
    request = request.resumed(out) if resume else request
    problem = _problem(request)
    design, folder, choices = run_training(
        problem, request, out, resume=resume, overwrite=overwrite, device=device, callback=callback
    )
    return TrainedOperator.of(
        design, folder, **choices, parameters=problem.parameter_count, invariants=invariants(design.tmatrix)
    )


def _problem(request: Request) -> OperatorProblem:
    """The configuration with the flags laid over it."""
    config, objects = take_objects(request.config, tmatrix=as_tmatrix)
    settings, flags = read_config(config, OperatorSettings), request.flags
    if flags["layout"] is not None and settings.optics.discs:
        raise InputError(
            "The configuration lists its own discs, so --layout would do nothing. Keep one of them."
        )
    if flags["n_max"] is not None and settings.tmatrix is not None:
        raise InputError("The configuration's tmatrix file fixes the order. Leave out --n-max.")
    training = settings.training.updated(preset=flags["preset"], seed=flags["seed"], readout=flags["readout"])
    settings = settings.updated(
        n_max=flags["n_max"],
        optics=settings.optics.updated(layout=flags["layout"]),
        training=training if flags["steps"] is None else training.with_steps(flags["steps"]),
    )
    return OperatorProblem.read(settings, request.beside, objects.get("tmatrix"))
