"""What a design measures on five harsh simulated benches: after calibration alone, and after tuning.

With --printer, each seed goes the whole way: the test print of its simulated printer, the process that is
fitted to that, the compensated job, that printer, and then the bench. With --control, the design's plain
sphere takes its place.

No seed from 9001 on was used while the procedures and the designs were developed. Finished benches are kept
in a folder that ends in .unfinished, so running the script again goes on where it stopped.
"""

import argparse
import json
import shutil
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch

import mielab
from mielab.design.mounting import mounted
from mielab.files.safe import write_text
from mielab.files.settings import parse_settings
from mielab.lab import load_bench
from mielab.simulator.hidden_errors import draw_errors
from mielab.solvers.wide.solver import WideSolver
from mielab.studies.cores import usable_cores
from mielab.training.control import Comparison, trained_spheres
from mielab.training.particles.problem import ParticleProblem
from mielab.training.particles.settings import DesignSettings
from mielab.workflows.process import simulate_test_print

from benchmarks.harness import Cell, ResultFiles, Table, script_parser

HERE = Path(__file__).parent
FRAMES = 5000
LASER = {"laser_power_percent": 40, "scan_speed_um_per_s": 10_000}
COLUMNS = ("Seed", "Dose error (um)", "Read-out", "Tuned", "Frames", "Accuracy")


def control_of(design: mielab.Design, dataset: mielab.Dataset) -> mielab.Design:
    """A wide design's plain sphere on the printer's cells, with the mask and gains that it was trained to."""
    problem = ParticleProblem.read(parse_settings(design.configuration, DesignSettings, "the design"))
    cells, ka, untrained = design.profile, problem.settings.ka, problem.untrained_optics(dataset)
    comparison = Comparison(design.figures, ka, untrained, float(design.particle.permittivity.real.max()))
    ((_, optics),) = trained_spheres([comparison], dataset, problem.settings.training)
    radius_um = ka / cells.wavenumber_per_um(design.wavelength_nm)
    z_um = np.arange(cells.z_pitch_um / 2, 2 * radius_um, cells.z_pitch_um) - radius_um
    x_um = np.arange(cells.rho_pitch_um / 2, radius_um, cells.rho_pitch_um)
    x_um = np.concatenate([-x_um[::-1], x_um])
    inside = np.hypot(z_um[:, None, None], np.hypot(x_um[:, None], x_um)) < radius_um
    permittivity = np.where(inside, cells.permittivity.max(), cells.host_permittivity)
    ball = replace(cells, permittivity=permittivity, base_z_um=-radius_um)
    particle, solver = ball.to_particle(design.wavelength_nm), WideSolver()
    optics = replace(optics, substrate=mounted(optics.substrate, particle.ka, ka))
    response = solver.solve(particle, solver.rough_order(particle))
    return replace(design, optics=optics, profile=ball, particle=particle, tmatrix=response, figures=None)


def bench_with_print(design: mielab.Design, folder: Path, seed: int) -> dict:
    mielab.export_test_print(folder, process=design.process, **LASER, overwrite=True)
    table = simulate_test_print(folder, folder / "measured.csv", seed=seed, overwrite=True)
    process = mielab.fit_process(table, folder / "fitted.toml", process=design.process, overwrite=True).path
    options = {"process": process, "compensate": True, "as_printed": False, "overwrite": True}
    mielab.export_design(design, folder / "print", "gwl", **options)
    return {"simulation": {"seed": seed, "harsh": {}, "job": str(folder / "print/particle_job.gwl")}}


def one_bench(arguments: argparse.Namespace, folder: Path, seed: int) -> list[list[Cell]]:
    """One row with the design's own mask and read-out, and one for each tuning."""
    kept = folder / f"{seed}-{'-'.join(arguments.readouts)}-{arguments.quick}.json"
    if kept.exists():
        return json.loads(kept.read_text())
    design, bench = mielab.load_design(arguments.design), f"simulated-harsh:{seed}"
    if arguments.printer:
        bench, dose_um = bench_with_print(design, folder / str(seed), seed), None
    else:
        dose_um = draw_errors(load_bench(bench).simulation, design).printed.dose_um
    calibration = mielab.calibrate(design, bench)
    options = {"data": mielab.load_dataset(arguments.data), "calibration": calibration}
    images, left = (20, 60) if arguments.quick else (None, FRAMES - calibration.frames)
    own = design.optics.readout_kind
    untuned = mielab.measure(design, bench, samples=images, **options)
    rows: list[list[Cell]] = [[seed, dose_um, own, "no", calibration.frames, untuned.accuracy]]
    for readout in arguments.readouts or [own]:
        tuning = mielab.tune(design, bench, readout=readout, samples=left, controls=False, **options)
        measured = mielab.measure(tuning.design, bench, samples=images, **options)
        rows.append([seed, dose_um, readout, "yes", calibration.frames + tuning.frames, measured.accuracy])
    folder.mkdir(parents=True, exist_ok=True)
    write_text(kept, json.dumps(rows))
    return rows


def main() -> None:
    parser = script_parser(__doc__, HERE / "results/harsh")
    parser.add_argument("--design", type=Path, default=HERE.parent / "fabrication/designs/mnist-robust.h5")
    parser.add_argument("--data")
    parser.add_argument("--seeds", type=int, nargs="+", default=[9001, 9002, 9003, 9004, 9005])
    parser.add_argument("--readouts", nargs="+", default=[], help="those to tune (default: the design's)")
    parser.add_argument("--printer", action="store_true", help="print it on the simulated printer first")
    parser.add_argument("--control", action="store_true", help="measure a wide design's plain sphere instead")
    parser.add_argument("--workers", type=int, default=usable_cores())
    arguments = parser.parse_args()
    name = arguments.design.stem + "-control" * arguments.control + "-printed" * arguments.printer
    results, dataset = ResultFiles.claim(name, arguments), mielab.load_dataset(arguments.data)
    folder, subject = (
        results.path(".unfinished"),
        "The control of " * arguments.control + arguments.design.name,
    )
    if arguments.control:
        if not (folder / "control.h5").exists():
            mielab.save_design(
                folder / "control.h5", control_of(mielab.load_design(arguments.design), dataset)
            )
        arguments.design = folder / "control.h5"
    work = partial(one_bench, arguments, folder)
    if arguments.quick:
        benches = [work(1)]
    else:
        with ProcessPoolExecutor(
            arguments.workers, get_context("spawn"), torch.set_num_threads, (1,)
        ) as pool:
            benches = list(pool.map(work, arguments.seeds))
    about_the_print = (
        "Each print is the simulated printer's, of a job that was compensated for its own test print."
        if arguments.printer
        else "The dose error is how far the print's surfaces lie outside the design's."
    )
    note = (
        f"{subject} on all test images of {dataset.name}. Every bench was "
        f"calibrated. Frames are those of calibrate and tune together. {about_the_print}"
    )
    title = "On simulated-printer" if arguments.printer else "On simulated-harsh"
    results.write([Table(title, COLUMNS, [row for rows in benches for row in rows], note)])
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
