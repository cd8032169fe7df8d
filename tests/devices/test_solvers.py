"""The solvers on the stand-in device: the CPU's results, with few transfers."""

import tempfile
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import mielab
from mielab import InputError, Symmetry, devices, solve_voxels
from mielab.products import add_product, differentiable_product
from mielab.solvers.propagator.blocks import propagator_blocks
from mielab.training.particles.problem import ParticleProblem
from mielab.training.particles.settings import DesignSettings


def blocky(shape, loss=0.0):
    real, imaginary = torch.from_numpy(np.random.default_rng(0).uniform(1, 2.5, (2, *shape)))
    return real + 1j * loss * imaginary if loss else real


def with_gradient(solve, eps):
    """T, and the gradient of a loss that weighs each of its entries differently."""
    eps = eps.clone().requires_grad_()
    entries = solve(eps)
    angles = torch.arange(entries.numel(), dtype=torch.float64, device=eps.device).view(entries.shape) ** 2
    (entries * torch.exp(1j * angles)).sum().real.backward()
    assert entries.device == eps.grad.device == eps.device
    return entries.detach(), eps.grad


def assert_same_on_both(solve, eps, device, share):
    for here, there in zip(with_gradient(solve, eps), with_gradient(solve, eps.to(device)), strict=True):
        assert (there.cpu() - here).norm() < share * here.norm()


@pytest.mark.parametrize(("rule", "loss"), [("factorised", 0), ("factorised", 0.2), ("paper", 0)])
def test_voxels_give_the_cpus_result(stand_in, rule, loss):
    def solve(eps):
        return solve_voxels(eps, 0.5, 3, rule=rule, kept_order=2, refinement=0.3, inverse_eps=1 / eps).entries

    assert_same_on_both(solve, blocky((3, 4, 4), loss), stand_in.device, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("symmetry", "most"), [("none", 6), (Symmetry(2, "y"), 16)])
def test_the_transfers_of_a_3d_solve_are_few_at_any_order(stand_in, symmetry, most):
    eps = blocky((10, 12, 12)).float()
    eps = (eps + eps.flip(1) + eps.flip(2) + eps.flip(1, 2)).to(stand_in.device) / 4
    counts = []
    for order in (3, 7, 3, 7):
        stand_in.reset()
        options = {"symmetry": symmetry, "refinement": 0.5}
        with_gradient(lambda values: solve_voxels(values, 0.21, order, **options).entries, eps)  # noqa: B023
        counts.append((stand_in.to_device, stand_in.to_host))
    # Even a first solve sends its tables in a few packets.
    assert max(counts[0][0], counts[1][0]) <= 12 and counts[0][1] == counts[1][1]
    assert counts[2] == counts[3] and stand_in.to_device == 0 and stand_in.to_host <= most, stand_in.places
    assert stand_in.numbers_moved < 50


def test_voxels_are_checked_where_they_lie(stand_in):
    eps = blocky((3, 4, 6))
    y, x = torch.arange(-11.5, 12)[:, None], torch.arange(-11.5, 12)
    trefoil = 1 + ((x + 1j * y).abs() < 8 + 3 * (3 * (x + 1j * y).angle() + 1).cos())[None].double()
    solve_voxels(trefoil.to(stand_in.device), 0.1, 1, symmetry=Symmetry(3), refinement=0.1)
    assert stand_in.numbers_moved > 0 and stand_in.to_host <= 5
    for voxels, symmetry, cause in [
        (trefoil, Symmetry(5), "no 5-fold axis"),
        (eps, Symmetry(1, "x"), "no mirror"),
        (eps.where(eps != eps[1, 2, 3], torch.nan), None, r"\(1, 2, 3\) is not finite"),
        (eps.where(eps != eps[2, 0, 5], 0), None, r"\(2, 0, 5\) is zero"),
    ]:
        with pytest.raises(InputError, match=cause):
            solve_voxels(voxels.to(stand_in.device), 0.1, 2, symmetry=symmetry)


@pytest.mark.parametrize(
    ("rule", "loss", "order", "kept_order"),
    [
        ("factorised", 0, 4, 4),
        ("paper", 0.2, 3, 3),
        pytest.param("blended", 0.2, 9, 7, marks=pytest.mark.slow),
    ],
)
def test_plain_torch_gives_what_the_compiled_axial_solver_does(stand_in, rule, loss, order, kept_order):
    def solve(eps):
        edges = np.array([0, 0.8, 1.3, 2.0]), np.array([0, 0.5, 1.4, 2.0, np.pi])
        return propagator_blocks(eps, *edges, order, rule, 0.4, kept_order=kept_order)

    assert_same_on_both(solve, blocky((3, 4), loss), stand_in.device, 1e-9)
    assert stand_in.transfers <= 6, stand_in.places


@pytest.mark.slow
def test_the_plain_gradient_stays_exact_at_the_centre_of_a_large_particle(stand_in):
    def solve(eps):
        edges = np.linspace(0, 14, 5), np.linspace(0, np.pi, 4)
        return propagator_blocks(eps, *edges, 32, "factorised", 0.25, kept_order=1)

    assert_same_on_both(solve, blocky((4, 3)), stand_in.device, 1e-9)


@pytest.mark.parametrize("method", ["propagator", "recursion"])
def test_solve_runs_on_the_device_of_the_permittivity(stand_in, method):
    def solve(eps):
        return mielab.solve(eps, 1.0, 2, method=method, refinement=0.3).entries

    assert_same_on_both(solve, blocky((2, 3)), stand_in.device, 1e-9)


def test_large_products_leave_the_cpus_own_routine_alone(stand_in):
    left, right = blocky((2, 128, 128)).float()
    total = torch.zeros(128, 128, device=stand_in.device)
    add_product(total, left.to(total), right.to(total), 2.0)
    torch.testing.assert_close(total.cpu(), 2 * left @ right)
    assert_same_on_both(lambda one: differentiable_product(one, right.to(one)), left, stand_in.device, 1e-5)


def test_the_limits_on_memory_follow_the_device(stand_in, monkeypatch):
    def with_memory(gibibytes):
        card = SimpleNamespace(total_memory=gibibytes * 2**30)
        monkeypatch.setattr(torch.standin, "get_device_properties", lambda device: card, raising=False)

    with_memory(1e-4)
    for solve in (partial(solve_voxels, n_max=4), mielab.solve_volume):
        with pytest.raises(InputError, match="beyond the"):
            solve(torch.full((6, 6, 6), 2.0, device=stand_in.device), 0.5)
    with_memory(80)
    model = ParticleProblem.read(DesignSettings(preset="printable-3d", ka=36)).model()
    model.check_size(stand_in.device)
    with pytest.raises(InputError, match="the solver's limit"):
        model.check_size("cpu")


def test_workers_take_the_cards_in_turn(stand_in, monkeypatch, tmp_path):
    monkeypatch.setattr(torch.standin, "device_count", lambda: 3)
    monkeypatch.setattr(devices, "resolve_device", torch.device)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    # Each new process starts with no choice of its own.
    choose = devices.own_device.__wrapped__
    assert [choose("standin").index for _ in range(4)] == [0, 1, 2, 0] and choose("standin:2").index == 2
