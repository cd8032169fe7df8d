"""Designs by the volume solver, from their settings to the bench, on the smallest bodies."""

import json
import runpy
import sys

import numpy as np
import pytest
import torch

import mielab
from mielab.fabrication.offset import offset_fill
from mielab.files.settings import nested, parse_settings
from mielab.solvers.mie import layered_sphere
from mielab.solvers.solver import VoxelSolver
from mielab.solvers.wide import solving
from mielab.training.particles.parametrisations import design_space
from mielab.training.particles.settings import DesignSettings
from mielab.training.transforms.transform import Step

WATER = "ip-dip-63x-immersed"
LABELS = np.arange(300) % 3
PATTERNS = np.kron(np.random.default_rng(0).random((3, 3, 3)) > 0.5, np.ones((3, 3)))
DATA = (PATTERNS[LABELS] * np.random.default_rng(1).uniform(0.7, 1, (300, 9, 9)), LABELS)
SMALL = {"preset": "wide", "ka": 6.5, "training": {"steps": 20, "batch_size": 50}}


def resolved(keys):
    return parse_settings(nested(keys), DesignSettings, "test").resolved()


def test_a_marked_aperture_is_the_sine_times_the_hosts_index():
    chosen = resolved({"solver": "volume", "process": WATER})
    assert chosen.preset.name == "wide"
    assert chosen.settings.optics.numerical_aperture == pytest.approx(0.9 / 1.32)
    for keys, sine in (
        ({"preset": "wide", "optics.numerical_aperture": 0.5}, 0.5),
        ({"process": WATER, "optics.marked_aperture": 1.2}, 1.2 / 1.32),
        ({"optics.marked_aperture": 0.7}, 0.7),
    ):
        assert resolved(keys).settings.optics.numerical_aperture == pytest.approx(sine)


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"optics.marked_aperture": 1.1}, "lower marked_aperture"),
        ({"optics.marked_aperture": 0.5, "optics.numerical_aperture": 0.5}, "Keep one"),
        ({"solver": "volume", "symmetry": "axial"}, "another symmetry"),
        ({"envelope": "box", "symmetry": "3-fold"}, "Choose a cylinder"),
        ({"aspect": 2}, "Leave out aspect"),
        ({"corrections": 2}, "volume"),
    ],
)
def test_settings_that_cannot_hold_are_refused(keys, remedy):
    with pytest.raises(mielab.InputError, match=remedy):
        resolved(keys)


@pytest.mark.parametrize(("envelope", "area"), [("cylinder", np.pi), ("box", 4.0)])
@pytest.mark.parametrize("process", [None, WATER])
def test_an_envelope_has_its_volume_and_lies_in_the_bounding_sphere(envelope, area, process):
    chosen = resolved({"solver": "volume", "envelope": envelope, "aspect": 0.5, "ka": 12, "process": process})
    region = design_space(chosen.settings, chosen.process).region
    full = region.particle(region.allowed.astype(float), region.wavelength_nm)
    volume = (full.permittivity > 1).sum() * np.prod(full.lattice.pitches_kr)
    assert 0.88 < volume / (area * 12**3) <= 1 + 1e-6
    assert 0.93 * region.ka < full.ka <= region.ka * (1 + 1e-6)


@pytest.mark.parametrize("symmetry", ["none", "4-fold"])
def test_any_coarse_field_gives_a_printable_body_that_its_blocks_stand_for(symmetry):
    chosen = resolved({"preset": "wide", "ka": 10, "symmetry": symmetry})
    space = design_space(chosen.settings, chosen.process)
    region, values = space.region, space.parametrisation.values
    assert values.numel() * 32 == np.prod(region.cells.shape)
    with torch.no_grad():
        values.copy_(torch.randn(values.shape, generator=torch.Generator().manual_seed(1)))
        trained = space.parametrisation(Step(region.cells, 0.7, is_training=True))
        fill = space.parametrisation(Step(region.cells)).numpy()
    assert set(np.unique(fill)) == {0, 1} and 0.2 < fill[region.allowed].mean() < 0.8
    assert trained.sum().item() == pytest.approx(fill.sum(), rel=1e-4)
    assert symmetry == "none" or np.array_equal(fill, np.rot90(fill, 1, (1, 2)))
    body = mielab.Body.from_profile(region.profile(fill, 1550.0), 1550.0)
    assert mielab.check_design(body, process=WATER).printable


@pytest.mark.parametrize("hatches", [-1, 1])
def test_a_dose_error_in_training_moves_as_much_resin_as_the_table_of_tolerances_does(hatches):
    chosen = resolved({"preset": "wide", "ka": 14})
    space = design_space(chosen.settings, chosen.process)
    region, values = space.region, space.parametrisation.values
    with torch.no_grad():
        values.copy_(torch.randn(values.shape, generator=torch.Generator().manual_seed(1)))
        trained = space.parametrisation(Step(region.cells, 0.7, hatches, is_training=True)).sum().item()
    solid = space.body.solid.numpy()
    moved = offset_fill(solid, 0.1 * hatches, (0.2, 0.1, 0.1), (2, 1, 1)).sum() / 2
    assert trained - solid.sum() == pytest.approx(moved - solid.sum(), rel=0.15)


class Stop(Exception):
    pass


