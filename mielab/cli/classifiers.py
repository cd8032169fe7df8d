"""The commands that train a classifier or test one: demo, train, design, evaluate and sweep."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from mielab import workflows
from mielab.cli.check import MeshUnit
from mielab.cli.common import (
    Data,
    Device,
    Images,
    Json,
    Out,
    Overwrite,
    Resume,
    Scheduler,
    emit,
    format_columns,
)
from mielab.cli.solve import length_nm, lengths_nm, wavelength_list_nm
from mielab.errors import InputError, MielabError

Ka = Annotated[float | None, typer.Option(metavar="X", help="The radius times the wavenumber.")]
Steps = Annotated[int | None, typer.Option(metavar="N", help="The number of batches.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Seeds the start and the batches.")]
Seeds = Annotated[
    int | None,
    typer.Option(metavar="N", help="Train N seeds, from --seed up, and keep the best on validation."),
]
Readout = Annotated[
    str | None, typer.Option(metavar="NAME", help="discs; or, with a camera, regions or weights.")
]


def demo(
    out: Out,
    ka: Ka = None,
    steps: Steps = None,
    data: Data = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Design, verify, export and measure a small particle."""
    result = workflows.run_demo(**_arguments(locals()))
    verified = "verified" if result.converged else "NOT converged"
    rows = {
        f"{verified} at order {result.n_max}": result.accuracy,
        "as printed": result.as_printed_accuracy,
        f"measured on the simulated bench ({result.measured_samples:,} images)": result.measured_accuracy,
        "control: a plain sphere with the same training": result.control_accuracy,
    }
    lines = [
        f"Accuracy on {result.samples:,} test images of {result.data_name}:",
        *(f"  {accuracy:.3f}  {label}" for label, accuracy in rows.items()),
        *result.cautions,
        f"Report:       {result.report_path}",
        f"Design:       {result.design_path}",
        f"Printer file: {result.stl_path}",
    ]
    emit(result, "\n".join(lines), as_json)


