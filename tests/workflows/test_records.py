"""The shipped designs: their files, their rules and the figures that the manual quotes."""

import json
import runpy

import numpy as np
import pytest
import torch

import mielab
from mielab.data import named
from mielab.design.evaluation import evaluate
from mielab.files.settings import load_settings, parse_settings
from mielab.solvers.orders import outer_order
from mielab.solvers.wide.solver import WideSolver
from mielab.studies.study import Study
from mielab.training.classification import Classification
from mielab.training.particles.problem import ParticleProblem
from mielab.training.particles.settings import DesignSettings
from mielab.training.settings import TrainingSettings

PRINTED = [
    f"fabrication/designs/{name}"
    for name in ("mnist-resin", "mnist-resin-solid", "mnist-graded", "fashion-resin", "mnist-ka10-3d")
]
LARGE = [
    f"fabrication/designs/{name}"
    for name in ("mnist-3d", "mnist-3d-bare", "mnist-robust", "mnist-camera", "fashion-camera")
]
WIDE = [
    f"fabrication/designs/{name}"
    for name in ("mnist-wide", "mnist-wide-bare", "mnist-wide-pairs", "mnist-chip", "fashion-wide")
]
PARTICLES = ["simulations/records/mnist-paper", *PRINTED]
OPERATOR = "simulations/records/mnist-operator"


@pytest.fixture(scope="module")
def mnist(shared_folder):
    return mielab.load_dataset(shared_folder / "data/mnist")


def fashion():
    if named.local_copy(named.FASHION_MNIST) is None:
        pytest.skip("Debian's dataset-fashion-mnist is not installed")
    return mielab.load_dataset("fashion-mnist")