def stop_at(step):
    def watch(progress):
        if progress.step == step:
            raise Stop

    return watch


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    """Interrupted after its correction, and resumed."""
    out, settings = tmp_path_factory.mktemp("wide"), SMALL | {"training": {"steps": 30, "batch_size": 50}}
    with pytest.raises(Stop):
        mielab.design_particle(settings, data=DATA, out=out, callback=stop_at(20))
    return mielab.design_particle(settings, data=DATA, out=out, resume=True)


@pytest.mark.slow
def test_the_verified_powers_are_the_tmatrixs_and_the_file_gives_them_with_no_solve(designed, monkeypatch):
    assert designed.converged and designed.accuracy > 0.9 and designed.tmatrix_path is None
    monkeypatch.setattr(solving, "remembered_beams", None)
    design = mielab.load_design(designed.design_path)
    assert mielab.check_design(design).printable
    model = mielab.Classifier(design.optics, design.tmatrix.n_max)
    exact = VoxelSolver().solve(design.particle, 15)
    stored, wanted = (model.powers(one, DATA[0][:9]).detach() for one in (design.tmatrix, exact))
    assert (stored - wanted).norm() < 0.04 * wanted.norm()
    with pytest.raises(mielab.InputError, match="no T-matrix"):
        mielab.as_tmatrix(design)


@pytest.mark.slow
def test_the_export_solves_the_print_and_its_stated_errors_by_volume(designed, tmp_path):
    printed = mielab.export_design(
        designed.design_path, tmp_path, "stl", data=mielab.load_dataset(DATA)
    ).as_printed
    assert printed.solver == "volume" and printed.converged and printed.accuracy == designed.accuracy
    assert [row.quantity for row in printed.tolerances if row.stated] == ["dose", "dose", "index", "index"]


@pytest.mark.slow
def test_an_ideal_bench_reads_the_designs_powers_and_a_harsh_one_is_explained(designed, tmp_path):
    design, images = mielab.load_design(designed.design_path), mielab.load_dataset(DATA)
    run = mielab.load(mielab.measure(design, "simulated-ideal", data=images, samples=6, out=tmp_path).path)
    assert np.linalg.norm(run.powers - run.expected_powers) < 0.03 * np.linalg.norm(run.expected_powers)
    assert mielab.calibrate(design, "simulated-harsh", samples=300).unexplained_share < 0.1


@pytest.mark.slow
def test_the_control_that_is_printed_is_the_sphere_of_mie_theory(designed, repository):
    design, images = mielab.load_design(designed.design_path), mielab.load_dataset(DATA)
    control = runpy.run_path(str(repository / "simulations/harsh_bench.py"))["control_of"](design, images)
    sphere = layered_sphere([design.particle.permittivity.max()], [SMALL["ka"]], 15)
    found, wanted = (
        mielab.Classifier(control.optics, one.n_max).powers(one, DATA[0][:9]).detach()
        for one in (control.tmatrix, sphere)
    )
    assert (found - wanted).norm() < 0.05 * wanted.norm()
    assert not np.allclose(control.optics.mask_rad, design.optics.mask_rad, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "name"), [([], "design"), (["--control"], "design-control")])
def test_the_whole_way_runs_small(designed, repository, tmp_path, monkeypatch, flags, name):
    monkeypatch.setattr(mielab, "load_dataset", lambda _, load=mielab.load_dataset: load(DATA))
    flags = ["--quick", "--printer", "--design", str(designed.design_path), "--out", str(tmp_path), *flags]
    monkeypatch.setattr(sys, "argv", ["harsh_bench.py", *flags])
    runpy.run_path(str(repository / "simulations/harsh_bench.py"), run_name="__main__")
    (table,) = json.loads((tmp_path / f"{name}-printed.json").read_text())["tables"]
    assert [row[3] for row in table["rows"]] == ["no", "yes"] and table["rows"][0][-1] > 0.6


@pytest.mark.slow
def test_a_loss_of_one_beam_is_lowered_on_the_full_equations_and_its_body_is_stored(tmp_path):
    def loss(response):
        return -mielab.differential_cross_section(response, 0.6, 0.0).sum()

    options = {"permittivity_range": (1, 1.3), "envelope": "box", "aspect": 0.5}
    body = mielab.optimise(loss, 3.0, steps=10, solver="volume", out=tmp_path, **options)
    record = body.optimisation
    assert record.converged and record.loss < record.history[0].loss
    assert loss(VoxelSolver().solve(body.particle, 12)).item() == pytest.approx(record.loss, rel=0.03)
    assert loss(mielab.load(tmp_path).tmatrix).item() == pytest.approx(record.loss, rel=0.01)


@pytest.mark.slow
def test_ports_train_on_the_full_equations():
    beams = [mielab.beams.Gaussian(3.0, focus_kr=(x, 0, 0)) for x in (-2.0, 2.0)]
    task = mielab.training.Sorting(mielab.Ports(beams, beams), substrate=mielab.Substrate(1.1, 3.0))
    body = mielab.optimise(task, 3.0, steps=3, solver="volume", permittivity_range=(1, 1.3))
    exact = task.metrics(VoxelSolver().solve(body.particle, 10))
    assert body.optimisation.metrics == pytest.approx(exact, abs=0.1)


def test_a_chip_in_the_glass_is_refused_before_the_training(tmp_path):
    with pytest.raises(mielab.InputError, match="buried in its substrate"):
        mielab.design_particle(SMALL | {"preset": "wide+chip"}, data=DATA, out=tmp_path)
