"""What the compensated job of each repeatable record hardens, under the full equations.

Each export is kept in the folder records.unfinished, so running the script again goes on where it stopped.
--take RUN ships a run of `mielab design` under the name of its folder, without its stored response.
"""

import runpy
import shutil
from pathlib import Path

import mielab
from mielab.fabrication.sidecar import SIDECAR_NAME, Sidecar
from mielab.files.settings import load_settings
from mielab.studies.study import Study

from benchmarks.harness import Cell, ResultFiles, Table, script_parser

HERE = Path(__file__).parent
DESIGNS = HERE.parent / "fabrication/designs"
CLASSIFIERS = ("mnist-wide", "mnist-wide-bare", "mnist-wide-pairs", "mnist-chip", "fashion-wide")
SORTER = "mode-sorter"
LASER = {"laser_power_percent": 40, "scan_speed_um_per_s": 10_000}


def sorter_task() -> mielab.training.Task:
    settings = load_settings(DESIGNS / f"{SORTER}.toml", Study).settings
    return runpy.run_path(str(DESIGNS / settings["task"]))["task"](**settings["arguments"])


def exported(name: str, folder: Path, **options: object) -> Sidecar:
    if not (folder / name / SIDECAR_NAME).exists():
        options |= {"compensate": True, "overwrite": True, **LASER}
        mielab.export_design(DESIGNS / f"{name}.h5", folder / name, "gwl", **options)
    return mielab.load_sidecar(folder / name)


def classifier_row(name: str, sidecar: Sidecar) -> list[Cell]:
    figures, (exposed,) = mielab.load_design(DESIGNS / f"{name}.h5").figures, sidecar.exposed
    hardened, accuracies = exposed.as_printed, (figures.accuracy, figures.control_accuracy)
    losses = [row.loss for row in hardened.tolerances if "power" in row.quantity]
    cells = [f"{one:.4f}" for one in (hardened.accuracy, *accuracies)]
    worst = f"{max(losses):.4f}" if losses else None
    return [name, *cells, hardened.n_max, "yes" if hardened.converged else "no", worst]


def sorter_rows(sidecar: Sidecar) -> list[list[Cell]]:
    hardened = sidecar.exposed[0].printed_scattering
    cases = {"as designed": hardened.design_metrics, "as exposed": hardened.metrics}
    cases |= {f"as exposed, {row.quantity} {row.change}": row.metrics for row in hardened.tolerances}
    return [[case, *(f"{one:.2f}" for one in metrics.values())] for case, metrics in cases.items()]


def take(run: Path, overwrite: bool) -> None:
    """The response takes megabytes, and the first use of the file solves it again."""
    design = mielab.load_design(run)
    design.tmatrix.solve.stored = {}
    mielab.save_design(DESIGNS / f"{run.name}.h5", design, overwrite=overwrite)


def main() -> None:
    parser = script_parser(__doc__, HERE / "results")
    parser.add_argument("--data", default="mnist", help="the images of the designs for MNIST")
    parser.add_argument("--only", metavar="NAME", help="export this record, and write no table")
    parser.add_argument("--take", type=Path, metavar="RUN")
    arguments = parser.parse_args()
    if arguments.take:
        take(arguments.take, arguments.overwrite)
        return
    results = ResultFiles.claim("records", arguments)
    folder, rows = results.path(".unfinished") / ("quick" if arguments.quick else "full"), []
    for name in ["mnist-ka10-3d"] if arguments.quick else CLASSIFIERS:
        if arguments.only in (None, name):
            data = "sample" if arguments.quick else "fashion-mnist" if "fashion" in name else arguments.data
            rows.append(
                classifier_row(name, exported(name, folder, data=data, tolerances=name == "mnist-wide"))
            )
    columns = ("Design", "As exposed", "As designed", "Control", "Order", "Settled", "Loss at 10 % of power")
    note = "Accuracies on the 10,000 test images. The job is compensated GWL, under the process's own focus."
    tables = [Table("Classifiers", columns, rows, note)]
    if arguments.only in (None, SORTER) and not arguments.quick:
        rows, columns = (
            sorter_rows(exported(SORTER, folder, loss=sorter_task())),
            ("Insertion loss (dB)", "Crosstalk (dB)"),
        )
        tables.append(Table("The mode sorter", ("Body", *columns), rows, "Each figure is the worst mode's."))
    if arguments.only:
        print(*(table.markdown() for table in tables if table.rows))
        return
    results.write(tables)
    shutil.rmtree(folder.parent)


if __name__ == "__main__":
    main()
