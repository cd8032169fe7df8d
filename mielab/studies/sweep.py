"""Running a study: check every point, run those that are missing, and keep each as it finishes."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mielab.data.images import Dataset
from mielab.data.splitting import fingerprint
from mielab.errors import InputError
from mielab.files.lengths import split_unit
from mielab.files.settings import flattened, suggest
from mielab.progress import notice
from mielab.studies import results, runners
from mielab.studies.point_keys import keyed_part
from mielab.studies.study import SEED, Point, Study
from mielab.studies.tasks import FIGURE_NAMES, Outcome, Task, TaskMaker, digest


@dataclass(frozen=True)
class PlannedPoint:
    point: Point
    task: Task
    dataset: Dataset
    key: str

    def entry(self) -> results.Entry:
        settings = flattened(self.task.configuration)
        settings.pop(SEED, None)
        point = self.point
        varied = tuple(name for name in settings if any(_is_named(name, given) for given in point.varied))
        return results.Entry(
            series=point.series,
            job=point.job,
            seed=point.seed,
            key=self.key,
            settings=settings,
            varied=varied,
        )


def plan(
    study: Study,
    jobs: Mapping[str, TaskMaker],
    load: Callable[[int], Dataset],
    source: Path,
    quick: bool = False,
) -> list[PlannedPoint]:
    """Check every point's settings, then load the images. `load` takes the seed, which may split them."""
    points = list(study.points())

    def task_of(point: Point, settings: Mapping[str, Any]) -> Task:
        return jobs[point.job](settings, f"{source} ({point.label})", source.parent, quick)

    def key_of(point: Point, task: Task, images_digest: str) -> str:
        keyed = keyed_part(
            point.job, task.configuration, point.settings, lambda fewer: task_of(point, fewer).configuration
        )
        return digest([point.job, keyed, images_digest * study.has_images])

    tasks = [task_of(point, point.settings) for point in points]
    _check_axes(study, tasks, source)
    digests: dict[int, str] = {}
    datasets: dict[str, Dataset] = {}
    for seed in dict.fromkeys(point.seed for point in points):
        dataset = load(seed)
        for panel in study.panel:
            if panel.image >= len(dataset.test):
                raise InputError(
                    f"{source}: there is no test image {panel.image}. Give 0 to {len(dataset.test) - 1}."
                )
        parts = (dataset.train, dataset.validation, dataset.test)
        digests[seed] = digest([dataset.name, *(fingerprint([part]) for part in parts)])
        datasets.setdefault(digests[seed], dataset)
    return [
        PlannedPoint(point, task, datasets[digests[point.seed]], key_of(point, task, digests[point.seed]))
        for point, task in zip(points, tasks, strict=True)
    ]


def run(
    planned: Sequence[PlannedPoint],
    folder: Path,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    reuse: Sequence[Path] = (),
    device: str = "cpu",
) -> int:
    """Run the points that have not finished well in `folder` or in `reuse`. Return how many that was."""
    missing: dict[str, PlannedPoint] = {}
    for item in planned:
        record = results.read_record(folder, item.key)
        if item.key in missing or (record is not None and record.error is None):
            continue
        found = next(filter(None, (results.read_outcome(other, item.key) for other in reuse)), None)
        if found is None:
            missing[item.key] = item
        else:
            results.write_outcome(folder, item.key, found)
    different = len({item.key for item in planned})
    notice(f"{different} different points, of which {len(missing)} are still to run.")
    if not missing:
        return 0
    work = {key: (item.task, item.dataset, device) for key, item in missing.items()}
    if scheduler is not None:
        finished = runners.run_on_cluster(work, scheduler)
    elif min(workers, len(work)) == 1:
        finished = runners.run_here(work)
    else:
        finished = runners.run_in_processes(work, min(workers, len(work)))
    with closing(finished):
        for count, (key, outcome) in enumerate(finished, start=1):
            results.write_outcome(folder, key, _storable(outcome))
            notice(f"Point {count}/{len(work)} ({missing[key].point.label}): {_summary(outcome)}")
    return len(work)


def _check_axes(study: Study, tasks: Sequence[Task], source: Path) -> None:
    """A misspelt axis is found now, and not after hours of training."""
    figures = {name for task in tasks for name in getattr(task, "figure_names", FIGURE_NAMES)}
    known = {"seed", *figures, *(name for task in tasks for name in flattened(task.configuration))}
    for panel in study.panel:
        for name in {panel.x or panel.y, panel.y} - known:
            raise InputError(
                f"{source}: a panel plots {name!r}, which no point has. {suggest(name, sorted(known))}"
            )


def _storable(outcome: Outcome) -> Outcome:
    """JSON has no infinity, which is what a classifier that gets no light needs in photons."""
    finite = {
        name: value if value is not None and math.isfinite(value) else None
        for name, value in outcome.figures.items()
    }
    return replace(outcome, figures=finite)


def _summary(outcome: Outcome) -> str:
    if outcome.error is not None:
        return f"failed. {outcome.error}"
    name = "loss" if "trained_loss" in outcome.figures else "accuracy"
    done = f"{name} {outcome.figures[name]:.4f} in {outcome.processor_s:.0f} s."
    return " ".join([done, *outcome.warnings])


def _is_named(setting: str, given: str) -> bool:
    """Whether a grid's name stands for a setting. It may be a section, or a length in another unit."""
    return setting.startswith(f"{given}.") or split_unit(setting)[0] == split_unit(given)[0]