@pytest.mark.slow
@pytest.mark.parametrize("stem", [OPERATOR, *PARTICLES])
def test_the_stored_accuracy_is_that_of_the_scatterer(stem, repository, mnist):
    design = mielab.load_design(repository / f"{stem}.h5")
    tmatrix = design.tmatrix
    if design.particle is not None:
        tmatrix = mielab.solve_particle(design.particle, design.figures.n_max).resized(tmatrix.n_max)
    images = (fashion() if "fashion" in stem else mnist).test
    found = evaluate(tmatrix, design.optics, images).accuracy
    assert found == pytest.approx(design.figures.accuracy, abs=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stem", [stem for stem in LARGE if "mnist-camera" not in stem])
def test_a_large_record_gives_its_accuracy_at_an_order_that_it_never_met(stem, repository, mnist):
    """Its verified order would take minutes, and so would the squares of the finer camera."""
    design = mielab.load_design(repository / f"{stem}.h5")
    tmatrix = mielab.solve_particle(design.particle, design.configuration["n_max"] + 3)
    images = (fashion() if "fashion" in stem else mnist).test
    found = evaluate(tmatrix, design.optics, images).accuracy
    assert found == pytest.approx(design.figures.accuracy, abs=0.006)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Cubes of")
@pytest.mark.parametrize("stem", WIDE)
def test_a_wide_record_keeps_to_the_rule_and_gives_its_accuracy_on_other_cubes(stem, repository, mnist):
    """Its verified order would take ten minutes, so the cubes are larger, and more modes are left out."""
    path = repository / f"{stem}.h5"
    design = mielab.load_design(path)
    assert path.stat().st_size < 2e6 and design.process["name"] == "ip-dip-63x-immersed"
    assert {finding.kind for finding in mielab.check_design(design).findings} <= {"barely-drained"}
    assert 2 * design.profile.radius_um <= 25 and design.optics.detectors.field == "total"
    reach = 1 if design.optics.detectors.zone == "chip" else max(design.optics.detectors.reaches().max(), 1)
    assert design.host_index * design.optics.numerical_aperture * reach <= 0.9 + 1e-9
    response = WideSolver().solve(design.particle, int(0.9 * outer_order(design.particle.ka)))
    found = evaluate(response, design.optics, (fashion() if "fashion" in stem else mnist).test).accuracy
    assert found == pytest.approx(design.figures.accuracy, abs=0.01)


@pytest.mark.parametrize("stem", [OPERATOR, *PARTICLES, *LARGE, *WIDE])
def test_the_manual_quotes_the_stored_figures(stem, repository):
    figures = mielab.load_design(repository / f"{stem}.h5").figures
    page = (repository / "docs/results.md").read_text(encoding="utf-8")
    assert all(f"{value:.4f}" in page for value in (figures.accuracy, figures.control_accuracy) if value)


@pytest.mark.parametrize("stem", [*PARTICLES, *LARGE, *WIDE, "fabrication/designs/mnist-resin-start"])
def test_a_particle_ships_with_the_configuration_that_made_it(stem, repository):
    path, design = repository / f"{stem}.toml", mielab.load_design(repository / f"{stem}.h5")
    problem = ParticleProblem.read(load_settings(path, DesignSettings), path.parent)
    # Keys that came later stand at defaults which do what the record's release did.
    settings = parse_settings(design.configuration, DesignSettings, stem)
    if "resin" in stem and design.optics.substrate is None:
        settings = settings.updated(optics=settings.optics.updated(substrate="none"))
    stored = ParticleProblem.read(settings, path.parent)
    assert problem.configuration == stored.configuration
    assert design.figures.converged


@pytest.fixture
def records(repository):
    return runpy.run_path(str(repository / "simulations/records.py"))


@pytest.mark.slow
def test_the_mode_sorter_sorts_when_it_is_solved_again(records, repository):
    body = mielab.load_body(repository / "fabrication/designs/mode-sorter.h5")
    settings = load_settings(repository / "fabrication/designs/mode-sorter.toml", Study).settings
    record = body.optimisation
    assert all(record.settings[key] == settings[key] for key in settings.keys() & record.settings.keys())
    assert {finding.kind for finding in mielab.check_design(body).findings} <= {"barely-drained"}
    assert 2 * body.profile.radius_um <= 25 and record.converged
    found = records["sorter_task"]().metrics(body.label(WideSolver().solve(body.particle, 105), 1550.0))
    assert found["insertion_loss_db"] == pytest.approx(record.metrics["insertion_loss_db"], abs=0.05)
    assert found["crosstalk_db"] == pytest.approx(record.metrics["crosstalk_db"], abs=1.5)


@pytest.mark.slow
def test_the_records_are_exported_small(records, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["records.py", "--quick", "--out", str(tmp_path)])
    records["main"]()
    (table,) = json.loads((tmp_path / "records.json").read_text())["tables"]
    ((_, exposed, designed, *_),) = table["rows"]
    assert float(exposed) == pytest.approx(float(designed), abs=0.05)


def test_the_paper_record_keeps_to_the_papers_setting(repository):
    design = mielab.load_design(repository / f"{PARTICLES[0]}.h5")
    permittivity, detectors = design.particle.permittivity, design.optics.detectors
    assert np.isrealobj(permittivity) and permittivity.min() >= 1 and design.particle.ka <= 20
    assert (len(detectors), detectors.field, design.optics.needs_control) == (10, "scattered", False)


@pytest.mark.parametrize("stem", PRINTED)
def test_a_printable_record_passes_the_checker(stem, repository, run_cli):
    design = mielab.load_design(repository / f"{stem}.h5")
    assert run_cli("check", repository / f"{stem}.h5").code == 0
    assert design.optics.detectors.field == "total" and design.figures.n_max <= 70
    np.testing.assert_allclose(design.profile.to_particle(1550).permittivity, design.particle.permittivity)


@pytest.mark.slow
@pytest.mark.parametrize("stem", [PRINTED[-1], *LARGE])
def test_a_3d_record_can_be_built(stem, repository):
    design = mielab.load_design(repository / f"{stem}.h5")
    assert design.process["name"] in ("ip-dip-63x", "ip-dip-63x-immersed")
    assert {finding.kind for finding in mielab.check_design(design).findings} <= {"barely-drained"}
    detectors = design.optics.detectors
    assert (detectors.field, detectors.direction, design.optics.class_count) == ("total", "forward", 10)
    assert design.optics.numerical_aperture * detectors.reaches().max() <= 0.9 + 1e-9
    assert design.host_index * design.optics.substrate.index == pytest.approx(1.444, abs=1e-3)
    assert design.figures.accuracy > design.figures.control_accuracy


@pytest.mark.slow
def test_the_pruned_readout_of_training_classifies_as_evaluation_does(repository, mnist):
    design, images = mielab.load_design(repository / f"{PRINTED[2]}.h5"), mnist.train.subset(slice(1000))
    tmatrix = design.tmatrix.resized(42)
    objective = Classification(design.optics, 42, images, TrainingSettings(mask=True, pruned_share=0.002))
    objective.start_round(0.0)
    objective(tmatrix)
    powers = objective.powers(objective.model.system(tmatrix), torch.arange(1000))
    found = objective.model.readout(powers).argmax(dim=1).numpy()
    assert np.mean(found != evaluate(tmatrix, design.optics, images).predictions) < 0.01


@pytest.mark.slow
def test_figure_5_runs_small(repository, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["figure5.py", "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(repository / "simulations/figure5.py"), run_name="__main__")
    (table,) = json.loads((tmp_path / "figure5.json").read_text())["tables"]
    assert [row[:2] for row in table["rows"]] == [["the paper's recipe", 3], ["robust recipe", 3]]
    assert (tmp_path / "figure5.png").stat().st_size > 20_000


@pytest.mark.slow
@pytest.mark.parametrize(("name", "ka"), [("levers", 2), ("resin_sizes", 5)])
def test_a_design_study_runs_small(name, ka, repository, tmp_path, monkeypatch):
    study = load_settings(repository / f"simulations/{name}.toml", Study)
    monkeypatch.chdir(repository / "simulations")
    sample = mielab.load_dataset("sample")
    few = [part.subset(slice(50)) for part in (sample.train, sample.validation, sample.test)]
    small = study.updated(grid={"ka": [ka]})
    assert not mielab.run_sweep(
        small, out=tmp_path, data=mielab.Dataset("few", *few), quick=True, workers=1
    ).failed


@pytest.mark.slow
def test_the_overview_picture_is_drawn(repository, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["overview.py", "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(repository / "simulations/overview.py"), run_name="__main__")
    assert (tmp_path / "overview.png").stat().st_size > 20_000


@pytest.mark.slow
def test_weights_are_trained_for_a_camera_design(repository, tmp_path, monkeypatch):
    settings = {"ka": 2, "optics": {"camera_side": 6}}
    made = mielab.design_particle(settings, out=tmp_path, data="sample", steps=2, readout="regions")
    flags = ["--quick", "--moved-copies", "--design", str(made.design_path), "--out", str(tmp_path)]
    monkeypatch.setattr("sys.argv", ["camera_weights.py", *flags])
    runpy.run_path(str(repository / "simulations/camera_weights.py"), run_name="__main__")
    (table,) = json.loads((tmp_path / "design.json").read_text())["tables"]
    assert [row[0] for row in table["rows"][:2]] == ["the particle", "a plain sphere"]
    assert float(table["rows"][2][2]) > 0.5
