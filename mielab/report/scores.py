"""Every accuracy of a report, each with how it was found and on which images, and what to be wary of."""

from dataclasses import dataclass

from mielab.design.design import Design
from mielab.design.metrics import Metrics
from mielab.design.verdict import Verdict
from mielab.fabrication.sidecar import AsPrinted
from mielab.lab.runs.run_file import Run
from mielab.report.related_files import RelatedFiles

_TOLERABLE_LOSS = 0.05


@dataclass(frozen=True)
class Score:
    """A score with a `remark` also stands in the headline."""

    name: str
    accuracy: float
    method: str
    images: str = ""
    interval: tuple[float, float] | None = None
    remark: str = ""
    main: bool = False


def design_scores(design: Design, related: RelatedFiles) -> list[Score]:
    scores = [] if design.figures is None else _own_scores(design, design.figures)
    printed = [(name, export.as_printed) for name, export in related.exports.items() if export.as_printed]
    scores += [_printed_score(name, as_printed) for name, as_printed in printed]
    for name, run in related.runs.items():
        scores += run_scores(run, name)[:1]
    return [*scores, chance_score(len(design.class_names))] if scores else []


def run_scores(run: Run, file_name: str) -> list[Score]:
    """What was measured, and what the design predicts for the same images. Empty if nothing was measured."""
    if not len(run.labels):
        return []
    header, summary = run.header, run.summary()
    bench = "simulated bench" if header.simulated else "real bench"
    state = "" if run.status == "complete" else f", {run.status}"
    calibrated = "calibrated" if header.calibration_name else "not calibrated"
    method = f"{bench.capitalize()} “{header.bench_name}”, {calibrated}; {file_name}{state}."
    if header.control:
        method += " The particle is out of the focus, so this should be near chance."
    else:
        method += f" On these images the design gives {summary.expected_accuracy:.3f}."
    images = _images(summary.samples, header.data_name)
    name = "No particle" if header.control else "Measured"
    name += " (simulated)" if header.simulated else ""
    remark = f"{bench}, {summary.samples:,} images{state}"
    expected = f"{'With no particle' if header.control else 'The design'}, on a perfect bench."
    return [
        Score(name, summary.accuracy, method, images, summary.interval, remark, main=not header.control),
        Score("Expected", summary.expected_accuracy, expected, images, remark="perfect bench, same images"),
    ]


def chance_score(class_count: int) -> Score:
    return Score("Chance", 1 / class_count, f"Guessing among {class_count} classes.")


def design_cautions(design: Design, related: RelatedFiles) -> list[str]:
    figures = design.figures
    cautions = [] if figures is None else list(Verdict.of(figures).cautions)
    if figures is not None and design.particle is not None and not figures.converged:
        cause = "was not solved again at higher orders"
        if figures.converged is not None:
            cause = f"had not converged by order {figures.n_max}"
            cause += " or in the substrate's integral" if figures.reach_checks else ""
        cautions.append(f"This particle {cause}, so its accuracy is not verified and may be far too high.")
    if figures is not None and design.optics.needs_control and figures.control_accuracy is None:
        cautions.append(
            "This design has no plain-sphere control, so it is not known how much accuracy is owed "
            f"to the {readout_aids(design)}."
        )
    if figures is not None and (figures.linear_accuracy or 0) >= figures.interval[0]:
        cautions.append(
            "A linear layer on the image itself does as well or better, so the optics add nothing."
        )
    printed = {name: export.as_printed for name, export in related.exports.items() if export.as_printed}
    image_sets = {one.data_name for one in printed.values()} | ({design.data_name} if figures else set())
    image_sets |= {run.header.data_name for run in related.runs.values()}
    if len(image_sets) > 1:
        cautions.append(
            f"These accuracies are of different images: {' and '.join(sorted(image_sets))}. Compare each "
            "with what the design gives on the same images, which the table states."
        )
    for name, one in printed.items():
        if (one.worst_stated_loss or 0) > _TOLERABLE_LOSS:
            cautions.append(
                f"A printing error within the stated tolerances costs up to {one.worst_stated_loss:.3f} of "
                f"the accuracy on the {one.images} images ({name})."
            )
    for name, export in related.exports.items():
        if export.forced:
            cautions.append(f"The export {name} was forced in spite of the checker's errors.")
    return cautions


def readout_aids(design: Design) -> str:
    """What helps the scatterer, in words."""
    optics = design.optics
    used = {
        "phase mask": optics.mask_rad is not None,
        "detector gains": optics.gains is not None,
        "trained regions": optics.readout_kind == "regions",
        "electronic weights": optics.readout_kind == "weights",
        "paired detectors": optics.detectors.paired,
    }
    *first, last = [name for name in used if used[name]] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def _own_scores(design: Design, figures: Metrics) -> list[Score]:
    images, order = _images(figures.samples, design.data_name), f"order {figures.n_max}"
    order += "" if design.optics.substrate is None else ", on the substrate"
    if design.particle is None:
        name, method = "Accuracy of the T-matrix", f"Computed from the T-matrix itself, at {order}."
    elif figures.converged:
        name, method = (
            "Verified accuracy",
            f"The particle solved at rising orders until it settled, at {order}.",
        )
    else:
        name, method = "Accuracy, not verified", f"The particle solved at {order}."
    remark = f"{order}, {figures.samples:,} test images"
    scores = [Score(name, figures.accuracy, method, images, figures.interval, remark, main=True)]
    if figures.trained_accuracy is not None:
        at = "the training order" if figures.trained_n_max is None else f"order {figures.trained_n_max}"
        method = f"At {at}, whose truncation error an optimiser can learn. Not a number to quote."
        scores.append(Score("As trained", figures.trained_accuracy, method, images))
    if figures.validation_accuracy is not None:
        method = "The images that choices between designs are made on."
        if figures.control_validation_accuracy is not None:
            method += f" The plain sphere gives {figures.control_validation_accuracy:.3f} on them."
        scores.append(Score("Validation", figures.validation_accuracy, method, "validation images"))
    if figures.control_accuracy is not None:
        method, remark = "The same training with a plain sphere as the scatterer.", "same training, same size"
        scores.append(Score("Plain-sphere control", figures.control_accuracy, method, images, remark=remark))
    if figures.linear_accuracy is not None:
        remark = f"{figures.multiplications:,} multiplications, like the read-out"
        method = f"A linear layer on as many squares of the image itself: {remark}."
        scores.append(Score("Weights with no optics", figures.linear_accuracy, method, images, remark=remark))
    return scores


def _printed_score(file_name: str, printed: AsPrinted) -> Score:
    state = "verified" if printed.converged else "not verified"
    method = f"The exported voxels solved again, {state} at order {printed.n_max}; {file_name}."
    method += f" On these images the design gives {printed.design_accuracy:.3f}."
    images, remark = (
        _images(printed.samples, printed.data_name),
        f"computed, {state} at order {printed.n_max}",
    )
    if printed.images == "validation":
        images = images.replace(" of ", " validation images of ", 1)
        return Score("As printed, validation", printed.accuracy, method, images, printed.interval)
    return Score("As printed", printed.accuracy, method, images, printed.interval, remark, main=True)


def _images(count: int, data_name: str) -> str:
    return f"{count:,} of {data_name}" if data_name else f"{count:,}"
