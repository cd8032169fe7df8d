"""The 3D solver beside the same equations under plain autograd, ADDA, torchgdm and the machine's peak.

    python simulations/benchmarks/peers/make_environment.py .venv-peers
    python simulations/benchmarks/solver_3d.py --peers .venv-peers

Without --peers, ADDA and torchgdm are left out. With it, treams must be installed for the exact results.
--baseline names the folder that holds an earlier release's package, as `git archive RELEASE mielab` gives it.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from voxel_cases import PITCH_KR, RESIN, SYMMETRIES, adjoint, random_body, with_gradient

import mielab
from mielab.particle import solids
from mielab.products import product
from mielab.progress import notice
from mielab.solvers.reference.exact_spheres import exact_spheres_on_axis
from mielab.studies.cores import usable_cores
from mielab.threads import one_thread
from mielab.tmatrix.comparison import relative_error

from harness import ResultFiles, Table, measure_time, peak_memory_mb, script_parser
from plain_voxels import plain_tmatrix
from running import UNPINNED, run_peer


class Operations(TorchDispatchMode):
    """Counts the real multiplications and additions of the matrix products, and of nothing else."""

    total = 0.0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result, name = function(*arguments, **options or {}), function.__name__.partition(".")[0]
        if name in ("mm", "bmm", "addmm", "addmm_", "_linear_pointwise"):
            left = arguments[name.startswith("add")]
            self.total += (8 if result.is_complex() else 2) * result.numel() * left.shape[-1]
        return result


def in_own_process(*job):
    command = [sys.executable, __file__, "--job", json.dumps(job)]
    return json.loads(subprocess.run(command, env=UNPINNED, stdout=subprocess.PIPE, check=True).stdout)


def peak_job(size, threads):
    torch.set_num_threads(threads)
    tensor = torch.rand(size, size)
    ways = {"MKL": torch.matmul, "oneDNN": product}
    return {
        name: 2e-9 * size**3 / measure_time(lambda way=way: way(tensor, tensor), repeats=8).best_s
        for name, way in ways.items()
    }


def size_job(ka, n_max, symmetry):
    body, solve = random_body(ka, symmetry), adjoint(n_max, ka, symmetry=symmetry)
    timing = measure_time(lambda: with_gradient(solve, body), repeats=3, budget_s=1, warm_up=ka < 14)
    return timing.best_s, peak_memory_mb()


def against_autograd(ka, n_max, peaks):
    body, rows = random_body(ka), []
    reference = with_gradient(adjoint(n_max, ka), body)
    solvers = [
        ("adjoint", "factorised", adjoint(n_max, ka, "factorised")),
        ("adjoint", "blended", adjoint(n_max, ka)),
    ]
    for threads, peak in peaks.items():
        torch.set_num_threads(threads)
        for name, rule, solve in [
            *solvers,
            ("plain autograd", "blended", lambda eps: plain_tmatrix(eps, PITCH_KR, n_max, ka)),
        ]:
            # The count sees only the calling thread.
            with one_thread(), Operations() as counted:
                found = with_gradient(solve, body)
            seconds = measure_time(
                lambda solve=solve: with_gradient(solve, body), warm_up=False, budget_s=3
            ).best_s
            pairs = zip(found, reference, strict=True)
            changes = [float((a - b).norm() / b.norm()) if name != "adjoint" else None for a, b in pairs]
            rows.append(
                (
                    name,
                    rule,
                    threads,
                    seconds,
                    counted.total / 1e9,
                    counted.total / 1e9 / seconds / peak,
                    *changes,
                )
            )
    columns = ("Solver", "Rule", "Threads", "Time (s)", "Operations (1e9)", "Share of peak")
    return Table(
        f"T and its gradient at ka = {ka}, order {n_max}, no symmetry",
        (*columns, "Difference in T", "Difference in the gradient"),
        rows,
        f"A random body of resin and air, in single precision. With the same steps, orders and rule, "
        f"plain autograd takes {rows[-1][3] / rows[-2][3]:.1f} times as long on all cores. Operations are "
        "those of the matrix products alone, and the peak is that of as many threads.",
    )


def against_baseline(baseline, cases):
    rows, script = [], Path(__file__).with_name("voxel_cases.py")
    for ka, n_max, rule, refinement in cases:
        finer = adjoint(math.ceil(1.25 * n_max), ka, kept_order=n_max, rule="factorised", refinement=1.5)
        reference, seconds, errors = with_gradient(finer, random_body(ka)), {}, {}
        # In turns, since the machine's speed drifts.
        for package, fineness in 2 * [(baseline, 1), (script.parents[2], refinement)]:
            with tempfile.TemporaryDirectory() as folder:
                command = [sys.executable, script, *map(str, (ka, n_max, fineness, rule)), Path(folder, "t")]
                subprocess.run(command, env=UNPINNED | {"PYTHONPATH": str(package.resolve())}, check=True)
                *found, time_s = torch.load(command[-1])
            seconds[package] = min(time_s, seconds.get(package, time_s))
            errors[package] = [
                float((a - b).norm() / b.norm()) for a, b in zip(found, reference, strict=True)
            ]
        before, now = baseline, script.parents[2]
        both = [error for pair in zip(errors[before], errors[now], strict=True) for error in pair]
        times = (seconds[before], seconds[now], seconds[before] / seconds[now])
        rows.append((ka, n_max, rule, refinement, *times, *both))
    errors = [f"Error of {what}, {when}" for what in ("T", "the gradient") for when in ("baseline", "now")]
    note = (
        f"The baseline is {baseline.resolve().name}, at the default refinement of 1. Both have all cores, "
        "and the random body. Errors are relative to a solve with a quarter more orders, finer steps and the "
        "factorised rule."
    )
    columns = ("ka", "Order", "Rule", "Refinement now", "Baseline (s)", "Now (s)", "Times as fast", *errors)
    return Table("T and its gradient, beside an earlier release", columns, rows, note)


def against_size(sizes, symmetries):
    rows = []
    for ka in sizes:
        n_max = math.ceil(1.32 * ka + 2)
        found = [value for symmetry in symmetries for value in in_own_process("size", ka, n_max, symmetry)]
        rows.append((ka, n_max, *found))
    columns = [f"{what}, {symmetry}" for symmetry in symmetries for what in ("Time (s)", "Memory (MB)")]
    note = (
        "T and its gradient under the blended rule, in single precision, at about the order of a resin "
        "design. Each has a process of its own, whose peak memory includes Python and torch."
    )
    return Table("Against size and symmetry", ("ka", "Order", *columns), rows, note)


def against_peers(environment, ka, budget_s):
    radius, centre, n_max = ka / 2.2, ka * 1.2 / 2.2, ka + 5
    shared = {"permittivity": RESIN, "dipoles_per_wavelength": 10, "cores": usable_cores()}
    case = shared | {"radius_kr": radius, "centre_kr": centre, "n_max": n_max, "fold": 4}
    cubes = [shared | {"edge_kr": 3.0, "n_max": 7, "fold": 4, "dipoles_per_wavelength": n} for n in (20, 40)]
    *adda_cubes, adda = run_peer(environment, "adda_tmatrix.py", [*cubes, case], budget_s)
    (gdm,) = run_peer(environment, "torchgdm_gradient.py", [case], budget_s)
    exact, nudged = (
        exact_spheres_on_axis([RESIN + k] * 2, [radius] * 2, [centre, -centre], n_max) for k in (0, 1e-6)
    )
    extinction = mielab.cross_sections(exact).extinction.item()
    wanted = np.array([extinction, (mielab.cross_sections(nudged).extinction.item() - extinction) / 1e-6])
    drawing = solids.spheres([radius] * 2, [(0, 0, centre), (0, 0, -centre)], 6 * ka)
    share = torch.from_numpy(sum(drawing.shares))

    def solved(permittivity, order):
        means = {"eps": 1 + share * (permittivity - 1), "inverse_eps": 1 + share * (1 / permittivity - 1)}
        return mielab.solve_voxels(pitch_kr=drawing.pitch, n_max=order, symmetry="none", **means)

    def extinction_and_gradient(order):
        permittivity = torch.tensor(RESIN, requires_grad=True)
        found = mielab.cross_sections(solved(permittivity, order)).extinction
        found.backward()
        return np.array([found.item(), permittivity.grad.item()])

    adda_error = relative_error(mielab.TMatrix.from_dense(adda["tmatrix"]), exact)
    matrices = [("ADDA", float(adda["seconds"]), adda_error)]
    gdm_errors = abs(np.array([gdm["extinction"], gdm["gradient"]]) / wanted - 1)
    gradients = [("torchgdm", float(gdm["seconds"]), *gdm_errors)]
    for order in (n_max, n_max + 3, n_max + 6):
        seconds = measure_time(lambda n=order: solved(RESIN, n), budget_s=1).best_s
        error = relative_error(solved(RESIN, order).to(torch.complex128), exact)
        matrices.append((f"mielab, order {order}", seconds, error))
        seconds = measure_time(lambda n=order: extinction_and_gradient(n), budget_s=1, warm_up=False).best_s
        gradients.append(
            (f"mielab, order {order}", seconds, *abs(extinction_and_gradient(order) / wanted - 1))
        )
    method = (
        f"Two spheres of permittivity {RESIN} within ka = {ka}, with no symmetry declared to mielab. "
        "Errors are relative to the addition theorem. The peer has all cores, and ten dipoles per "
        "wavelength. "
    )
    gdm_note = (
        "torchgdm solves one plane wave and differentiates by one permittivity; mielab all waves and voxels."
    )
    errors = ("Error of the extinction", "Error of its gradient")
    return [
        Table(
            "T, beside ADDA",
            ("Solver", "Time (s)", "Error of T"),
            matrices,
            method + "ADDA ran through addatmatrix, with symmetries that spare it seven eighths of its runs.",
        ),
        Table("A gradient, beside torchgdm", ("Solver", "Time (s)", *errors), gradients, method + gdm_note),
        cube_table(*(mielab.TMatrix.from_dense(one["tmatrix"]) for one in adda_cubes)),
    ]


def cube_table(coarse, fine):
    ours = mielab.solve_voxels(np.full((1, 1, 1), RESIN), 3.0, estimate_error=True)
    rows = [
        (name, float(mielab.averaged_cross_sections(tmatrix).extinction), error)
        for name, tmatrix, error in (
            ("ADDA", fine, relative_error(coarse, fine)),
            ("mielab", ours, ours.estimated_error),
        )
    ]
    note = (
        f"The two T-matrices differ by {relative_error(ours, fine):.2g}. The cube has the edge 3 / k and "
        f"the permittivity {RESIN}. ADDA's estimate is its change from 20 to 40 dipoles per wavelength, and "
        "mielab's is its own."
    )
    return Table(
        "A cube, beside ADDA", ("Solver", "Mean extinction, times k²", "Estimated error of T"), rows, note
    )


def main():
    parser = script_parser(__doc__, Path(__file__).parent / "results")
    parser.add_argument("--peers", type=Path, metavar="DIR", help="the peers' environment")
    parser.add_argument("--peer-seconds", type=float, default=3600, help="time for each peer")
    parser.add_argument("--baseline", type=Path, metavar="DIR", help="the folder of an earlier package")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        name, *values = json.loads(arguments.job)
        print(json.dumps({"peak": peak_job, "size": size_job}[name](*values)))
        return
    if arguments.peers and not (arguments.peers / "bin" / "python").exists():
        parser.error(f"{arguments.peers} is not an environment. Make it with peers/make_environment.py.")
    if arguments.baseline and not (arguments.baseline / "mielab").is_dir():
        parser.error(f"{arguments.baseline} holds no folder mielab. Name the one that does.")
    results, quick = ResultFiles.claim("solver_3d", arguments), arguments.quick
    counts = [torch.get_num_threads()] if quick else sorted({1, usable_cores()})
    rates = {threads: {"MKL": 0.0, "oneDNN": 0.0} for threads in counts}

    def measure_peaks():
        # Again and again, since virtual cores are at times the two halves of one.
        for threads, best in rates.items():
            for name, rate in peak_job(200 if quick else 2000, threads).items():
                best[name] = max(best[name], rate)

    notice("Measuring the solver against size")
    measure_peaks()
    sizes = against_size([2], ["none"]) if quick else against_size([4, 7, 10, 13, 16, 20], list(SYMMETRIES))
    measure_peaks()
    peers = []
    if arguments.baseline:
        notice("Measuring the solver beside the baseline")
        ways = (("blended", 1), ("blended", 0.95), ("factorised", 1))
        cases = [(*size, *way) for size in ((10, 16), (16, 24)) for way in ways]
        peers.append(against_baseline(arguments.baseline, [(2, 4, "blended", 1)] if quick else cases))
    if arguments.peers:
        notice("Running ADDA and torchgdm, which takes minutes")
        peers += against_peers(arguments.peers, 10, arguments.peer_seconds)
    notice("Measuring the solver beside plain autograd")
    measure_peaks()
    peaks = {threads: max(rate.values()) for threads, rate in rates.items()}
    note = "Large square products in single precision, in 1e9 operations a second. The better is the peak."
    rows = [(threads, *rate.values()) for threads, rate in rates.items()]
    peak = Table("The machine's peak", ("Threads", "MKL", "oneDNN"), rows, note)
    results.write([peak, against_autograd(*((2, 4) if quick else (10, 16)), peaks), sizes, *peers])


if __name__ == "__main__":
    main()
