"""Where a user waits: compiling, whole commands and their threads, beside an earlier release.

--baseline names the folder that holds that release's package, as `git archive RELEASE mielab` gives it.
--avx2 switches the AVX-512 paths of every library off, as most laptops have none.
"""

import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import tomlkit

from harness import ResultFiles, Table, script_parser
from running import UNPINNED

HERE = Path(__file__).resolve().parent
DESIGN = ["design", "--process", "ip-dip-63x", "--ka", "10", "--steps", "60", "--data", "sample"]
CARVED = {"process": "ip-dip-63x", "ka": 28, "dose_jitter": 0.05}
AVX2 = {
    **{"NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR", "OPENBLAS_CORETYPE": "Haswell"},
    **{"ATEN_CPU_CAPABILITY": "avx2", "MKL_ENABLE_INSTRUCTIONS": "AVX2", "ONEDNN_MAX_CPU_ISA": "AVX2"},
    **{"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
}
FIRST_CALLS = """
import json, time, torch, mielab
from mielab.particle import shapes
solve, electric_field, clock = mielab.solve, mielab.electric_field, [time.perf_counter()]
solved = solve((1 + torch.rand(5, 6, dtype=torch.float64)).requires_grad_(), 3.0, 6)
clock.append(time.perf_counter())
solved.blocks.abs().sum().backward()
clock.append(time.perf_counter())
electric_field(shapes.spheroid(2.0, 1.0, 2.0, 8), [(0.1, 0.2, 0.3)], n_max=6)
print(json.dumps([*clock, time.perf_counter()]))
"""
SHARE_OF_PEAK = """
import time, numpy as np, torch, mielab
from mielab.solvers.propagator.plan import make_plan, stiffness
def best_s(work, count):
    clock = [time.perf_counter()]
    for _ in range(count):
        work()
        clock.append(time.perf_counter())
    return np.diff(clock).min()
cells = np.random.default_rng(0).uniform(1, 2.35, (75, 60))
def work():
    blocks = mielab.solve(torch.tensor(cells, requires_grad=True), 15.0, 20).blocks
    blocks.backward(weights)
weights = torch.rand(41, 40, 40, dtype=torch.complex128)
plan = make_plan(tuple(np.linspace(0, 15, 76)), 20, stiffness(cells), 1.0)
rate = plan.operation_count() / best_s(work, 30)
square = np.random.rand(1600, 1600)
print(rate, 2 * 1600**3 / best_s(lambda: square @ square, 8))
"""


class Release:
    """Runs programs with one release of the package, and a compiler's cache of its own that starts empty."""

    def __init__(self, package_folder: Path, scratch: Path, avx2: bool) -> None:
        self.scratch, self.longest_silence_s = scratch, 0.0
        kept = {name: value for name, value in UNPINNED.items() if not name.endswith("_NUM_THREADS")}
        self.environment = kept | (AVX2 if avx2 else {}) | {"PYTHONPATH": str(package_folder)}
        self.environment["NUMBA_CACHE_DIR"] = str(scratch / "compiled")
        scratch.mkdir()

    def run(self, *arguments: str, threads: int = 2, **more: str) -> tuple[float, str]:
        """The seconds that Python takes with these arguments, and its output."""
        counts = {f"{name}_NUM_THREADS": str(threads) for name in ("OMP", "MKL", "OPENBLAS")}
        clock, lines = [time.perf_counter()], []
        with tempfile.TemporaryFile("w+") as output:
            options = {"env": self.environment | counts | more, "cwd": self.scratch, "text": True}
            with subprocess.Popen(
                [sys.executable, *arguments], stdout=output, stderr=subprocess.PIPE, **options
            ) as process:
                for line in process.stderr:
                    clock.append(time.perf_counter())
                    lines.append(line)
            clock.append(time.perf_counter())
            if process.returncode:
                raise SystemExit("".join(lines))
            if arguments[0] == "-m":
                self.longest_silence_s = max(self.longest_silence_s, *(b - a for a, b in pairwise(clock)))
            output.seek(0)
            return clock[-1] - clock[0], output.read()

    def command_s(self, *arguments: str, threads: int = 2) -> float:
        return self.run("-m", "mielab", *arguments, "--out", "out", "--overwrite", threads=threads)[0]

    def accuracy(self, settings: dict, steps: int) -> float:
        (self.scratch / "design.toml").write_text(tomlkit.dumps(settings), encoding="utf-8")
        flags = ("--steps", str(steps), "--data", "sample", "--out", "out", "--overwrite", "--json")
        return json.loads(self.run("-m", "mielab", "design", "design.toml", *flags)[1])["accuracy"]

    def step_s(self, settings: dict, steps: int, threads: int = 2) -> float:
        """The mean, so that the work between rounds of steps counts."""
        output = self.run(str(HERE / "timed_steps.py"), json.dumps(settings), str(steps), threads=threads)[1]
        return statistics.mean(json.loads(output))


@contextmanager
def one_core_taken() -> Iterator[None]:
    other = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        other.kill()
        other.wait()


def waits(release: Release, quick: bool) -> dict[str, float]:
    def best_s(*arguments: str) -> float:
        return min(release.run(*arguments)[0] for _ in range(1 if quick else 3))

    torch_s = best_s("-c", "import torch")
    inspect_s = best_s("-m", "mielab", "inspect", str(HERE.parents[1] / "fabrication/designs/mnist-resin.h5"))
    found = {"`mielab inspect` of a design, over `import torch`": inspect_s / torch_s}
    if quick:
        return found
    found["`import torch` (s)"] = torch_s
    clock = json.loads(release.run("-c", FIRST_CALLS, NUMBA_CACHE_DIR=str(release.scratch / "first"))[1])
    for name, (before, after) in zip(("solve", "gradient", "electric_field"), pairwise(clock), strict=True):
        found[f"Compiling for the first {name}, over `import torch`"] = (after - before) / torch_s
    found["`mielab demo` with a cold cache (s)"] = release.command_s("demo")
    shutil.rmtree(release.scratch / "compiled")
    cold_s = release.command_s(*DESIGN)
    alone_s, both_s = (release.command_s(*DESIGN, threads=threads) for threads in (1, 2))
    with one_core_taken():
        crowded_s = release.command_s(*DESIGN)
    found["Compiling in the design command, over `import torch`"] = (cold_s - both_s) / torch_s
    found["The design command on one thread (s)"] = alone_s
    found["The same on two threads, over that"] = both_s / alone_s
    found["The same with one core taken by another program, over that"] = crowded_s / alone_s
    one_s, two_s = (release.step_s({"process": "ip-dip-63x", "ka": 10}, 60, threads) for threads in (1, 2))
    found |= {"Its step on one thread (ms)": 1e3 * one_s, "Its step on two threads, over that": two_s / one_s}
    found["A step at ka = 28 with forward discs (ms)"] = 1e3 * release.step_s(CARVED, 40)
    found["Its verified accuracy after 300 steps"] = release.accuracy(CARVED, 300)
    first = {"NUMBA_CACHE_DIR": str(release.scratch / "first")}
    (one_rate, one_peak), (rate, peak) = (
        map(float, release.run("-c", SHARE_OF_PEAK, threads=threads, **first)[1].split())
        for threads in (1, 2)
    )
    found["T and its gradient at ka = 15, as a share of the peak"] = rate / peak
    found["The same on one thread"] = one_rate / one_peak
    found["A large matrix product on two threads, over one"] = one_peak / peak
    return found | {"The longest silence of these commands (s)": release.longest_silence_s}


def main() -> None:
    parser = script_parser(__doc__, HERE / "results")
    parser.add_argument("--baseline", type=Path, metavar="DIR", help="the folder of an earlier package")
    parser.add_argument("--avx2", action="store_true", help="use no AVX-512")
    arguments = parser.parse_args()
    if arguments.baseline is not None and not (arguments.baseline / "mielab").is_dir():
        parser.error(f"{arguments.baseline} holds no folder mielab. Name the one that does.")
    results = ResultFiles.claim("waiting" + "_avx2" * arguments.avx2, arguments)
    with tempfile.TemporaryDirectory() as scratch:
        now, before = (
            waits(Release(folder.resolve(), Path(scratch, name), arguments.avx2), arguments.quick)
            if folder
            else {}
            for name, folder in (("now", HERE.parents[1]), ("before", arguments.baseline))
        )
    note = (
        f"The design command is `mielab {' '.join(DESIGN)}`. All has two threads, unless it says otherwise."
    )
    note += f" The baseline is {arguments.baseline.resolve().name}." if arguments.baseline else ""
    rows = [(name, before.get(name), value) for name, value in now.items()]
    title = "Waits" + ", with AVX2 alone" * arguments.avx2
    results.write([Table(title, ("What", "Baseline", "Now"), rows, note)])


if __name__ == "__main__":
    main()
