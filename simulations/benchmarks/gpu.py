"""Every path that runs on a GPU: checked against the CPU, and then timed. It needs only the shipped sample.

    python simulations/benchmarks/gpu.py --device cuda --overwrite

--stand-in takes the tests' stand-in device instead, and counts the operations and transfers of a step.
The exit status is 1 if any result differs from the CPU's by more than its limit.
"""

import sys
import tempfile
import time
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from solver_3d import Operations
from volume import CONTRAST, PITCH_KR, foam
from voxel_cases import adjoint, random_body, with_gradient

import mielab
from mielab.devices import resolve_device
from mielab.errors import InputError
from mielab.progress import notice
from mielab.waves.modes import mode_count

from harness import ResultFiles, Table, measure_time, script_parser

REPOSITORY = Path(__file__).resolve().parents[2]
STEPS_IN_A_ROUND = 10
PRINTABLE = {"preset": "printable-3d"}
WIDE = {"preset": "wide"}
SMALL = {"training": {"steps": 10, "batch_size": 50}}


class EnoughError(Exception):
    """Ends a training that is only watched."""


def voxels(device, loss=0.0, precision=torch.float32):
    body = random_body(3).to(precision)
    body = 1 + (body - 1) * complex(1, loss) if loss else body
    return with_gradient(adjoint(6, 3, "factorised"), body.to(device))


def axial(device):
    cells = torch.from_numpy(np.random.default_rng(0).uniform(1, 2.35, (6, 8)))
    return with_gradient(lambda eps: mielab.solve(eps, 2.0, 4).blocks, cells.to(device))


def beams_through_foam(cubes, count, device, substrate=None):
    """What the foam scatters of beams that mix all the orders which meet it, as a function of its eps."""
    eps = torch.tensor(1 + CONTRAST * foam(cubes), dtype=torch.float32, device=device)
    order, generator = max(int(cubes * PITCH_KR / 2), 2), torch.Generator().manual_seed(0)
    beams = torch.randn(mode_count(order), count, dtype=torch.complex64, generator=generator).to(device)
    return eps, lambda eps: mielab.solve_volume(
        eps, PITCH_KR, substrate, 0.01, cube_kr=PITCH_KR, n_max=order
    )(beams)


def volume(device):
    eps, solve = beams_through_foam(4, 2, device, mielab.Substrate(1.444, 2 * PITCH_KR))
    return with_gradient(solve, eps)


def trained(train, settings, device):
    """The losses on the way, and the verified figures."""
    losses, settings = [], settings | SMALL
    with tempfile.TemporaryDirectory() as folder:
        path = train(
            settings, data="sample", out=folder, device=device, callback=lambda at: losses.append(at.loss)
        ).design_path
        figures = mielab.load_design(path).figures
    return losses, [figures.accuracy], [figures.detected_share]


def lab_fits(device):
    design = REPOSITORY / "fabrication/designs/mnist-ka10-3d.h5"
    found = mielab.calibrate(design, "simulated", samples=100, device=device)
    tuned = mielab.tune(design, data="sample", calibration=found, samples=40, controls=False, device=device)
    return found.response_rad, np.exp(1j * tuned.design.optics.mask_rad)


# Each with the largest relative difference that rounding explains. A fit or a training magnifies that.
CHECKS = {
    "3D solver: T and gradient": (voxels, 5e-3),
    "The same with loss": (partial(voxels, loss=0.2), 5e-3),
    "The same in double precision": (partial(voxels, precision=torch.float64), 1e-8),
    "Axial solver: T and gradient": (axial, 1e-7),
    "Volume solver on glass: light and gradient": (volume, 1e-3),
    "Operator training": (partial(trained, mielab.train_operator, {"n_max": 3}), 0.02),
    "3D design": (partial(trained, mielab.design_particle, PRINTABLE | {"ka": 4.6, "n_max": 4}), 0.02),
    "Wide design, by the one-way model": (partial(trained, mielab.design_particle, WIDE | {"ka": 6.5}), 0.02),
    "Calibration and tuning: the SLM's response, and the mask": (lab_fits, 0.1),
}


def difference(here, there):
    pairs = ([torch.as_tensor(one).cpu() for one in pair] for pair in zip(here, there, strict=True))
    return float(np.max([float((second - first).norm() / first.norm()) for first, second in pairs]))


def checked(device, names):
    rows = []
    for name in names:
        notice(f"Checking: {name}.")
        work, limit = CHECKS[name]
        found = difference(work("cpu"), work(device))
        rows.append((name, found, limit, "yes" if found <= limit else "NO"))
    note = "The largest relative difference among a job's results, such as a training's loss and accuracy."
    return Table("Against the CPU", ("Job", "Difference", "Limit", "Agrees"), rows, note)


