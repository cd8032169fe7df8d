"""What every benchmark and study script shares: its flags, the clock, peak memory and the result files.

A script's outline::

    parser = script_parser(__doc__, Path(__file__).parent / "results")
    arguments = parser.parse_args()
    results = ResultFiles.claim("export", arguments)      # refuses an earlier result before the work
    timing = measure_time(lambda: work())
    results.write([Table("Export", ("Case", "Time (s)"), [("sphere", timing.best_s)])])
"""

import argparse
import json
import math
import platform
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path

from mielab.errors import InputError
from mielab.files.safe import atomic_path, refuse_existing
from mielab.studies.cores import usable_cores

FORMAT_VERSION = 1
Cell = str | int | float | None


@dataclass(frozen=True)
class Timing:
    """Wall-clock seconds per call, and the processor seconds of all threads in the best call."""

    best_s: float
    median_s: float
    processor_s: float
    repeats: int


def measure_time(
    work: Callable[[], object], *, repeats: int = 5, budget_s: float = 5.0, warm_up: bool = True
) -> Timing:
    """Time `work` up to `repeats` times, stopping early once `budget_s` is spent. It runs at least once."""
    if warm_up:
        work()
    calls: list[tuple[float, float]] = []
    while not calls or (len(calls) < repeats and sum(wall for wall, _ in calls) < budget_s):
        wall, processor = time.perf_counter(), time.process_time()
        work()
        calls.append((time.perf_counter() - wall, time.process_time() - processor))
    best_s, processor_s = min(calls)
    return Timing(best_s, statistics.median(wall for wall, _ in calls), processor_s, len(calls))


def peak_memory_mb() -> float:
    """The most memory that this process has held, imports included. Give each case a process of its own."""
    if sys.platform == "linux":
        # getrusage would report the parent's peak, which a child process inherits.
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def hardware_line() -> str:
    """Processor, cores, system and library versions, with nothing that identifies the machine."""
    processor = platform.processor() or platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        names = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].split(":", 1)[1].strip() if names else processor
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "torch", "numba"))
    return (
        f"{processor}, {usable_cores()} cores, {platform.system()}, "
        f"Python {platform.python_version()}, {libraries}"
    )


@dataclass(frozen=True)
class Table:
    """One table of results. `note` says how they were measured. None stands for "not measured"."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""

    def __post_init__(self) -> None:
        for row in self.rows:
            if len(row) != len(self.columns):
                raise ValueError(f"Table {self.title!r} has {len(self.columns)} columns, but the row {row}.")

    def markdown(self) -> str:
        """The table under its title, with numbers to three significant digits."""
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        body = "\n".join("| " + " | ".join(_cell_text(cell) for cell in line) + " |" for line in lines)
        return "\n\n".join(part for part in (f"## {self.title}", body, self.note) if part) + "\n"


def _cell_text(cell: Cell) -> str:
    if cell is None:
        return "-"
    if not isinstance(cell, float):
        return str(cell).replace("|", "\\|")
    if 1000 <= abs(cell) < 1e6:
        return f"{cell:.0f}"
    return f"{cell:.1e}" if 0 < abs(cell) < 1e-3 else f"{cell:.3g}"


def script_parser(description: str | None, default_out: Path) -> argparse.ArgumentParser:
    """The flags --quick, --out and --overwrite. A script may add its own."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small size, only to show that it runs")
    parser.add_argument("--out", type=Path, default=default_out, metavar="DIR", help="folder for the results")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    return parser


@dataclass(frozen=True)
class ResultFiles:
    """NAME.json with every digit and NAME.md for reading, in one folder."""

    name: str
    folder: Path
    quick: bool
    overwrite: bool

    @classmethod
    def claim(cls, name: str, arguments: argparse.Namespace, also: Sequence[str] = ()) -> "ResultFiles":
        """Exit with status 2 if a result is in the way. `also` lists further suffixes, such as ".png"."""
        files = cls(name, arguments.out, arguments.quick, arguments.overwrite)
        try:
            refuse_existing([files.path(suffix) for suffix in (".json", ".md", *also)], files.overwrite)
        except InputError as error:
            print(error, file=sys.stderr)
            raise SystemExit(2) from None
        return files

    def path(self, suffix: str) -> Path:
        """Where the result with this suffix goes."""
        return self.folder / f"{self.name}{suffix}"

    def write(self, tables: Sequence[Table]) -> None:
        """Write both files and print the tables."""
        hardware = hardware_line()
        record = {
            "format_version": FORMAT_VERSION,
            "name": self.name,
            "quick": self.quick,
            "hardware": hardware,
            "tables": [
                asdict(table) | {"rows": [[_json_cell(cell) for cell in row] for row in table.rows]}
                for table in tables
            ],
        }
        warning = " A quick run: its numbers mean little." if self.quick else ""
        text = "\n".join([f"# {self.name}\n\n{hardware}.{warning}\n", *(t.markdown() for t in tables)])
        self.folder.mkdir(parents=True, exist_ok=True)
        for suffix, content in ((".json", json.dumps(record, indent=1) + "\n"), (".md", text)):
            with atomic_path(self.path(suffix), overwrite=self.overwrite) as temporary:
                temporary.write_text(content, encoding="utf-8")
        print(text)


def _json_cell(cell: object) -> object:
    """JSON has neither NumPy's scalars nor NaN."""
    value = cell.item() if hasattr(cell, "item") else cell
    return None if isinstance(value, float) and not math.isfinite(value) else value
