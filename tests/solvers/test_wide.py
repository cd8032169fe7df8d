"""The one-way model, the beams' modes and the stored block, against the T-matrix of an asymmetric body."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import mielab
from mielab.files.workers import spreading_over
from mielab.particle.voxel_particle import VoxelParticle
from mielab.solvers.orders import outer_order
from mielab.solvers.solver import VoxelSolver
from mielab.solvers.wide import solving
from mielab.solvers.wide.modes import SolvedBeams, mode_weights, reversed_beams
from mielab.solvers.wide.one_way import OneWayModel
from mielab.solvers.wide.response import WideResponse, WideSolve
from mielab.solvers.wide.solver import WideSolver

ORDER, CPU = 11, torch.device("cpu")
GLASS = mielab.Substrate(1.1, 2.4)


def lump(contrast):
    eps = np.ones((6, 6, 6), np.float32)
    eps[:2, 1:, :5] = eps[2:, 1:3, :3] = eps[4:, 3:5, 1:3] = 1 + contrast
    return VoxelParticle(eps, 0.8)


def light(aperture=0.6, substrate=None, order=ORDER, **encoding):
    """The rows of eight discs, and the columns of 64 pixels."""
    optics = mielab.Optics(
        aperture,
        (8, 8),
        mielab.Detectors.spiral(8),
        encoding=mielab.Encoding(**encoding),
        substrate=substrate,
    )
    model = mielab.Classifier(optics, order).float()
    return model.sample_detectors(1e-4).rows, model.incident


def error(found, wanted):
    return float((found - wanted).detach().norm() / wanted.norm())


@pytest.fixture(scope="module")
def tmatrix():
    return VoxelSolver().solve(lump(0.3), ORDER, ORDER).to(torch.complex64)


@pytest.fixture
def solved_beams(monkeypatch):
    """The number of beams in each call of the volume solver."""
    counts, answers = [], solving.VolumeJob.answers
    monkeypatch.setattr(
        solving.VolumeJob, "answers", lambda job, beams: counts.append(beams.shape[1]) or answers(job, beams)
    )
    return counts


@pytest.mark.parametrize("polarization", ["linear", "circular", "radial"])
def test_at_low_contrast_the_one_way_model_is_the_tmatrix_in_both_directions(polarization):
    shape, (rows, columns) = lump(0.02), light(0.3, order=24, polarization=polarization)
    tmatrix = VoxelSolver().solve(shape, 8).resized(24).to(torch.complex64)
    model = OneWayModel(shape, 24, CPU)
    screens, wanted = model.screens(torch.tensor(shape.permittivity)), rows @ tmatrix(columns)
    back_rows, back_columns = reversed_beams(columns).T, reversed_beams(rows.T)
    for found in (
        model.between(screens, rows, columns),
        rows @ model.times(screens, columns),
        model.between(screens, back_rows, back_columns).T,
        (back_rows @ model.times(screens, back_columns)).T,
    ):
        assert error(found, wanted) < 0.08
    # The body's mirror image is much further off, so the bound does test the axes.
    assert error(model.between(screens.flip(2), rows, columns), wanted) > 0.2


def test_the_one_way_model_follows_mie_through_a_phase_of_three_radians():
    places, (rows, columns) = np.arange(-10, 10) + 0.5, light(0.4)
    shares = (10.5 - np.sqrt(places[:, None, None] ** 2 + places[:, None] ** 2 + places**2)).clip(0, 1)
    shape = VoxelParticle(1 + 0.32 * shares, 1.0)
    model, sphere = OneWayModel(shape, ORDER, CPU), mielab.layered_sphere([1.32], [10.0], ORDER)
    found = model.between(model.screens(torch.tensor(shape.permittivity)), rows, columns)
    assert error(found, rows @ sphere.to(torch.complex64)(columns)) < 0.2


@pytest.mark.slow
def test_light_that_leaves_a_tall_foam_sideways_does_not_meet_its_next_image():
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(70, 30, 30)), 1.5)
    shape = VoxelParticle((1 + 0.34 * (noise > 0)).astype(np.float32), 1.0)
    n_max, eps = outer_order(shape.ka), torch.tensor(shape.permittivity)
    rows, columns = light(0.65, order=n_max)
    model, columns = OneWayModel(shape, n_max, CPU, 1.08), columns[:, 10::11]
    wanted = rows @ mielab.solve_volume(eps, 1.0, tolerance=0.01, n_max=n_max)(columns).to(rows)
    assert error(model.between(model.screens(eps), rows, columns), wanted) < 0.3


def test_the_one_way_gradient_meets_finite_differences():
    shape, (rows, columns) = lump(0.3), light()
    model, generator = OneWayModel(shape, ORDER, CPU), torch.Generator().manual_seed(0)
    target = torch.randn(len(rows), columns.shape[1], dtype=torch.complex64, generator=generator)
    eps, step = torch.tensor(shape.permittivity, requires_grad=True), torch.rand(6, 6, 6, generator=generator)

    def loss(values):
        return (model.between(model.screens(values), rows, columns) * target).sum().real

    loss(eps).backward()
    difference = (loss(eps + 0.01 * step) - loss(eps - 0.01 * step)).item() / 0.02
    assert (eps.grad * step).sum().item() == pytest.approx(difference, rel=2e-3)


def test_more_modes_give_a_truer_product_and_none_is_solved_twice(tmatrix):
    shape, (rows, columns), errors, counts = lump(0.3), light(), [], []
    weights = mode_weights(shape.permittivity, shape.lattice, ORDER)
    for share in (1e-1, 1e-2, 1e-4):
        solved = SolvedBeams(lambda beams: iter([tmatrix(beams)]), weights, share)
        errors.append(error(solved.between(rows, columns), rows @ tmatrix(columns)))
        counts.append(solved.beams.shape[1])
        solved.between(rows[::2], 2j * columns.flip(1))
        assert solved.beams.shape[1] == counts[-1]
    assert errors[0] > errors[1] > errors[2] and errors[2] < 0.01
    assert counts[0] < counts[1] < counts[2] < columns.shape[1] / 2


def test_a_few_rows_are_solved_backward_and_each_in_full(tmatrix):
    shape, (rows, columns) = lump(0.3), light()
    weights = mode_weights(shape.permittivity, shape.lattice, ORDER)
    solved, few = SolvedBeams(lambda beams: iter([tmatrix(beams)]), weights, 0.1), rows[[3, 20]]
    found = solved.between(few * torch.tensor([[1.0], [1e-4]]), columns)
    assert error(1e4 * found[1], few[1] @ tmatrix(columns)) < 0.01 and solved.beams.shape[1] == 2


@pytest.mark.slow
def test_a_higher_order_brings_the_response_to_the_tmatrix_also_when_turned_over(tmatrix):
    rows, columns = light()
    wanted = tmatrix.turned_over().between(rows, columns)
    coarse, fine = (
        error(WideSolver().solve(lump(0.3), order, ORDER).turned_over().between(rows, columns), wanted)
        for order in (13, 26)
    )
    assert fine < min(0.02, coarse / 2)


@pytest.mark.slow
def test_a_correction_takes_the_one_way_model_toward_the_full_equations(tmatrix):
    shape, (rows, columns), solver = lump(0.3), light(0.8), WideSolver(one_way=True)
    eps, wanted = torch.tensor(shape.permittivity), rows @ tmatrix(columns)
    before = error(solver.respond(shape, eps, 13, ORDER).between(rows, columns), wanted)
    solver.correct(shape, eps, 13, ORDER)
    assert error(solver.respond(shape, eps, 13, ORDER).between(rows, columns), wanted) < 0.6 * before
    # One beam is solved in full, whatever the model.
    assert error(solver.respond(shape, eps, 13, ORDER)(columns[:, 27]), tmatrix(columns[:, 27])) < 0.04


@pytest.mark.slow
def test_a_stored_block_answers_its_own_light_and_solves_for_any_other(solved_beams):
    rows, columns = light(substrate=GLASS)
    solved = WideSolver().solve(lump(0.3), 16, ORDER)
    wanted = solved.on(GLASS).between(rows, columns)
    arrays = solved.solve.arrays()

    def solves(substrate, *sides):
        solved_beams.clear()
        product = WideResponse(WideSolve(lump(0.3), 16, arrays), ORDER).on(substrate).between(*sides)
        return product, sum(solved_beams)

    product, count = solves(GLASS, rows, columns)
    assert count == 0 and error(product, wanted) < 0.02
    assert solves(None, rows, columns)[1] > 0
    assert solves(GLASS, *light(substrate=GLASS, polarization_angle_rad=1.5))[1] > 0
    assert solves(GLASS, reversed_beams(rows.T).T, columns)[1] > 0


@pytest.mark.slow
def test_the_cache_serves_the_same_body_in_another_frame(solved_beams, monkeypatch, tmp_path):
    monkeypatch.setenv("MIELAB_CACHE", str(tmp_path))
    monkeypatch.setattr(solving, "_LEAST_KEPT_S", 0.0)
    (rows, columns), eps = light(), lump(0.3).permittivity
    first = WideSolver().solve(lump(0.3), 13, ORDER).between(rows, columns)
    framed = VoxelParticle(
        np.pad(eps, ((0, 2), (1, 1), (1, 1)), constant_values=1), 0.8, centre_kr=(0, 0, 0.8)
    )
    assert error(WideSolver().solve(framed, 13, ORDER).between(rows, columns), first) < 1e-4
    assert len(solved_beams) == 1
    WideSolver().solve(lump(0.31), 13, ORDER).between(rows, columns)
    assert len(solved_beams) == 2


@pytest.mark.slow
def test_beams_on_a_cluster_give_the_same_product(monkeypatch):
    import distributed

    monkeypatch.setattr(solving, "_LEAST_KEPT_S", np.inf)
    rows, columns = light(0.9)
    here = WideSolver().solve(lump(0.32), 16, ORDER).between(rows, columns)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", silence_logs=50, **options
    ) as cluster:
        with spreading_over(cluster.scheduler_address):
            there = WideSolver().solve(lump(0.32), 16, ORDER).between(rows, columns)
        calls = cluster.workers[0].state.executed_count
    assert calls >= 2 and error(there, here) < 1e-3
