"""Write the report of a design, a body, a sweep or a lab run, or one that compares designs."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

from mielab.data.loading import DataSource, load_for_design
from mielab.design.body import Body
from mielab.design.design import Design
from mielab.errors import InputError
from mielab.fabrication.process import ProcessSource, load_process
from mielab.files.formats import identify
from mielab.files.safe import refuse_existing, remove, together, write_bytes, write_text
from mielab.lab.runs.run_file import load_run
from mielab.particle.description import MAP_SUFFIXES
from mielab.particle.mesh_file import MESH_SUFFIXES
from mielab.printing import Brief
from mielab.progress import notice
from mielab.studies.results import load_sweep
from mielab.workflows.body_source import (
    BodySource,
    file_of,
    load_if_stored,
    refuse_images,
    refuse_other_size,
    subject_of,
)

if TYPE_CHECKING:
    from mielab.report.explorer import Examples
    from mielab.report.rendering import RenderedPage
    from mielab.report.seal import Seal

Kind = Literal["design", "body", "sweep", "run", "comparison", "unfinished"]
_IN_A_FOLDER = ("sweep", "design", "body", "run", "unfinished")
_SHAPE_SUFFIXES = (".toml", ".geom", *MAP_SUFFIXES, *MESH_SUFFIXES)
_FOLDERS_OWN = ("sweep.json", "design.h5", "body.h5")


@dataclass(frozen=True)
class Report(Brief):
    """`figures` are the PNG and PDF files, and `included` the exports and lab runs that the page shows."""

    path: Path
    kind: Kind
    figures: tuple[Path, ...]
    included: tuple[Path, ...]


def write_report(
    path: BodySource | Sequence[Design | str | Path],
    out: str | Path | None = None,
    *,
    data: DataSource | None = None,
    figures: bool = True,
    process: ProcessSource | None = None,
    wavelength_nm: float | None = None,
    ka: float | None = None,
    radius_nm: float | None = None,
    host_index: float | None = None,
    index: complex | str | Path | None = None,
    mesh_unit: str | None = None,
    pitch_nm: float | None = None,
    origin_nm: Sequence[float] | None = None,
    overwrite: bool = False,
) -> Report:
    """Write one self-contained HTML page. A shape with no T-matrix is solved for its pictures.

    Args:
        path: a sweep, a lab run or an unfinished training, as its file or folder; or anything that
            `check_design` takes. A list of designs, or of their files, gives a comparison.
        out: the page, or a folder for it. Without it the page goes beside its source, where it replaces an
            earlier report that nobody has edited. An object's page is then report.html in the working
            folder, and a comparison is comparison.html there.
        data: the test images of a design's page, as `load_dataset` takes them.
        figures: also save the figures as PNG and PDF, in a folder that is named after the page.
        process: also check the body against this process: a name, a TOML file, a dict or a Process.
        wavelength_nm: the vacuum wavelength, where the body has none. The default is the process's.
        ka: the size of a map or of a described sphere: its radius times the wavenumber in the host.
        radius_nm: the same size as a radius.
        host_index: the index around the body, as in `check_design`.
        index: the refractive index of a mesh: a number, or a material's file.
        mesh_unit: of the numbers in a mesh that is read. The default is the file's own, or else um.
        pitch_nm: the edge of a voxel, for voxels that state none.
        origin_nm: the point (x, y, z) of a mesh or of voxels that is taken as its centre.
        overwrite: replace a page and figures that exist.

    Returns:
        The page's `path` and `kind`, its `figures`, and the exports and lab runs that it has `included`.
    """
    options: dict[str, Any] = {"wavelength_nm": wavelength_nm, "ka": ka, "radius_nm": radius_nm}
    options |= {"host_index": host_index, "index": index, "mesh_unit": mesh_unit}
    options |= {"pitch_nm": pitch_nm, "origin_nm": origin_nm}
    compared = _compared(path)
    source, kind = (None, "comparison") if compared else _identified(path)
    target = _target(source, out, kind)
    if kind in ("sweep", "run", "comparison", "unfinished"):
        unused = options | {"process": process, "data": None if kind in ("sweep", "run") else data}
        for name in (name for name, value in unused.items() if value is not None):
            raise InputError(f"This report ({kind}) has no use for {name}. Leave that option out.")
    # The pages need torch and matplotlib, for which a refusal should not wait.
    from mielab.report import body_page, comparison_page, design_page, lab_page, scores, sweep_page
    from mielab.report.seal import checksum, read_seal, sealed
    from mielab.workflows.unfinished import load_unfinished

    seal = read_seal(target)
    replace = overwrite or (source is not None and out is None and seal is not None)
    refuse_existing(target, replace)
    examples, included = None, []
    if compared:
        page = comparison_page.comparison_page(compared, figures)
    elif source and kind == "sweep":
        page = sweep_page.sweep_page(load_sweep(source), source.name)
    elif source and kind == "unfinished":
        page = body_page.unfinished_page(load_unfinished(source), figures)
    elif source and kind == "run":
        page = lab_page.lab_page(load_run(source), source, figures)
    else:
        found = load_if_stored(source or cast("BodySource", path))
        asked = None if process is None else load_process(process)
        file_name, beside = source.name if source else None, (source or target).parent
        if isinstance(found, Design):
            refuse_other_size(found, options)
            kind = "design"
            own_seal = read_seal(_target(source, None, kind)) if source and out else seal
            examples = _examples(found, data, own_seal)
            related = scores.find_related_files(found, beside)
            page = design_page.design_page(found, file_name, examples, related, figures, process=asked)
        else:
            refuse_images(data)
            subject = subject_of(found, asked, **options)
            related = scores.find_related_files(subject.body, beside)
            page = body_page.body_page(
                subject.body, file_name, related, figures, process=asked, notes=subject.notes
            )
        included = [beside / name for name in (*related.exports, *related.runs)]
    folder = target.with_name(f"{target.stem}-figures")
    # The earlier report's figure files that are still as it wrote them.
    checksums = {
        name: written
        for name, written in (seal.files.items() if seal else ())
        if (folder / name).is_file() and checksum((folder / name).read_bytes()) == written
    }
    with together():
        if figures or overwrite:
            _write_figures(page, folder, checksums, overwrite)
            checksums = {name: checksum(content) for name, content in page.files.items()}
        write_text(target, sealed(page.html, checksums, examples), replace)
    return Report(target, kind, tuple(folder / name for name in page.files), tuple(included))


def _compared(given: Any) -> dict[str, Design]:
    """The designs of a list, by the shortest paths that tell them apart. A list of numbers is a map."""
    if not isinstance(given, list | tuple):
        return {}
    listed: list[Any] = [getattr(one, "design_path", one) for one in given]
    if not any(isinstance(one, str | os.PathLike | Design | Body) for one in listed):
        return {}
    designs, paths = {}, {}
    for place, one in enumerate(listed, 1):
        designs[place] = load_if_stored(one)
        if not isinstance(designs[place], Design):
            raise InputError(f"A comparison is of designs, but {one!s:.200} is none. Report it by itself.")
        if path := file_of(one):
            paths[place] = path.resolve().parent if path.name == "design.h5" else path.resolve()
    if len(listed) < 2 or len(set(paths.values())) < len(paths):
        raise InputError("A comparison needs two or more designs. Name each of them once.")
    depth = 1
    while len({path.parts[-depth:] for path in paths.values()}) < len(paths):
        depth += 1
    names = {place: Path(*path.parts[-depth:]).as_posix() for place, path in paths.items()}
    return {names.get(place, f"Design {place}"): design for place, design in designs.items()}


def _identified(given: Any) -> tuple[Path | None, Kind]:
    """A design counts as a body here, until it is loaded."""
    if not isinstance(given, str | os.PathLike):
        return None, "body"
    path, kind = identify(Path(given), _IN_A_FOLDER)
    if kind in ("sweep", "unfinished"):
        return path, cast("Kind", kind)
    if kind == "run" or path.suffix.lower() == ".jsonl":
        return path, "run"
    if kind in ("design", "body", "voxels") or path.suffix.lower() in _SHAPE_SUFFIXES:
        return path, "body"
    raise InputError(
        f"{path} is not a design, a body, a shape's file, a sweep or a lab run. Name one of those; an export "
        "is shown in the report of its design."
    )


def _target(source: Path | None, out: str | Path | None, kind: Kind) -> Path:
    name = "comparison.html" if kind == "comparison" else "report.html"
    if source is not None and kind == "unfinished":
        # The training writes report.html itself, and must not find that name taken.
        source = source / "unfinished"
    if source is not None and source.name not in _FOLDERS_OWN:
        name = f"{source.stem}-report.html"
    if out is None:
        return source.with_name(name) if source else Path(name)
    out = Path(out)
    if out.is_dir() or not out.suffix:
        return out / name
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is an HTML page, but --out is {out}. Give a folder, or a name in .html.")
    return out


def _examples(design: Design, data: DataSource | None, seal: Seal | None) -> Examples | None:
    shape = design.optics.image_shape
    kept = seal.examples if seal else None
    if kept and (kept.images.class_names, kept.images.image_shape) != (design.class_names, shape):
        kept = None
    if data is None and kept and kept.data_name == design.data_name:
        return kept
    try:
        dataset = load_for_design(
            data, design.class_names, shape, seed=design.seed, trained_on=design.data_name
        )
    except InputError as error:
        if data is not None:
            raise
        if kept is None:
            notice(f"The report shows no test images. {error}")
        return kept
    from mielab.report.explorer import choose_examples

    return choose_examples(dataset.test.with_classes(design.class_names), dataset.name)


def _write_figures(page: RenderedPage, folder: Path, untouched: dict[str, str], overwrite: bool) -> None:
    refuse_existing([folder / name for name in page.files if name not in untouched], overwrite)
    for name, content in page.files.items():
        write_bytes(folder / name, content, overwrite=True)
    # A figure of the replaced page must not pass for one of this page.
    for name in untouched.keys() - page.files.keys():
        remove(folder / name)
