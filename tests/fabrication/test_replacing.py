"""Exports and other sets of files under the behaviour of Windows, which is injected: Windows is not run."""

import errno
import io
import os
import tempfile
from dataclasses import replace
from pathlib import Path

import gdstk
import klayout.db
import numpy as np
import pytest

import mielab
from mielab.data.images import Dataset, ImageSet
from mielab.errors import InputError
from mielab.fabrication.process import load_process
from mielab.files.cache import cached_arrays, keep_arrays
from mielab.files.safe import refuse_existing, together, write_text
from mielab.plot.style import new_figure, save_figure
from mielab.workflows.export import export_design
from mielab.workflows.init import write_starting_files
from mielab.workflows.run_folder import RunFolder
from mielab.workflows.training_job import write_results


@pytest.fixture(scope="module")
def design(repository):
    return mielab.load_design(repository / "tests" / "release" / "0.1.0" / "resin" / "design.h5")


@pytest.fixture
def export(design, as_profile, goblet):
    def run(folder, formats="stl,gwl", rings=20, **options):
        shaped = replace(design, profile=as_profile(goblet[:, :rings]), process=None)
        return export_design(shaped, folder, formats, as_printed=False, **options)

    return run


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def hold_open(monkeypatch, held, spared=0):
    """Windows neither renames, replaces nor deletes an open file. It is opened after `spared` attempts."""
    attempts = []

    def guarded(function):
        def call(*paths, **options):
            if held in map(Path, paths) and held.exists():
                attempts.append(paths)
                if len(attempts) > spared:
                    raise PermissionError(errno.EACCES, "The file is being used by another process")
            return function(*paths, **options)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr("time.sleep", lambda seconds: None)


@pytest.mark.parametrize(
    ("name", "spared"),
    [("particle_data.gwl", 0), ("export.json", 0), ("particle.gds", 0), ("particle_data.gwl", 2)],
)
def test_an_export_over_an_open_file_changes_nothing_and_names_it(
    name, spared, export, monkeypatch, tmp_path
):
    export(tmp_path, "stl,gwl,gds")
    before = contents(tmp_path)
    hold_open(monkeypatch, tmp_path / name, spared)
    with pytest.raises((InputError, OSError)) as refusal:
        export(tmp_path, rings=12, laser_power_percent=30, overwrite=True)
    assert contents(tmp_path) == before
    assert f"{name} cannot be replaced: another program has it open" in str(refusal.value)


def test_an_interruption_at_any_rename_leaves_the_earlier_export_and_never_a_mixture(
    export, monkeypatch, tmp_path
):
    export(tmp_path)
    before, rename = contents(tmp_path), os.replace
    for fatal in range(100):
        renames = []

        def interrupted(source, target, renames=renames, fatal=fatal):
            rename(source, target)
            # This is what a power cut would leave.
            visible = {path.name: path.read_bytes() for path in tmp_path.glob("[!.]*")}
            assert len({before.get(name) == content for name, content in visible.items()}) <= 1
            renames.append(target)
            if len(renames) == fatal + 1:
                raise KeyboardInterrupt

        monkeypatch.setattr(os, "replace", interrupted)
        try:
            export(tmp_path, rings=12, laser_power_percent=30, overwrite=True)
            break
        except KeyboardInterrupt:
            assert contents(tmp_path) == before
    assert fatal >= len(before) and contents(tmp_path).keys() == before.keys()


def write_starters(folder, design):
    write_starting_files(["train", "design"], folder, overwrite=True)


def write_plots(folder, design):
    figure = new_figure(2, 2)
    figure.subplots().set_axis_off()
    save_figure(figure, folder / "plot", overwrite=True)


def write_findings(folder, design):
    shells = mielab.Particle(np.array([[2.35], [1.0], [2.35]]), 12.0)
    mielab.check_design(replace(design, particle=shells, profile=None), folder, overwrite=True)


def write_run(folder, design):
    some = ImageSet(np.zeros((3, *design.optics.image_shape), np.float32), np.arange(3), design.class_names)
    images = Dataset("blank", some, some, some)
    write_results(RunFolder(folder, resume=False, overwrite=True), design, images)


# The file that is held open is the last of each.
FILES = {
    write_starters: ("train.toml", "design.toml"),
    write_plots: ("plot.png", "plot.pdf"),
    write_findings: ("finding_floating.png", "finding_sealed-void.png"),
    write_run: ("design.h5", "design.tmat.h5", "report.html"),
}


