"""`mielab sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from mielab.cli.common import Data, Json, Out, Overwrite, Resume, emit, format_columns
from mielab.errors import MielabError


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
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Run a grid of settings and seeds, and draw its figure."""
    from mielab.workflows.sweep import run_sweep

    result = run_sweep(
        study,
        out=out,
        data=data,
        workers=workers,
        scheduler=scheduler,
        reuse=reuse or (),
        quick=quick,
        resume=resume,
        overwrite=overwrite,
    )
    columns = {
        name: [entry[name] for entry in result.summary] for entry in result.summary[:1] for name in entry
    }
    lines = [
        *([format_columns(columns)] if columns else []),
        f"{result.points - result.failed} of {result.points} points finished on {result.data_name}.",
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
