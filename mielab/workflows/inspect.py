"""What any of mielab's files holds. Each kind is read, and so checked, by its own loader.

The loaders are imported as they are needed, since most of them take longer to import than a file to read.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mielab.design.body_file import BODY_NAME, load_body
from mielab.design.body_file import FORMAT_NAME as BODY_FORMAT
from mielab.design.deferred import solve_of
from mielab.design.fingerprint import design_fingerprint
from mielab.design.storage import FORMAT_NAME as DESIGN_FORMAT
from mielab.design.storage import load_design
from mielab.design.verdict import Verdict
from mielab.errors import InputError
from mielab.files.hdf5 import SIGNATURE, format_of, open_hdf5
from mielab.files.safe import require_file
from mielab.particle.kinds import AnyParticle
from mielab.particle.particle import Particle
from mielab.particle.voxel_file import FORMAT_NAME as VOXEL_FORMAT
from mielab.printing import Brief
from mielab.progress import notice
from mielab.tmatrix.invariants import Invariants, invariants
from mielab.tmatrix.matrix import TMatrix
from mielab.tmatrix.spectra import spectra

Facts = dict[str, Any]
_SLOW_DENSE_ORDER = 30
_RESIDUALS = ("reciprocity", "passivity", "losslessness", "axial_symmetry", "mirror_symmetry")


@dataclass(frozen=True)
class Inspection(Brief):
    """`kind` is tmatrix, design, body, run, calibration, sweep, voxels or export, and decides the `facts`."""

    path: Path
    kind: str
    facts: Facts


def inspect_file(path: str | Path) -> Inspection:
    """Describe a file, or what a folder holds. The content decides, not the name.

    Args:
        path: a tmat.h5 file, a design, a body, a lab run, a calibration, a sweep, a voxel file or an export.

    Returns:
        The file's `path`, its `kind`, and a dict of `facts`, whose keys name their units.
    """
    path = _file_in(Path(path)) if Path(path).is_dir() else Path(path)
    kind = _kind_of(require_file(path))
    return Inspection(path, kind, _READERS[kind](path))


def _file_in(folder: Path) -> Path:
    for name in ("design.h5", BODY_NAME):
        if (folder / name).is_file():
            return folder / name
    from mielab.fabrication.sidecar import SIDECAR_NAME
    from mielab.studies.results import MANIFEST

    for name in (MANIFEST, SIDECAR_NAME):
        if (folder / name).is_file():
            return folder / name
    raise InputError(
        f"{folder} holds no design.h5, {BODY_NAME}, {MANIFEST} or {SIDECAR_NAME}. Name a file in it."
    )


def _kind_of(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(len(SIGNATURE))

    if SIGNATURE.startswith(start) or h5py.is_hdf5(path) or path.suffix.lower() in (".h5", ".hdf5"):
        with open_hdf5(path) as opened:
            name = format_of(opened)
        kinds = {"tmat.h5": "tmatrix", DESIGN_FORMAT: "design", BODY_FORMAT: "body", VOXEL_FORMAT: "voxels"}
        if name in kinds:
            return kinds[name]
        if name and name.startswith("mielab"):
            raise InputError(
                f"{path} is a {name[:60]} file, which this release cannot describe. Upgrade mielab."
            )
        raise InputError(f"{path} is an HDF5 file from another program, with no /tmatrix. Check the name.")
    from mielab.fabrication.sidecar import is_sidecar
    from mielab.lab.calibration.record import is_calibration_file
    from mielab.lab.runs.run_file import is_run_file

    for kind, recognises in (
        ("run", is_run_file),
        ("calibration", is_calibration_file),
        ("export", is_sidecar),
    ):
        if recognises(path):
            return kind
    from mielab.studies.results import MANIFEST

    if path.name == MANIFEST:
        return "sweep"
    raise InputError(
        f"{path} is not a file that mielab inspect knows. Name a tmat.h5 file, a design, a body, a lab "
        "run, a calibration, a sweep folder, a voxel file or an export.json."
    )


def _matrix_facts(tmatrices: Sequence[TMatrix]) -> Facts:
    if any(not one.is_axial and one.n_max > _SLOW_DENSE_ORDER for one in tmatrices):
        notice("Decomposing a dense matrix of this order can take minutes.")
    found = [invariants(one) for one in tmatrices]
    facts = {"axial": all(one.is_axial for one in tmatrices)} | spectra(tmatrices)
    facts["host_permittivity"] = [one.host_permittivity for one in tmatrices]
    for name in (field.name for field in fields(Invariants)):
        facts[f"{name}_residual" if name in _RESIDUALS else name] = [getattr(one, name) for one in found]
    return facts


def _stored_matrix_facts(tmatrices: Sequence[TMatrix]) -> Facts:
    """A 3D particle's file holds no matrix, and solving it again can take minutes."""
    if any(solve_of(one) for one in tmatrices):
        return {"axial": False, "tmatrix": "not in this file. `mielab solve` writes it, for `mielab inspect`"}
    return _matrix_facts(tmatrices)