@pytest.mark.parametrize("write", FILES)
def test_other_files_that_belong_together_change_together(write, design, monkeypatch, tmp_path):
    earlier = dict.fromkeys(FILES[write], b"earlier")
    for name, content in earlier.items():
        (tmp_path / name).write_bytes(content)
    hold_open(monkeypatch, tmp_path / FILES[write][-1])
    with pytest.raises((InputError, OSError)) as refusal:
        write(tmp_path, design)
    assert contents(tmp_path) == earlier and FILES[write][-1] in str(refusal.value)


def test_a_folder_that_cannot_be_written_is_refused_at_once(monkeypatch, tmp_path):
    attempts, real_open = [], os.open

    def refused(path, flags, *more, **options):
        if tmp_path not in (Path(path), *Path(path).parents):
            return real_open(path, flags, *more, **options)
        attempts.append(path)
        assert len(attempts) < 100, "still trying"
        # On Windows tempfile treats a refusal as it treats this error everywhere.
        raise FileExistsError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(os, "open", refused)
    with pytest.raises(InputError, match="Cannot write in"):
        refuse_existing(tmp_path / "design.h5")
    assert len(attempts) == 1


def test_gdsii_reaches_a_folder_whose_name_is_not_ascii(export, monkeypatch, tmp_path):
    class NarrowLibrary(gdstk.Library):
        def write_gds(self, path, **options):
            if not str(path).isascii():
                raise OSError("Error opening output file.")
            super().write_gds(path, **options)

    monkeypatch.setattr(gdstk, "Library", NarrowLibrary)
    folder, working_folder = tmp_path / "Müller 粒子", Path.cwd()
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    export(folder, "gds")
    layout = klayout.db.Layout()
    layout.read(str(folder / "particle.gds"))
    assert layout.layers() == 21
    assert sorted(contents(folder)) == ["export.json", "particle.gds"] and Path.cwd() == working_folder


def test_exported_files_inherit_the_access_of_their_own_folder(export, monkeypatch, tmp_path):
    """On Windows a file takes its access list from the folder that it is made in, and keeps it when moved."""
    born_in, real_open = {}, io.open

    def recorded(path, mode="r", *more, **options):
        file = real_open(path, mode, *more, **options)
        if "w" in mode and not isinstance(path, int):
            born_in[os.fstat(file.fileno()).st_ino] = Path(path).parent.stat().st_mode & 0o777
        return file

    tmp_path.chmod(0o755)
    monkeypatch.setattr(io, "open", recorded)
    export(tmp_path, "stl,3mf,gwl,h5")
    assert [born_in[path.stat().st_ino] for path in tmp_path.iterdir()] == [0o755] * 6


def test_a_plate_refuses_more_than_the_full_power(export, tmp_path):
    with pytest.raises(InputError, match=r"would need 108 %.*at or below 111"):
        export(tmp_path / "a", "gwl", laser_power_percent=90, plate=True)
    assert not (tmp_path / "a").exists()
    plate = {"powers_percent": [125], "copies": 1}
    assert export(tmp_path / "a", "h5", laser_power_percent=80, plate=plate).plate
    assert "Fill in at most 80 %" in " ".join(export(tmp_path / "b", "gwl", plate=plate).notes)


def test_a_graded_plate_refuses_more_than_the_full_power(design, as_profile, tmp_path):
    porous = load_process("porous-silicon")
    dose = porous.dose.updated(power_percent=[2 * power for power in porous.dose.power_percent])
    options = {"process": porous.updated(dose=dose), "plate": True, "as_printed": False}
    weak, strong = (
        replace(
            design, wavelength_nm=633.0, host_index=1.397, profile=as_profile(np.full((4, 4), fill), porous)
        )
        for fill in (0.5, 1.0)
    )
    assert export_design(weak, tmp_path / "weak", "h5", **options).plate
    with pytest.raises(InputError, match="would need 108 %"):
        export_design(strong, tmp_path / "strong", "h5", **options)


def test_an_interrupted_set_of_files_keeps_its_solves(tmp_path, monkeypatch):
    monkeypatch.setenv("MIELAB_CACHE", str(tmp_path / "cache"))
    with pytest.raises(KeyboardInterrupt), together():
        write_text(tmp_path / "job.gwl", "Write")
        keep_arrays("solve", {"answers": np.arange(3)})
        raise KeyboardInterrupt
    assert not (tmp_path / "job.gwl").exists()
    assert cached_arrays("solve")["answers"].tolist() == [0, 1, 2]
