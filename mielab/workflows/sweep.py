"""`mielab sweep`: run a study, and write its table, its figure and its report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mielab.data.images import ImageSet
from mielab.data.loading import DataSource, load_dataset
from mielab.data.named import SAMPLE_NAME
from mielab.design.storage import load_design
from mielab.design.verdict import Verdict, chance
from mielab.devices import device_count, resolve_device
from mielab.errors import InputError
from mielab.files.safe import hold_file, refuse_existing, remove, together
from mielab.files.settings import load_settings, parse_settings
from mielab.files.tables import write_csv
from mielab.printing import Brief
from mielab.progress import notice
from mielab.studies import results
from mielab.studies.cores import usable_cores
from mielab.studies.study import Panel, Study
from mielab.workflows.request import REQUEST_NAME, Request

if TYPE_CHECKING:
    from mielab.plot.studies import NoiseCurves
    from mielab.studies.sweep import PlannedPoint

_REPORT = "report.html"
_DERIVED = (results.TABLE, results.NOISE_TABLE, results.FIGURE, "figure.pdf", _REPORT)


@dataclass(frozen=True)
class SweepResult(Brief):
    """`ran` counts the trainings of this call. `summary` has one entry for each setting, over its seeds."""

    points: int
    failed: int
    ran: int
    data_name: str
    quick: bool
    summary: tuple[dict[str, Any], ...]
    table_path: Path
    figure_path: Path
    report_path: Path
    cautions: tuple[str, ...] = ()


def run_sweep(
    study: Study | Mapping[str, Any] | str | Path | None = None,
    *,
    out: str | Path,
    data: DataSource | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    reuse: Sequence[str | Path] = (),
    quick: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    device: str | None = None,
) -> SweepResult:
    """Run every point of a study. A point that fails is recorded, not raised.

    Args:
        study: A TOML file, or a dict of its keys. File names in a dict are relative to the current folder.
            With `resume` it may be left out.
        out: The folder for the points, the table, the figure and the report.
        data: The images, in any form that `load_dataset` takes. Each seed holds out its own parts.
        workers: The number of local processes, by default one for each core. A script that uses more than
            one must call this under `if __name__ == "__main__":`.
        scheduler: The address of a Dask cluster to run on instead.
        reuse: Other sweeps' folders, whose equal points are copied.
        quick: Shrink every point, only to try the study.
        resume: Keep the finished points in `out`, and run the missing and the failed ones. A study or
            data that is left out is the sweep's own.
        overwrite: Run every point again.
        device: Where the workers compute. With "cuda" those of a computer take its cards in turn, and there
            is by default one for each card.

    Returns:
        The counts of points, the mean results of each setting over its seeds, and the files' paths.
    """
    request = Request("sweep", study, data, {})
    if resume:
        request, quick = _resumed(request, Path(out), quick)
    study, source = _read_study(request)
    folder, others = Path(out), [Path(other) for other in reuse]
    with hold_file(folder):
        _check_options(others, workers, scheduler)
        device = str(device or "cpu")
        # A cluster's cards are known only to its workers.
        if scheduler is None and device != "cpu":
            resolve_device(device)
            workers = workers or device_count(device)
        planned = _begin(request, study, source, folder, quick=quick, resume=resume, overwrite=overwrite)
        from mielab.studies.sweep import run

        try:
            ran = run(
                planned,
                folder,
                workers=workers or usable_cores(),
                scheduler=scheduler,
                reuse=others,
                device=device,
            )
        finally:
            sweep = results.load_sweep(folder)
            write_csv(folder / results.TABLE, *sweep.table(), overwrite=True)
        test_images = {item.key: item.dataset.test for item in planned}
        _draw(sweep, test_images)
        from mielab.workflows.report import write_report

        write_report(folder, folder / _REPORT, figures=False, overwrite=True)
    header, lines = sweep.summary()
    return SweepResult(
        points=len(sweep.rows),
        failed=sum(row.status == "failed" for row in sweep.rows),
        ran=ran,
        data_name=sweep.data_name,
        quick=quick,
        summary=tuple(dict(zip(header, line, strict=True)) for line in lines),
        table_path=folder / results.TABLE,
        figure_path=folder / results.FIGURE,
        report_path=folder / _REPORT,
        cautions=_cautions(sweep, test_images),
    )


def _begin(
    request: Request, study: Study, source: Path, folder: Path, *, quick: bool, resume: bool, overwrite: bool
) -> list[PlannedPoint]:
    """Check the folder and every point, and write down in the folder what is to be run."""
    started = results.is_sweep_folder(folder)
    if started and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds a sweep. Keep its points and add the missing ones with --resume, "
            "run them all again with --overwrite, or choose another --out."
        )
    refuse_existing([folder / name for name in (results.MANIFEST, *_DERIVED)], overwrite or started)
    version = results.load_sweep(folder).defaults_version if resume and started else results.DEFAULTS_VERSION
    if request.data is not None and not study.has_images:
        raise InputError(
            "The job optimise takes no images, since its task has all it needs. Leave out --data."
        )
    # A runner hands every point a set of images, so a body's gets the smallest, and leaves it alone.
    data = "sample" if request.data is None and (quick or not study.has_images) else request.data
    from mielab.studies.sweep import plan
    from mielab.workflows.sweep_jobs import FIRST_JOBS, JOBS

    jobs = FIRST_JOBS if version == 1 else JOBS
    planned = plan(study, jobs, lambda seed: load_dataset(data, seed=seed), source, quick)
    if version == 1 and any(item.task.configuration.get("process") for item in planned):
        notice("This sweep began before a process had a substrate, so it keeps the defaults of that release.")
    if request.changes:
        notice(
            f"The sweep has changed, and keeps only the points that are equal: {'; '.join(request.changes)}."
        )
    entries, data_name = tuple(item.entry() for item in planned), planned[0].dataset.name * study.has_images
    manifest = results.Manifest(
        defaults_version=version, study=study, data_name=data_name, quick=quick, entries=entries
    )
    with together():
        for item in planned if overwrite and not resume else ():
            results.forget(folder, item.key)
        # An earlier table or figure must not pass for this run's if it is interrupted.
        for name in _DERIVED:
            remove(folder / name)
        request.save(folder, None if quick else data_name)
        results.write_manifest(folder, manifest)
    return planned


def _cautions(sweep: results.Sweep, test_images: dict[str, ImageSet]) -> tuple[str, ...]:
    from mielab.design.evaluation import wilson_interval

    if not sweep.study.has_images:
        count = sum(row.value("converged") == 0 for row in sweep.rows)
        return (f"{count} of {len(sweep.rows)} points have NOT converged in the order.",) * bool(count)
    verdicts = []
    for row in (row for row in sweep.rows if row.status == "done"):
        images, accuracy = test_images[row.key], row.value("accuracy")
        lowest = wilson_interval(round(accuracy * len(images)), len(images))[0]
        verdicts.append(Verdict(accuracy, lowest, chance(images.class_counts), row.value("control_accuracy")))
    counts = {
        "are at or near chance": sum(one.is_near_chance for one in verdicts),
        "do no better than their plain-sphere control": sum(not one.beats_control for one in verdicts),
    }
    return tuple(f"{count} of {len(verdicts)} points {what}." for what, count in counts.items() if count)


def _resumed(request: Request, folder: Path, quick: bool) -> tuple[Request, bool]:
    """The completed request, and whether the run is quick. With no study named, a quick sweep stays so."""
    if request.config is not None or not results.is_sweep_folder(folder):
        return request.resumed(folder), quick
    earlier = results.load_sweep(folder)
    if not (folder / REQUEST_NAME).is_file():
        # Release 0.1.0 kept the study, but of the images only their name.
        if request.data is None and earlier.data_name != SAMPLE_NAME:
            raise InputError(f"{folder} does not say where {earlier.data_name} is. Name it with --data.")
        data = "sample" if request.data is None else request.data
        request = replace(request, config=earlier.study, data=data)
    return request.resumed(folder), quick or earlier.quick


def _read_study(request: Request) -> tuple[Study, Path]:
    """The study, and the file that messages name and that its file names are relative to."""
    study, source = request.config, request.config_file or Path("The study")
    if study is None:
        raise InputError("Name a STUDY file; mielab init study writes one. Only --resume can do without.")
    if isinstance(study, str | PathLike):
        return load_settings(Path(study), Study), source
    if isinstance(study, Mapping):
        return parse_settings(study, Study, str(source)), source
    if isinstance(study, Study):
        return study, source
    raise InputError(f"A study cannot be a {type(study).__name__}. Give a TOML file, or a dict of its keys.")


def _check_options(others: Sequence[Path], workers: int | None, scheduler: str | None) -> None:
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}. Give 1 or more.")
    if workers is not None and scheduler is not None:
        raise InputError("With --scheduler the cluster's own workers are used. Leave out --workers.")
    for other in others:
        if not results.is_sweep_folder(other):
            raise InputError(
                f"--reuse {other} is not a sweep's folder. Name one that holds {results.MANIFEST}."
            )


def _draw(sweep: results.Sweep, test_images: dict[str, ImageSet]) -> None:
    from mielab.plot.studies import study_figure
    from mielab.plot.style import save_figure, styled
    from mielab.studies.robustness import NoisePoint, noise_curve

    noise: dict[Panel, NoiseCurves] = {}
    lines = []
    for panel in (panel for panel in sweep.study.panel if panel.kind == "noise"):
        curves = noise[panel] = {}
        for name in sweep.study.series_of(panel):
            for row in sweep.done(name)[:1]:
                notice(f"Adding noise to {name}.")
                assert row.design_path is not None
                design = load_design(row.design_path)
                curves[name] = noise_curve(design, test_images[row.key], panel.levels, panel.draws)
                lines += [
                    [name, row.key, *(round(cell, 5) for cell in astuple(point))] for point in curves[name]
                ]
    if lines:
        header = ["series", "point", *(field.name for field in fields(NoisePoint))]
        write_csv(sweep.folder / results.NOISE_TABLE, header, lines, overwrite=True)
    with styled():
        figure = study_figure(sweep, noise, lambda row: test_images[row.key])
        save_figure(figure, (sweep.folder / results.FIGURE).with_suffix(""), overwrite=True)