def train(
    out: Out,
    config: Annotated[
        Path | None, typer.Argument(metavar="CONFIG", help="A TOML file. Without one: the paper's case.")
    ] = None,
    n_max: Annotated[int | None, typer.Option(metavar="N", help="The highest multipole order.")] = None,
    layout: Annotated[
        str | None, typer.Option(metavar="NAME", help="spiral, grid, ring, rim or wide-rim.")
    ] = None,
    preset: Annotated[str | None, typer.Option(metavar="NAME", help="The schedule: fast or paper.")] = None,
    steps: Steps = None,
    seed: Seed = None,
    seeds: Seeds = None,
    readout: Readout = None,
    data: Data = None,
    device: Device = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train a constrained T-matrix as a classifier."""
    result = workflows.train_operator(**_arguments(locals()))
    lines = _figure_lines(result)
    if result.parameters is not None:
        lines.append(
            f"Order {result.n_max}: {result.parameters.paper:,} parameters as the paper counts them, "
            f"{result.parameters.real:,} independent real numbers."
        )
    emit(result, "\n".join([*lines, *_training_lines(result)]), as_json)


def design(
    out: Out,
    config: Annotated[Path | None, typer.Argument(metavar="CONFIG", help="A TOML file.")] = None,
    preset: Annotated[
        str | None, typer.Option(metavar="NAME", help="The named defaults. For a print: wide.")
    ] = None,
    ka: Ka = None,
    diameter: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="Instead of --ka: such as 10um.")
    ] = None,
    wavelength: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help="In vacuum, such as 633nm. Default: the process's, or 1550nm."),
    ] = None,
    wavelengths: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Several, such as 1550nm,1310nm; or a band, 1500nm:1600nm:5."),
    ] = None,
    n_max: Annotated[
        int | None, typer.Option(metavar="N", help="The order of training. By default it suits the size.")
    ] = None,
    process: Annotated[
        str | None, typer.Option(metavar="NAME", help="Design for a printer: a process's name or file.")
    ] = None,
    recipe: Annotated[str | None, typer.Option(metavar="NAME", help="robust or paper.")] = None,
    steps: Steps = None,
    seed: Seed = None,
    seeds: Seeds = None,
    readout: Readout = None,
    symmetry: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="axial; or in 3D none, mirror, 4-fold, 4-fold-mirror, ..."),
    ] = None,
    spokes: Annotated[
        int | None, typer.Option(metavar="N", help="Prop up an axial resin design's rings with spokes.")
    ] = None,
    solver: Annotated[
        str | None, typer.Option(metavar="NAME", help="tmatrix; or volume, for a wide body in 3D.")
    ] = None,
    envelope: Annotated[
        str | None, typer.Option(metavar="NAME", help="What a 3D body may fill: sphere, cylinder or box.")
    ] = None,
    marked_aperture: Annotated[
        float | None, typer.Option(metavar="NA", help="As it is marked on the objective.")
    ] = None,
    scheduler: Scheduler = None,
    data: Data = None,
    device: Device = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Design a particle through the solver, and verify it at higher orders."""
    if wavelength is not None and wavelengths is not None:
        raise InputError("--wavelength and --wavelengths both name the light. Keep one of them.")
    result = workflows.design_particle(
        **_arguments(locals(), "diameter", "wavelength", "wavelengths"),
        diameter_um=None if diameter is None else length_nm(diameter, "--diameter", None) / 1e3,
        wavelength_nm=_wavelengths_nm(wavelength, wavelengths),
    )
    subject = "The particle" if result.envelope == "sphere" else f"The sphere around the {result.envelope}"
    lines = [
        *_verified_lines(result),
        f"{subject} is {result.diameter_um:.3g} um wide (ka = {result.ka:.3g}).",
        *_training_lines(result),
    ]
    emit(result, "\n".join(lines), as_json)


def evaluate(
    design: Annotated[Path, typer.Argument(metavar="DESIGN", help="A design file.")],
    n_max: Annotated[
        int | None, typer.Option(metavar="N", help="Solve at this order alone, instead of verifying.")
    ] = None,
    bandwidth: Annotated[bool, typer.Option("--bandwidth", help="Also vary the wavelength.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save a copy of the design with these results.")
    ] = None,
    substrate: Annotated[
        str | None,
        typer.Option(metavar="INDEX", help="Stand it on a substrate of this refractive index, or on none."),
    ] = None,
    as_measured: Annotated[
        Path | None, typer.Option(metavar="SCAN", help="Solve this mesh or TIFF stack of the print instead.")
    ] = None,
    pitch: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="Of a stack that states none, such as 80,80,200nm.")
    ] = None,
    mesh_unit: MeshUnit = None,
    picture: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Draw where the scan differs from the design.")
    ] = None,
    images: Images = "test",
    scheduler: Scheduler = None,
    data: Data = None,
    device: Device = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Solve a design again and classify the test images."""
    pitch_nm = None if pitch is None else lengths_nm(pitch.split(","), "--pitch", "")
    result = workflows.evaluate_design(**_arguments(locals(), "pitch"))
    lines = _verified_lines(result) + (_scan_lines(result.scan) if result.scan else [])
    if result.reach_checks:
        reaches = ", ".join(f"{check.accuracy:.4f} at {check.reach:.2f}" for check in result.reach_checks)
        lines.append(f"By the reach of the substrate's integral: {reaches}.")
    if result.designed_accuracy is not None:
        control = result.designed_control_accuracy
        lines.append(
            f"As it was designed it gives {result.designed_accuracy:.4f} on the same images"
            + ("" if control is None else f", and its plain-sphere control {control:.4f}")
            + f". This {'print' if result.scan else 'substrate'} changes it by "
            f"{result.accuracy - result.designed_accuracy:+.4f}."
        )
    if result.spectrum:
        width = "more than 30" if result.bandwidth is None else f"{100 * result.bandwidth:.2g}"
        lines.append(f"The accuracy stays above half way to chance over {width} % of the wavelength.")
    emit(result, "\n".join(lines), as_json)


def sweep(
    out: Out,
    study: Annotated[
        Path | None,
        typer.Argument(
            metavar="STUDY", help="A TOML file of settings, grids and seeds. --resume can do without."
        ),
    ] = None,
    data: Data = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes. One for each core if left out.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    reuse: Annotated[
        list[Path] | None,
        typer.Option(metavar="DIR", help="Copy equal points from another sweep. Repeatable."),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Shrink every point, only to try the study.")
    ] = False,
    device: Device = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Run a grid of settings and seeds, and draw its figure."""
    result = workflows.run_sweep(**_arguments(locals(), "reuse"), reuse=reuse or ())
    summary, images = result.summary, result.data_name and f" on {result.data_name}"
    lines = [
        *([format_columns({name: [row[name] for row in summary] for name in summary[0]})] if summary else []),
        f"{result.points - result.failed} of {result.points} points finished{images}.",
        *result.cautions,
        *(["This was a quick run: its numbers mean little."] if quick else []),
        f"Wrote {result.table_path}, {result.figure_path} and {result.report_path}.",
    ]
    emit(result, "\n".join(lines), as_json)
    if result.failed:
        raise MielabError(
            f"{result.failed} of {result.points} points failed. {result.table_path} says why, "
            "and --resume tries them again."
        )


