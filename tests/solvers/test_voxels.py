"""The 3D solver against treams, the axial solver, Mie theory and finite differences."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from voxel_cases import adjoint, random_body, with_gradient

import mielab
from mielab import InputError, Symmetry, solve_voxels
from mielab.particle import solids
from mielab.solvers.reference.exact_spheres import exact_spheres
from mielab.tmatrix.comparison import relative_error

SPHERES = {
    "off every axis": ([2.35], [1.5], [(0.6, -0.4, 0.5)]),
    "three unequal": (
        [2.35, 1.8, 2 + 0.2j],
        [1.1, 0.8, 0.6],
        [(1, 0.3, -0.5), (-1, 0.6, 0.4), (0.1, -1.2, 0.9)],
    ),
}


def drawn(permittivities, radii, centres):
    return solids.spheres(radii, centres, 30).particle(permittivities, 1.0)


def blocky(seed, shape=(3, 4, 4)):
    return np.random.default_rng(seed).uniform(1, 2.5, shape)


@pytest.mark.parametrize("case", SPHERES)
def test_spheres_meet_treams_entry_by_entry_and_the_tolerance_holds(case):
    exact, particle = exact_spheres(*SPHERES[case], 5), drawn(*SPHERES[case])
    quick = mielab.solve_particle(particle, 8)
    assert (quick.resized(5).dense() - exact.dense()).abs().max() < 0.01 * exact.dense().abs().max()
    asked = mielab.solve_particle(particle, 9, tolerance=0.005)
    assert relative_error(asked, exact) < 0.005 and asked.estimated_error <= 0.005


def test_a_tilted_spheroid_is_the_axial_solvers_rotated():
    alpha, beta = 0.7, 0.9
    places = (np.arange(96) - 47.5) * 0.04
    points = np.stack(np.meshgrid(places, places, places, indexing="ij")[::-1], axis=-1)
    upright = points @ Rotation.from_euler("ZY", [alpha, beta]).as_matrix()
    eps = np.where(((upright / [1.0, 1.0, 1.8]) ** 2).sum(axis=-1) < 1, 2.35, 1.0)
    axial = mielab.solve_particle(mielab.shapes.spheroid(2.35, 1.0, 1.8), 6, method="surface")
    solved = solve_voxels(eps, 0.04, 9)
    assert relative_error(solved, axial.rotated(alpha, beta)) < 0.01
    assert relative_error(solved, axial.rotated(-alpha, beta)) > 0.1


@pytest.mark.parametrize(
    "symmetry",
    [Symmetry(*one) for one in ((1, "x"), (1, "y"), (1, "z"), (2, ""), (4, ""), (2, "xy"), (4, "xyz"))],
)
def test_each_symmetry_is_found_and_gives_the_result_of_none(symmetry):
    eps = blocky(1)
    eps = (
        sum(np.rot90(eps, turn * 4 // symmetry.fold, (1, 2)) for turn in range(symmetry.fold)) / symmetry.fold
    )
    for mirror in symmetry.mirrors:
        eps = (eps + np.flip(eps, "zyx".index(mirror))) / 2
    assert mielab.VoxelParticle(eps, 0.5).symmetry == symmetry
    assert relative_error(solve_voxels(eps, 0.5, 5), solve_voxels(eps, 0.5, 5, symmetry="none")) < 1e-8


def test_a_threefold_axis_gives_the_result_of_none_but_for_the_staircase():
    centres = [(np.cos(angle), np.sin(angle), 0.3) for angle in 0.4 + 2 * np.pi * np.arange(3) / 3]
    particle = drawn([2.35] * 3, [0.7] * 3, centres)
    options = {"n_max": 6, "inverse_eps": particle.inverse_permittivity}
    with_axis, without = (
        solve_voxels(particle.permittivity, particle.pitch_kr, symmetry=one, **options)
        for one in (Symmetry(3), "none")
    )
    assert relative_error(with_axis, without) < 5e-3
    with pytest.raises(InputError, match="no 4-fold axis"):
        solve_voxels(particle.permittivity, particle.pitch_kr, symmetry=Symmetry(4), **options)


@pytest.mark.parametrize("rule", ["factorised", "blended", "paper"])
@pytest.mark.parametrize("loss", [0, 0.3])
def test_the_gradient_meets_finite_differences(rule, loss):
    eps = torch.tensor(blocky(2) + 1j * loss * blocky(3) if loss else blocky(2), requires_grad=True)
    generator = torch.Generator().manual_seed(0)
    weights = torch.randn(48, 48, dtype=torch.complex128, generator=generator)

    def score(values):
        return (solve_voxels(values, 0.5, 4, rule=rule).dense() * weights).sum().real

    score(eps).backward()
    step = 1e-5 * torch.randn(eps.shape, dtype=eps.dtype, generator=generator)
    with torch.no_grad():
        difference = (score(eps + step) - score(eps - step)) / 2
    assert float((eps.grad.conj() * step).sum().real) == pytest.approx(float(difference), rel=1e-5)


def test_a_lossless_particle_is_unitary_and_reciprocal_and_single_precision_agrees():
    double, single = (solve_voxels(blocky(4).astype(kind), 0.6, 7) for kind in (np.float64, np.float32))
    found = mielab.invariants(double)
    assert max(found.losslessness, found.reciprocity) < 1e-8 and found.axial_symmetry > 0.01
    assert single.entries.dtype == torch.complex64
    assert relative_error(single.to(torch.complex128), double) < 1e-3


@pytest.mark.parametrize(("pitch_kr", "contrast"), [(1e-4, 1.0), (1e-3, 1.0), (0.03, 1.0), (0.4, 1e-5)])
def test_a_weak_scatterer_in_single_precision_has_the_cross_sections_of_double(pitch_kr, contrast):
    eps, wave = np.float32(1 + contrast * blocky(0)), mielab.PlaneWave((1, 0.3, 1), (1, 0, -1))
    single, double = (
        mielab.cross_sections(solve_voxels(one, pitch_kr, 3), wave) for one in (eps, np.float64(eps))
    )
    # With no loss, all that leaves the beam is scattered.
    for found in (single.extinction, single.scattering):
        assert float(found / double.scattering) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("permittivity", "centre"), [(2.35, (0.6, -0.4, 0.5)), (2 + 0.4j, (0, 0, 0.5))])
def test_the_field_in_and_around_a_shifted_sphere_is_mies(permittivity, centre):
    points = np.vstack([np.zeros(3), np.random.default_rng(0).uniform(-1.8, 1.8, (200, 3))])
    points = points[abs(np.linalg.norm(points - centre, axis=1) - 1.5) > 0.4]
    direction = np.array([2, 1, 2]) / 3
    wave = mielab.PlaneWave(direction=direction, polarization=(1, -2, 0))
    exact = mielab.electric_field(mielab.shapes.sphere(permittivity, 1.5), points - centre, wave)
    found = mielab.electric_field(drawn([permittivity], [1.5], [centre]), points, wave, 10)
    errors = np.linalg.norm(found - exact * np.exp(1j * direction @ centre), axis=1)
    assert np.median(errors) < 0.02 and errors.max() < 0.08 and errors[0] < 0.02


def test_on_a_substrate_the_field_in_a_sphere_of_voxels_is_that_of_the_axial_one():
    glass, points = mielab.Substrate(1.444, 1.6), [(0.3, 0.2, -0.4), (0, 0.1, 0.6), (2.5, 0, 0), (0, 0, -2.5)]
    exact = mielab.electric_field(mielab.shapes.sphere(2.35, 1.3), points, substrate=glass)
    found = mielab.electric_field(drawn([2.35], [1.3], [(0, 0, 0)]), points, n_max=8, substrate=glass)
    assert abs(found - exact).max() < 0.02


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.ones((4, 4)), 0.5), r"indexed \[z, y, x\]"),
        ((np.zeros((2, 2, 2)), 0.5), "is zero"),
        ((blocky(0), -1), "pitch"),
        ((blocky(0), 12.0, 70), "beyond the limit for these voxels"),
        ((np.broadcast_to(2.0, (2000, 2000, 2000)), 0.001), "beyond the solver's limit"),
    ],
)
def test_bad_or_oversized_voxels_are_refused_at_once(arguments, cause):
    with pytest.raises(InputError, match=cause):
        solve_voxels(*arguments)


def test_the_gradient_for_one_wave_is_whole_though_it_needs_few_solutions():
    values, wave = blocky(4, (5, 6, 6)), mielab.PlaneWave((1, 0.3, 1), (1, 0, -1))

    def score(eps):
        return mielab.differential_cross_section(solve_voxels(eps, 0.6, 7), 2.0, 0.4, wave).sum()

    single, double = (
        torch.tensor(values, dtype=kind, requires_grad=True) for kind in (torch.float, torch.double)
    )
    (score(single) + score(double)).backward()
    step = 1e-5 * torch.from_numpy(blocky(5, values.shape) - 1.75)
    with torch.no_grad():
        difference = (score(double + step) - score(double - step)) / 2
    assert float((double.grad * step).sum()) == pytest.approx(float(difference), rel=1e-5)
    assert (single.grad - double.grad).norm() < 3e-3 * double.grad.norm()


@pytest.mark.slow
def test_single_precision_keeps_the_gradient_of_a_large_body():
    """Mixtures that seem weak among solutions that are not orthonormal can hold 2 % of it."""
    body, solve = random_body(10), adjoint(16, 10)
    single, double = (with_gradient(solve, one) for one in (body, body.double()))
    assert (single[0] - double[0]).norm() < 1e-4 * double[0].norm()
    assert (single[1] - double[1]).norm() < 3e-3 * double[1].norm()


def test_the_cheaper_steps_give_nearly_the_same_tmatrix():
    cheap, usual = (solve_voxels(blocky(0), 0.5, 5, refinement=one) for one in (0.95, 1))
    assert 0 < relative_error(cheap, usual) < 0.01


def test_a_loss_that_ignores_the_particle_has_a_gradient_of_zeros():
    eps = torch.tensor(blocky(2), dtype=torch.float, requires_grad=True)
    (0 * solve_voxels(eps, 0.5, 4).dense().real.sum()).backward()
    assert not eps.grad.any()