def per_step(settings, device, read, rounds=2):
    """The growth of `read()` in one step of the last of some early rounds, with the work between rounds."""
    readings = []

    def watch(progress):
        readings.append(np.array(read(), float))
        if len(readings) == rounds:
            raise EnoughError

    with tempfile.TemporaryDirectory() as folder, suppress(EnoughError):
        mielab.design_particle(settings, data="sample", out=folder, device=device, callback=watch)
    return (readings[-1] - readings[-2]) / STEPS_IN_A_ROUND


def counted(stand_in, quick):
    cases = {"`printable-3d`, ka = 4.6": PRINTABLE | {"ka": 4.6}}
    if not quick:
        cases |= {f"`printable-3d`, ka = {ka}": PRINTABLE | {"ka": ka} for ka in (10, 20)} | {"`wide`": WIDE}
    rows = []
    for name, settings in cases.items():
        notice(f"Counting: {name}.")
        counts = per_step(settings, stand_in.device, lambda: (stand_in.operations, stand_in.transfers))
        rows.append((name, *counts.tolist()))
    note = "The mean of the steps 11 to 20. An operation is one call of torch that computes or allocates."
    return Table("One step of a design", ("Preset", "Operations", "Transfers"), rows, note)


def timed(device, quick):
    """Seconds on the device, and for the smaller jobs on the CPU."""

    def clock():
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    def seconds(work):
        return measure_time(lambda: (work(), clock()), repeats=3).best_s

    square = torch.rand(2 * [200 if quick else 8000], device=device)
    peak, rows = 2 * len(square) ** 3 / seconds(lambda: square @ square), []
    for ka, order in [(2, 4)] if quick else [(10, 16), (20, 29), (32, 44)]:
        notice(f"Timing T and its gradient at ka = {ka}.")
        body, solve = random_body(ka), adjoint(order, ka)
        there = partial(with_gradient, solve, body.to(device))
        with Operations() as operations, torch.autograd.set_multithreading_enabled(False):
            there()
        time_s, cpu_s = seconds(there), seconds(partial(with_gradient, solve, body)) if ka <= 20 else None
        rows.append((f"T and its gradient at ka = {ka}", time_s, cpu_s, operations.total / time_s / peak))
    for ka in [4.6] if quick else [10, 20]:
        notice(f"Timing a design step at ka = {ka}.")
        time_s, cpu_s = (float(per_step(PRINTABLE | {"ka": ka}, one, clock)) for one in (device, "cpu"))
        rows.append((f"A step of `printable-3d` at ka = {ka}", time_s, cpu_s, None))
    cubes, count = (4, 2) if quick else (60, 100)
    eps, solve = beams_through_foam(cubes, count, device)
    rows.append((f"{count} beams through a foam of {cubes}³ cubes", seconds(lambda: solve(eps)), None, None))
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    note = (
        f"The peak is that of a large product in single precision, without TF32: {peak / 1e12:.3g} TFLOP/s."
    )
    return Table(f"Times on {card}", ("Job", "Time (s)", "On the CPU (s)", "Share of peak"), rows, note)


def main():
    parser = script_parser(__doc__, Path(__file__).parent / "results")
    parser.add_argument("--device", default="cuda", metavar="NAME", help="by default cuda")
    parser.add_argument("--stand-in", action="store_true", help="use the tests' stand-in device")
    arguments = parser.parse_args()
    results, quick = ResultFiles.claim("gpu", arguments), arguments.quick
    names = list(CHECKS)[: 5 if quick else None]
    # Jobs this small do not converge, and say so.
    warnings.simplefilter("ignore", mielab.MielabWarning)
    if arguments.stand_in:
        sys.path.append(str(REPOSITORY / "tests/devices"))
        from stand_in_device import plugged_in

        with plugged_in() as stand_in:
            tables = [checked(stand_in.device, names), counted(stand_in, quick)]
        tables[0] = replace(tables[0], title="The stand-in device against the CPU. No GPU took part")
    else:
        try:
            device = resolve_device(arguments.device)
        except InputError as error:
            parser.error(f"{error} With no GPU, give --stand-in.")
        tables = [checked(device, names), timed(device, quick)]
    results.write(tables)
    if any(row[-1] == "NO" for row in tables[0].rows):
        raise SystemExit("Some results differ from the CPU's. Do not use this device.")


if __name__ == "__main__":
    main()