def _tmatrix(path: Path) -> Facts:
    from mielab.tmatrix.reading import read_tmatrix_file

    file = read_tmatrix_file(path)
    about = {"name": file.name, "software": file.software, "format_version": file.format_version}
    return about | {"basis": file.basis, "n_max": file.tmatrices[0].n_max} | _matrix_facts(file.tmatrices)


def _design(path: Path) -> Facts:
    design = load_design(path)
    optics, particle = design.optics, design.particle
    facts: Facts = {
        "scatterer": "operator"
        if particle is None
        else "particle"
        if design.profile is None
        else "printable",
        "n_max": design.figures.n_max if design.figures else design.tmatrix.n_max,
        "ka": particle and particle.ka,
        "symmetry": particle and _symmetry(particle),
        "process": design.process and design.process.get("name"),
        "class_names": design.class_names,
        "image_shape": optics.image_shape,
        "numerical_aperture": optics.numerical_aperture,
        "encoding": optics.encoding.description,
        "detectors": len(optics.detectors),
        "direction": optics.detectors.direction,
        "field": optics.detectors.field,
        "mask": optics.mask_rad is not None,
        "gains": optics.gains is not None,
        "readout_matrix": optics.readout_matrix is not None,
        "data_name": design.data_name,
    }
    for name in ("accuracy", "control_accuracy", "samples", "interval", "converged", "detected_share"):
        facts[name] = design.figures and getattr(design.figures, name)
    facts["cautions"] = design.figures and Verdict.of(design.figures).cautions
    facts |= {"seed": design.seed, "command": design.command, "fingerprint": design_fingerprint(design)}
    return facts | _stored_matrix_facts([design.tmatrix])


def _symmetry(particle: AnyParticle) -> str:
    """That of a 3D particle's voxels, which can have no fold but 2 and 4 exactly."""
    from mielab.particle.symmetry_names import AXIAL, symmetry_name

    return AXIAL if isinstance(particle, Particle) else symmetry_name(particle.symmetry)


def _body(path: Path) -> Facts:

    body = load_body(path)
    facts: Facts = {
        "ka": body.ka,
        "diameter_um": body.diameter_um,
        "symmetry": _symmetry(body.particle),
        "process": body.process and body.process.get("name"),
    }
    for name in ("loss", "trained_loss", "trained_n_max"):
        facts[name] = body.optimisation and getattr(body.optimisation, name)
    facts |= {"converged": body.converged, "fingerprint": body.fingerprint}
    facts["checks"] = [asdict(check) for check in body.optimisation.checks] if body.optimisation else []
    return facts | _stored_matrix_facts(body.tmatrices)


def _run(path: Path) -> Facts:
    from mielab.lab.runs.run_file import load_run

    run = load_run(path)
    cautions = Verdict.of(run.summary()).cautions if len(run.labels) and not run.header.control else ()
    return {"status": run.status} | asdict(run.summary()) | {"cautions": cautions} | asdict(run.header)


def _calibration(path: Path) -> Facts:
    from mielab.lab.calibration.record import load_calibration

    return load_calibration(path).model_dump(mode="json")


def _sweep(path: Path) -> Facts:
    from mielab.studies.results import load_sweep

    sweep = load_sweep(path)
    header, rows = sweep.summary()
    statuses = Counter(row.status for row in sweep.rows)
    facts = {"title": sweep.study.title, "data_name": sweep.data_name, "quick": sweep.quick}
    facts |= {
        "points": len(sweep.rows),
        **{status: statuses[status] for status in ("done", "failed", "waiting")},
    }
    return facts | {"summary": [dict(zip(header, row, strict=True)) for row in rows]}


def _voxels(path: Path) -> Facts:
    from mielab.fabrication.writers.voxel_file import load_voxels

    grid = load_voxels(path)
    count = int(np.count_nonzero(grid.levels))
    return {
        "shape_zyx": grid.levels.shape,
        "slice_um": grid.slice_um,
        "hatch_um": grid.hatch_um,
        "voxel_count": count,
        "volume_um3": count * grid.slice_um * grid.hatch_um * grid.hatch_um,
        "highest_level": int(grid.levels.max(initial=0)),
    }


def _export(path: Path) -> Facts:
    from mielab.fabrication.sidecar import load_sidecar

    sidecar = load_sidecar(path)
    files = [
        {
            "name": file.name,
            "unit": file.unit,
            "size_bytes": file.size_bytes,
            "intact": file.is_intact_in(path.parent),
        }
        for file in sidecar.files
    ]
    facts = {"design_fingerprint": sidecar.design_fingerprint, "process": sidecar.process.get("name")}
    facts |= {"wavelength_nm": sidecar.wavelength_nm, "forced": sidecar.forced, **asdict(sidecar.geometry)}
    facts |= asdict(sidecar.as_printed) if sidecar.as_printed else {}
    facts |= asdict(sidecar.printed_scattering) if sidecar.printed_scattering else {}
    return facts | {"findings": [str(finding) for finding in sidecar.findings], "files": files}


_READERS: dict[str, Callable[[Path], Facts]] = {
    "tmatrix": _tmatrix,
    "design": _design,
    "body": _body,
    "run": _run,
    "calibration": _calibration,
    "sweep": _sweep,
    "voxels": _voxels,
    "export": _export,
}
