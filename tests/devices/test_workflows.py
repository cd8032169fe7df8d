"""Whole jobs on the stand-in device: they give the CPU's results, and a checkpoint moves between the two."""

from functools import partial

import gpu
import numpy as np
import pytest
import torch

import mielab

# Runs this short, at such low orders, do not converge and say so.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mielab.MielabWarning")]

LABELS = np.arange(60) % 3
DATA = (
    np.random.default_rng(0).random((3, 6, 6))[LABELS] * np.random.default_rng(1).random((60, 6, 6)),
    LABELS,
)
OPERATOR = {"n_max": 2, "training": {"steps": 30, "mask": True, "positions": True, "gains": True}}
RESIN = {
    "process": "ip-dip-63x",
    "ka": 4.6,
    "starting_fill": 0.9,
    "training": {"steps": 30, "batch_size": 20},
}


class Stop(Exception):
    pass


def rounds(job, stand_in, count, **options):
    """The loss and the transfers of each of the first rounds of ten steps. The job is then interrupted."""
    seen = []

    def watch(progress):
        seen.append((progress.loss, stand_in.places))
        stand_in.reset()
        if len(seen) == count:
            raise Stop

    with pytest.raises(Stop):
        job(callback=watch, **options)
    return seen


def transfers(places, *, tables):
    """Checkpoints come by the clock. The solver's tables are sent again when the jitter changes its steps."""
    left_out = ("training.checkpoint:",) if tables else ("training.checkpoint:", "mielab.devices:")
    return sum(count for place, count in places.items() if not any(name in place for name in left_out))


def test_a_3d_design_step_gives_the_cpus_loss_with_few_transfers_at_any_order(stand_in, tmp_path):
    def design(order, device):
        job = partial(mielab.design_particle, RESIN, symmetry="none", data=DATA, n_max=order, device=device)
        return rounds(job, stand_in, 2, out=tmp_path / f"{order}-{device}")

    here, low, high = design(2, "cpu"), design(2, "standin"), design(4, "standin")
    assert [loss for loss, _ in low] == pytest.approx([loss for loss, _ in here], rel=1e-4)
    # In the second round every step searches for a printable body, and the detectors move.
    (_, at_low), (_, at_high) = low[1], high[1]
    assert any("transforms.printable" in place for place in at_low)
    assert any("training.placement" in place for place in at_low)
    assert transfers(at_low, tables=False) == transfers(at_high, tables=False), (at_low, at_high)
    assert transfers(at_high, tables=True) <= 10 * 15, at_high


@pytest.mark.parametrize(("first", "then"), [("cpu", "standin"), ("standin", "cpu")])
def test_an_operators_checkpoint_resumes_on_the_other_device(stand_in, tmp_path, first, then):
    train = partial(mielab.train_operator, OPERATOR, data=DATA)
    whole = mielab.load_design(train(out=tmp_path / "whole").design_path)
    rounds(train, stand_in, 1, out=tmp_path / "cut", device=first)
    steps = []
    stand_in.reset()
    train(
        out=tmp_path / "cut", resume=True, device=then, callback=lambda progress: steps.append(progress.step)
    )
    resumed = mielab.load_design(tmp_path / "cut")
    assert steps == [20, 30] and (stand_in.operations > 0) == (then == "standin")
    assert (resumed.tmatrix.dense() - whole.tmatrix.dense()).abs().max() < 1e-3
    np.testing.assert_allclose(resumed.optics.detectors.centres, whole.optics.detectors.centres, atol=1e-3)


@pytest.mark.parametrize("symmetry", ["axial", "none"])
def test_a_resin_design_is_finished_and_evaluated_on_the_device(stand_in, tmp_path, symmetry):
    settings = RESIN | {"training": {"steps": 12, "batch_size": 20}}
    design = partial(
        mielab.design_particle, settings, symmetry=symmetry, data=DATA, n_max=2, out=tmp_path / "run"
    )
    rounds(design, stand_in, 1)
    design(resume=True, device=stand_in.device)
    assert stand_in.operations > 0
    evaluate = partial(mielab.evaluate_design, tmp_path / "run", data=DATA)
    stand_in.reset()
    there = evaluate(device=stand_in.device)
    assert stand_in.operations > 0
    here = evaluate()
    assert there.accuracy == here.accuracy
    assert there.detected_share == pytest.approx(here.detected_share, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"ka": 1.0, "transforms": [lambda fill: fill**2]},
        {"ka": 1.0, "symmetry": "2-fold"},
        {"ka": 4.6, "process": "ip-dip-63x", "starting_fill": 0.9},
    ],
    ids=["axial", "3D", "carved"],
)
def test_optimise_finds_the_cpus_body(stand_in, options):
    places = set()

    def loss(tmatrix):
        places.add(tmatrix.device)
        return -mielab.cross_sections(tmatrix).scattering

    there = mielab.optimise(loss, steps=4, n_max=2, device=stand_in.device, **options)
    assert places == {stand_in.device} and there.tmatrix.device == torch.device("cpu")
    here = mielab.optimise(loss, steps=4, n_max=2, **options)
    assert there.optimisation.loss == pytest.approx(here.optimisation.loss, rel=0.02)


@pytest.mark.parametrize(
    "shape", ['"cylinder"\nradius_nm = 150\nheight_nm = 200', '"box"\nsize_nm = [200, 300, 250]']
)
def test_the_command_solve_writes_the_cpus_file(stand_in, tmp_path, run_cli, shape):
    (tmp_path / "part.toml").write_text(
        f"shape = {shape}\nindex = 1.5\nwavelength_nm = 1550\nradial_cells = 4"
    )
    found = []
    for device in ("cpu", "standin"):
        file = tmp_path / f"{device}.tmat.h5"
        assert (
            run_cli("solve", tmp_path / "part.toml", "--n-max", 2, "--device", device, "--out", file).code
            == 0
        )
        assert (stand_in.operations > 0) == (device == "standin")
        found.append(mielab.load(file))
    here, there = (one.dense() for one in found)
    assert (there - here).norm() < 1e-4 * here.norm()


def test_a_sweep_runs_its_points_on_the_device(stand_in, tmp_path):
    sweep = partial(
        mielab.run_sweep, {"settings": {"training": {"steps": 10}}, "grid": {"n_max": [1, 2]}}, data=DATA
    )
    there = sweep(out=tmp_path / "there", device="standin")
    assert stand_in.operations > 0 and not there.failed
    assert there.summary == sweep(out=tmp_path / "here", workers=1).summary
    with pytest.raises(mielab.InputError, match="absent"):
        sweep(out=tmp_path / "nowhere", device="cuda:99")


def test_a_wide_body_is_designed_as_on_the_cpu(stand_in):
    work, limit = gpu.CHECKS["Wide design, by the one-way model"]
    assert gpu.difference(work("cpu"), work(stand_in.device)) < limit and stand_in.operations > 0
