"""What a design measures on five harsh simulated benches: after calibration alone, and after tuning.

No seed from 9001 on was used while the procedures and the designs were developed. Finished benches are kept
in a folder that ends in .unfinished, so running the script again goes on where it stopped.
"""

import argparse
import json
import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import torch

import mielab
from mielab.files.safe import write_text
from mielab.lab import load_bench
from mielab.simulator.hidden_errors import draw_errors
from mielab.studies.cores import usable_cores

from benchmarks.harness import Cell, ResultFiles, Table, script_parser

HERE = Path(__file__).parent
FRAMES = 5000
COLUMNS = ("Seed", "Dose error (um)", "Read-out", "Tuned", "Frames", "Accuracy")


def one_bench(arguments: argparse.Namespace, folder: Path, seed: int) -> list[list[Cell]]:
    """One row with the design's own mask and read-out, and one for each tuning."""
    kept = folder / f"{seed}-{'-'.join(arguments.readouts)}-{arguments.quick}.json"
    if kept.exists():
        return json.loads(kept.read_text())
    design, bench = mielab.load_design(arguments.design), f"simulated-harsh:{seed}"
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
    parser.add_argument("--workers", type=int, default=usable_cores())
    arguments = parser.parse_args()
    results = ResultFiles.claim(arguments.design.stem, arguments)
    data_name = mielab.load_dataset(arguments.data).name
    work = partial(one_bench, arguments, results.path(".unfinished"))
    if arguments.quick:
        benches = [work(1)]
    else:
        with ProcessPoolExecutor(
            arguments.workers, get_context("spawn"), torch.set_num_threads, (1,)
        ) as pool:
            benches = list(pool.map(work, arguments.seeds))
    note = (
        f"{arguments.design.name} on all test images of {data_name}. Every bench was "
        "calibrated. Frames are those of calibrate and tune together. The dose error is how far the print's "
        "surfaces lie outside the design's."
    )
    results.write([Table("On simulated-harsh", COLUMNS, [row for rows in benches for row in rows], note)])
    shutil.rmtree(results.path(".unfinished"))


if __name__ == "__main__":
    main()
