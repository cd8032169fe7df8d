import csv
import multiprocessing
import os
import signal
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mielab.data.loading import load_dataset
from mielab.design.storage import load_design
from mielab.errors import InputError
from mielab.studies import runners
from mielab.studies.results import load_sweep
from mielab.studies.study import Study
from mielab.studies.sweep import plan
from mielab.studies.tasks import FIGURE_NAMES
from mielab.workflows import sweep as workflow
from mielab.workflows.sweep import run_sweep
from mielab.workflows.sweep_jobs import JOBS, OperatorTask

TINY = {"training": {"steps": 20, "batch_size": 100}}
GRID = Study(settings=TINY, grid={"n_max": [2, 3, 4]}, seeds=(0, 1))


@pytest.fixture(scope="module")
def digits():
    sample = load_dataset("sample")
    parts = {name: getattr(sample, name).subset(slice(300)) for name in ("train", "validation", "test")}
    return replace(sample, **parts)


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes longer than these trainings, and the tests of the shipped studies cover it."""
    monkeypatch.setattr(workflow, "_draw", lambda *arguments: None)
    monkeypatch.setattr("mielab.workflows.report.write_report", lambda *arguments, **options: None)


@pytest.fixture(scope="module")
def local_figures(digits):
    planned = plan(GRID, JOBS, lambda seed: digits, Path())
    work = {item.key: (item.task, item.dataset, "cpu") for item in planned}
    return {key: outcome.figures for key, outcome in runners.run_here(work)}


def figures_in(folder):
    return {row.key: row.record.figures for row in load_sweep(folder).rows if row.status == "done"}


def about(figures_by_key):
    """Another process may sum in another order, which can move the last bits and so one image of 300."""
    return {key: pytest.approx(figures, rel=1e-3, abs=0.004) for key, figures in figures_by_key.items()}


def test_series_are_laid_over_the_study():
    study = Study(
        settings={"N_max": 4, "optics": {"zone": "near"}},
        grid={"optics": {"layout": ["ring", "grid"]}},
        series=[
            {"name": "a", "seeds": [1, 2], "grid": {"n_max": [2, 3]}},
            {"name": "b", "settings": {"optics.layout": "spiral"}},
            {"name": "c", "job": "linear"},
        ],
    )
    points = list(study.points())
    assert [point.series for point in points] == ["a"] * 8 + ["b", "c"]
    assert points[3].settings == {
        "n_max": 3,
        "optics": {"zone": "near", "layout": "ring"},
        "training": {"seed": 2},
    }
    assert points[8].settings["optics"] == {"zone": "near", "layout": "spiral"}
    assert points[9].settings == {"training": {"seed": 0}}


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"grid": {"n_max": 5}}, "must be a list"),
        ({"grid": {"n_max": [2, 0]}}, "n_max = 0"),
        ({"grid": {"nmax": [2]}}, "Did you mean 'n_max'"),
        ({"grid": {"training": {"seed": [1, 2]}}}, "seeds = "),
        ({"grid": {"n_max": list(range(101)), "ka": list(range(101))}}, "10,201 points"),
        ({"settings": {"optics": 1, "optics.zone": "far"}}, "both a value and a section"),
        ({"series": [{"name": "a"}, {"name": "a"}]}, "same name"),
        ({"series": [{"name": "passive"}], "panel": [{"x": "n_max", "series": ["pasive"]}]}, "Did you mean"),
        ({"panel": [{"x": "n_max", "y": "acuracy"}]}, "Did you mean 'accuracy'"),
        ({"panel": [{}]}, "needs an x"),
        ([{"n_max": 2}], "or a dict"),
        ({"panel": [{"kind": "lens", "image": 300}]}, "0 to 299"),
        ({"job": "linear", "panel": [{"kind": "loss", "series": ["linear"]}]}, "has none"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(study, message, digits, tmp_path):
    with pytest.raises(InputError, match=message):
        run_sweep(study, out=tmp_path / "sweep", data=digits, workers=1)
    assert not (tmp_path / "sweep").exists()


def test_a_failed_point_is_recorded_and_the_others_are_kept(run_cli, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text('[[series]]\nname = "=1+1 $x"\ngrid.optics.detector_radius = [0.1, 0.4, 0.12]\n')
    command = ("sweep", study, "--out", tmp_path / "out", "--quick", "--workers", 1)
    result = run_cli(*command)
    assert result.code == 1 and "1 of 3 points failed" in result.stderr
    rows = list(csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["done", "failed", "done"]
    assert "overlap" in rows[1]["message"] and rows[0]["series"] == "'=1+1 $x"
    assert rows[0]["accuracy"] and "quick" in rows[0]["data"]
    assert (tmp_path / "out/figure.png").is_file() and (tmp_path / "out/report.html").is_file()
    assert run_cli(*command).code == 2


def test_an_interrupted_sweep_resumes(digits, local_figures, tmp_path, monkeypatch, undrawn):
    run, calls = OperatorTask.run, []

    def interrupted_once(task, dataset, device):
        calls.append(task)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run(task, dataset, device)

    monkeypatch.setattr(OperatorTask, "run", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run_sweep(GRID, out=tmp_path, data=digits, workers=1)
    assert (tmp_path / "results.csv").read_text().count("waiting") == 4
    result = run_sweep(GRID, out=tmp_path, data=digits, workers=1, resume=True)
    assert (result.ran, result.points) == (4, 6) and figures_in(tmp_path) == about(local_figures)
    first, second = (row.value("accuracy") for row in load_sweep(tmp_path).rows[-2:])
    assert result.summary[-1]["seeds"] == 2
    assert result.summary[-1]["accuracy"] == pytest.approx((first + second) / 2, abs=1e-6)
    assert {name for figures in local_figures.values() for name in figures} <= set(FIGURE_NAMES)


def test_equal_points_are_run_once_and_only_equal_ones(digits, tmp_path, undrawn):
    twins = [{"name": "a"}, {"name": "b", "settings": {"optics": {"wavelength_um": 1.55}}}]
    study = Study(settings=TINY | {"n_max": 2}, series=twins)
    first = tmp_path / "first"
    assert run_sweep(study, out=first, data=digits, workers=1).ran == 1
    assert run_sweep(study, out=tmp_path / "second", data=digits, workers=1, reuse=[first]).ran == 0
    assert load_sweep(tmp_path / "second").rows[1].design_path.is_file()
    assert run_sweep(study, out=first, data=digits, workers=1, overwrite=True).ran == 1
    fewer = replace(digits, train=digits.train.subset(slice(200)))
    assert run_sweep(study, out=first, data=fewer, workers=1, resume=True).ran == 1


def test_a_dict_with_arrays_is_the_same_study_as_its_file(digits, tmp_path, undrawn):
    (tmp_path / "study.toml").write_text(
        "seeds = [0, 1]\nsettings.training.steps = 2\ngrid.n_max = [1, 2]\n"
        "grid.optics.numerical_aperture = [0.5]"
    )
    given = {
        "seeds": range(2),
        "settings": {"training": {"steps": np.int64(2)}},
        "grid": {"n_max": np.arange(1, 3), "optics": {"numerical_aperture": (0.5,)}},
    }
    options = {"out": tmp_path / "out", "data": digits, "workers": 1}
    assert run_sweep(given, **options).ran == 4
    assert run_sweep(tmp_path / "study.toml", **options, resume=True).ran == 0


def test_a_study_can_design_particles(digits, tmp_path, undrawn):
    settings = {"polar_cells": 6, "training": {"steps": 3, "batch_size": 100}}
    run_sweep(Study(job="design", settings=settings, grid={"ka": [2]}), out=tmp_path, data=digits, workers=1)
    (row,) = load_sweep(tmp_path).rows
    design = load_design(row.design_path)
    assert design.particle.ka == row.value("ka") == 2 and row.varied == ("ka",)
    assert row.value("accuracy") == design.figures.convergence[-1].accuracy
    assert row.value("verified_n_max") > design.figures.trained_n_max
    assert set(row.record.figures) <= set(FIGURE_NAMES)


def test_damaged_and_newer_files_are_explained(digits, tmp_path, undrawn):
    run_sweep(Study(job="linear", settings={"training": {"epochs": 1}}), out=tmp_path, data=digits, workers=1)
    (record,) = (tmp_path / "points").iterdir()
    text = record.read_text()
    for changed, message in (
        (text[:20], "cut off"),
        (text.replace('version": 1', 'version": 2'), "newer mielab"),
    ):
        record.write_text(changed)
        with pytest.raises(InputError, match=message):
            load_sweep(tmp_path)


@pytest.mark.slow
def test_a_local_worker_that_dies_costs_one_point(digits, local_figures):
    work = {
        item.key: (item.task, digits, "cpu") for item in plan(GRID, JOBS, lambda seed: digits, Path())[:4]
    }
    before, outcomes = set(multiprocessing.active_children()), {}
    for key, outcome in runners.run_in_processes(work, 2):
        if not outcomes:
            workers = set(multiprocessing.active_children()) - before
            assert len(workers) == 2
            for worker in workers:
                worker.kill()
                worker.join()
        outcomes[key] = outcome
    finished = {key: outcome.figures for key, outcome in outcomes.items() if outcome.error is None}
    assert len(outcomes) == 4 and 2 <= len(finished) < 4
    assert finished == about({key: local_figures[key] for key in finished})
    assert set(multiprocessing.active_children()) == before


@pytest.mark.slow
def test_a_dask_cluster_gives_the_local_results_although_a_worker_is_killed(
    digits, local_figures, tmp_path, undrawn
):
    import distributed

    killed, stop = [], threading.Event()

    def kill_a_busy_worker(cluster):
        while not stop.wait(0.005):
            for nanny in cluster.workers.values():
                state = cluster.scheduler.workers.get(nanny.worker_address)
                if state and state.processing and any((tmp_path / "points").glob("*.json")):
                    killed.append(nanny.pid)
                    os.kill(nanny.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
                    return

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster:
        killer = threading.Thread(target=kill_a_busy_worker, args=(cluster,))
        killer.start()
        try:
            result = run_sweep(GRID, out=tmp_path, data=digits, scheduler=cluster.scheduler_address)
        finally:
            stop.set()
            killer.join()
    assert len(killed) == 1 and result.failed == 0
    assert figures_in(tmp_path) == about(local_figures)
    assert all(row.design_path for row in load_sweep(tmp_path).rows)


def test_an_address_that_is_none_is_explained(digits, tmp_path):
    with pytest.raises(InputError, match="No Dask scheduler"):
        run_sweep(GRID, out=tmp_path, data=digits, scheduler="nonsense://")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["figure1", "figure2", "figure3", "figure4", "beyond", "losses", "schedule"])
def test_the_shipped_studies_run_small(name, repository, digits, tmp_path):
    result = run_sweep(
        repository / f"simulations/{name}.toml", out=tmp_path, data=digits, quick=True, workers=1
    )
    assert result.failed == 0 and result.figure_path.stat().st_size > 20_000
    with (repository / f"simulations/results/{name}/results.csv").open() as file:
        committed = list(csv.DictReader(file))
    assert [row["series"] for row in committed] == [row.series for row in load_sweep(tmp_path).rows]
    assert {(row["status"], row["data"]) for row in committed} == {("done", "MNIST (full)")}
