"""mielab check"""

from pathlib import Path
from typing import Annotated, Any

import typer

from mielab.cli.common import Json, Overwrite, emit
from mielab.cli.solve import length_nm, point_nm

DesignPath = Annotated[
    Path,
    typer.Argument(
        metavar="DESIGN", help="A design or a body, or its folder; a TOML shape, a mesh, voxels or a map."
    ),
]
Wavelength = Annotated[
    str | None,
    typer.Option(metavar="LENGTH", help="For a shape or a map, such as 633nm. Default: the process's."),
]
Ka = Annotated[float | None, typer.Option(metavar="X", help="A map's size.")]
Radius = Annotated[str | None, typer.Option(metavar="LENGTH", help="Instead of --ka: such as 2um.")]
HostIndex = Annotated[float | None, typer.Option(metavar="N", help="Around a shape or a map. Default: 1.")]
Index = Annotated[str | None, typer.Option(metavar="N", help="Of a mesh: a number or a material's file.")]
MeshUnit = Annotated[
    str | None, typer.Option(metavar="NAME", help="Of a mesh that is read. Default: the file's own, or um.")
]
Pitch = Annotated[str | None, typer.Option(metavar="LENGTH", help="The edge of a voxel in a 3D NPY.")]
Origin = Annotated[str | None, typer.Option(metavar="X,Y,Z", help="A mesh's centre, such as 0,0,2um.")]
ProcessName = Annotated[
    str | None,
    typer.Option(
        "--process",
        metavar="NAME|FILE",
        help="ip-dip-63x, ip-dip-63x-immersed, ip-dip-25x, ip-dip-10x, porous-silicon or a TOML file. "
        "Default: the design's own.",
    ),
]


def check(
    design: DesignPath,
    process: ProcessName = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Draw each finding here.")] = None,
    wavelength: Wavelength = None,
    ka: Ka = None,
    radius: Radius = None,
    host_index: HostIndex = None,
    index: Index = None,
    mesh_unit: MeshUnit = None,
    pitch: Pitch = None,
    origin: Origin = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Check whether a design or any other body can be printed. Exits with 1 if it cannot."""
    from mielab.workflows.check import check_design

    result = check_design(design, out, process=process, overwrite=overwrite, **shape_options(locals()))
    lines = [f"{'Printable' if result.printable else 'NOT printable'} with {result.process}."]
    lines += [f"  {finding}" for finding in result.findings] or ["The checker found nothing."]
    if result.findings:
        lines.append(f"Pictures are in {out}." if out else "Add --out DIR for a picture of each finding.")
    emit(result, "\n".join(lines), as_json)
    if not result.printable:
        raise typer.Exit(1)


def shape_options(flags: dict[str, Any]) -> dict[str, Any]:
    """From a command's flags, those that give a shape its size and material, as the workflows' arguments."""
    options = {name: flags[name] for name in ("ka", "host_index", "index", "mesh_unit")}
    for name, bare_unit in (("wavelength", "nm"), ("radius", None), ("pitch", None)):
        if flags[name] is not None:
            options[f"{name}_nm"] = length_nm(flags[name], f"--{name}", bare_unit)
    return options | {"origin_nm": None if flags["origin"] is None else point_nm(flags["origin"])}