def _arguments(flags: dict[str, Any], *converted: str) -> dict[str, Any]:
    """Of a command's `locals()`, the flags that its workflow takes unchanged and under the same name."""
    return {name: value for name, value in flags.items() if name not in ("as_json", *converted)}


def _wavelengths_nm(one: str | None, several: str | None) -> float | list[float] | None:
    if several is not None:
        return wavelength_list_nm(several)
    return None if one is None else length_nm(one, "--wavelength", "nm")


def _figure_lines(result: Any, label: str = "Accuracy") -> list[str]:
    """The accuracy with its interval, the controls, the detected power and the photons needed."""
    low, high = result.interval
    lines = [
        f"{label} {result.accuracy:.4f} (95 % interval {low:.4f} to {high:.4f}) "
        f"on {result.samples:,} {getattr(result, 'images', 'test')} images of {result.data_name}."
    ]
    lines += result.cautions
    if result.control_accuracy is not None:
        lines.append(f"A plain sphere with the same training reaches {result.control_accuracy:.4f}.")
    if getattr(result, "validation_accuracy", None) is not None:
        control = result.control_validation_accuracy
        lines.append(
            f"On the validation images, by which to choose, it gives {result.validation_accuracy:.4f}"
            + ("." if control is None else f", and the sphere {control:.4f}.")
        )
    if result.linear_accuracy is not None:
        lines.append(
            f"The weights take {result.multiplications:,} multiplications for each image. As many on the "
            f"image itself, with no optics, reach {result.linear_accuracy:.4f}."
        )
    lines.append(f"The detectors receive {100 * result.detected_share:.3g} % of the incident power.")
    if result.photons_needed is not None:
        lines.append(f"{result.photons_needed:.2g} incident photons per image keep the accuracy within 0.01.")
    return [*lines, result.detectors_need]


def _verified_lines(result: Any) -> list[str]:
    """The same for a result that may have been solved at rising orders."""
    each = _wavelength_lines(result.by_wavelength)
    if result.converged is None:
        return [*_figure_lines(result, f"At order {result.n_max}: accuracy"), *each]
    orders = ", ".join(f"{check.accuracy:.4f} at {check.n_max}" for check in result.convergence)
    label = "Verified accuracy" if result.converged else "NOT CONVERGED, so not verified: accuracy"
    return [*_figure_lines(result, label), f"By order: {orders}.", *each]


def _wavelength_lines(results: Sequence[Any]) -> list[str]:
    lines = [f"That is at {results[0].wavelength_nm:g} nm. At each wavelength:"] if results else []
    for one in results:
        state = {True: "verified", False: "NOT converged", None: "solved"}[one.converged]
        control = "" if one.control_accuracy is None else f"; the sphere {one.control_accuracy:.4f}"
        lines.append(f"  {one.wavelength_nm:g} nm: {one.accuracy:.4f}, {state} at order {one.n_max}{control}")
    return lines


def _scan_lines(scan: Any) -> list[str]:
    turn = "" if scan.turn_deg is None else f", turned by {scan.turn_deg:.1f} degrees"
    lines = [
        f"In the scan the print stands at ({', '.join(f'{one:.2f}' for one in scan.foot_um)}) um{turn}, and "
        f"leans by {scan.lean_deg:.1f} degrees.",
        f"It has {scan.added_share:.1%} of material outside the design, and lacks {scan.missing_share:.1%}. "
        + (f"See {scan.picture}." if scan.picture else "--picture shows where."),
    ]
    if scan.reversed_axes:
        lines.append(f"The scan matched only with {' and '.join(scan.reversed_axes)} reversed.")
    if scan.blur_um:
        lines.append("A blur of {:.2f} um across and {:.2f} um along z was undone.".format(*scan.blur_um))
    return lines


def _training_lines(result: Any) -> list[str]:
    """What train and design add: the seeds, the preset and the files."""
    lines, written = [], filter(None, (result.design_path, result.tmatrix_path))
    if len(result.seeds) > 1:
        listed = ", ".join(f"{one.validation_accuracy:.4f} for {one.seed}" for one in result.seeds)
        lines.append(f"Seed {result.seed} is kept. The seeds' validation accuracies are {listed}.")
    return [
        *lines,
        f"The preset was {result.preset}, because {result.preset_reason}.",
        f"Wrote {', '.join(map(str, written))} and {result.report_path}.",
    ]
