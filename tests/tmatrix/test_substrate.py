"""A scatterer above a plane, against smuthi, treams' images, Fresnel's equations and conservation laws."""

import json
import math
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import treams
from hypothesis import given, settings
from hypothesis import strategies as st

import mielab
from mielab import PlaneWave, Substrate
from mielab.waves.directions import spherical_basis

# Computed with smuthi 0.8.1 at order 6.
SMUTHI = json.loads(Path(__file__).with_name("spheres_on_substrate.json").read_text())
RADII, PERMITTIVITIES = (0.5, 0.35), (4.0, 9.0)
CENTRES = np.array([(0.3, -0.2, 0.35), (-0.3, 0.25, -0.3)])


def tilted(theta_rad, phi_rad=0.0, polarization=(1, 0)):
    sine, cosine = np.sin([theta_rad, phi_rad]), np.cos([theta_rad, phi_rad])
    along_theta = np.array([cosine[0] * cosine[1], cosine[0] * sine[1], -sine[0]])
    along_phi = np.array([-sine[1], cosine[1], 0])
    return PlaneWave(
        np.cross(along_theta, along_phi), polarization[0] * along_theta + polarization[1] * along_phi
    )


def cluster(centres, copies=1, n_max=3):
    spheres = [
        treams.TMatrix.sphere(n_max, 1.0, radius, [eps, 1], poltype="parity")
        for radius, eps in zip(RADII, PERMITTIVITIES, strict=True)
    ]
    return treams.TMatrix.cluster(spheres * copies, centres).interaction.solve()


@pytest.fixture(scope="module")
def pair():
    """Two unequal spheres with no symmetry left, as one lossless T-matrix."""
    expanded = cluster(CENTRES).expand(treams.SphericalWaveBasis.default(9))
    return mielab.TMatrix.from_dense(np.asarray(expanded))


@pytest.mark.parametrize("case", SMUTHI, ids=lambda case: f"{case['index']} on {case['substrate_index']}")
@pytest.mark.parametrize("n_max", [6, None])
def test_spheres_on_a_substrate_meet_smuthi_on_both_sides(case, n_max):
    wave = tilted(np.radians(case["incidence_deg"]), 0, (0, 1) if case["polarization"] == "TE" else (1, 0))
    found = mielab.differential_cross_section(
        mielab.layered_sphere(case["index"] ** 2, case["radius_kr"], n_max),
        np.radians(case["theta_deg"])[:, None],
        np.radians(case["phi_deg"]),
        wave,
        substrate=Substrate(case["substrate_index"], case["height_kr"]),
    )
    np.testing.assert_allclose(found, case["k2_dcs"], rtol=1e-3)


@settings(max_examples=25)
@given(
    index=st.floats(0.7, 3.5),
    height_kr=st.floats(1.1, 6),
    theta_rad=st.floats(0, 1.4) | st.floats(1.75, np.pi),
    film_kr=st.sampled_from([0.0, 0.8]),
    reach=st.sampled_from([None, None, 1.0, 1.3]),
)
@pytest.mark.filterwarnings("ignore:.*unresolved")  # Power is conserved at any reach, also a wrong one.
def test_power_is_conserved(pair, index, height_kr, theta_rad, film_kr, reach):
    # A film of a lower index than either neighbour guides no light away.
    substrate = Substrate(index, height_kr, min(index, 1) * 0.9, film_kr, reach)
    if reach and theta_rad < 1.5:
        theta_rad = min(theta_rad, np.arcsin(min(0.99 * reach / index, 1)))
    found = mielab.cross_sections(pair, tilted(theta_rad, 0.7, (0.6, 0.8j)), substrate=substrate)
    assert found.scattering > 0 and found.extinction.item() == pytest.approx(
        found.scattering.item(), rel=1e-6
    )


@pytest.mark.parametrize("theta_rad", [0.5, 2.4])
def test_an_index_of_one_changes_nothing(pair, theta_rad):
    wave, none, angles = tilted(theta_rad, 1.0, (0.6, 0.8j)), Substrate(1.0, 1.5), ([0.3, 1.5, 1.7, 3.0], 0.4)
    torch.testing.assert_close(
        mielab.far_field(pair, *angles, wave, substrate=none), mielab.far_field(pair, *angles, wave)
    )
    torch.testing.assert_close(
        mielab.cross_sections(pair, wave, substrate=none).extinction,
        mielab.cross_sections(pair, wave).extinction,
    )
    points = np.array([(0.5, 1.0, 2.0), (1.0, -2.0, -3.0), (4.0, 0.0, -2.5)])
    for field in (mielab.incident_field, lambda *given, **more: mielab.scattered_field(pair, *given, **more)):
        np.testing.assert_allclose(field(points, wave, substrate=none), field(points, wave), atol=1e-7)


def test_a_perfect_mirror_equals_the_particle_with_its_image_in_treams(pair):
    height_kr, wave = 1.6, tilted(2.5, 0.6, (0.6, 0.8j))
    images = CENTRES * [1, 1, -1] - [0, 0, 2 * height_kr]
    both = cluster(np.concatenate([CENTRES, images]), copies=2)
    direction, polarization = wave.unit_vectors()
    # The reflected wave's tangential field cancels the incident one's on the plane.
    mirrored = direction * [1, 1, -1], polarization * [-1, -1, 1] * np.exp(-2j * direction[2] * height_kr)
    incident = sum(
        treams.plane_wave(list(k), list(field), k0=1.0, material=1, poltype="parity").expand(both.basis)
        for k, field in ((direction, polarization), mirrored)
    )
    points = np.array([(1.5, 1.0, 2.0), (-2.0, 0.5, -1.2), (0.0, 0.0, 3.0)])
    expected = np.asarray((both @ incident).efield(points))
    found = mielab.scattered_field(pair, points, wave, substrate=Substrate(math.inf, height_kr))
    np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize(
    ("substrate", "theta_rad"),
    [
        (Substrate(1.5, 1.5, 2.2 + 0.1j, 0.7), 0.9),
        (Substrate(1.5, 1.5, 2.2, 0.7), 2.6),
        (Substrate(0.2 + 3j, 1.5, 1.4, 0.5), 2.2),
    ],
    ids=["evanescent through an absorbing film", "a guiding film", "a metal with plasmons"],
)
def test_the_field_meets_maxwells_conditions_on_both_surfaces(pair, substrate, theta_rad):
    wave, indices = tilted(theta_rad, 0.5, (0.6, 0.8j)), substrate.indices()
    for surface, z_kr in enumerate([-1.5, -1.5 - substrate.film_thickness_kr]):
        points = np.array(
            [[(x, y, z_kr + side) for x, y in ((0.4, -0.3), (-3.0, 2.0))] for side in (1e-9, -1e-9)]
        )
        for field in (
            mielab.incident_field(points, wave, substrate=substrate),
            mielab.scattered_field(pair, points, wave, substrate=substrate),
        ):
            field[..., 2] *= indices[surface : surface + 2, None] ** 2
            np.testing.assert_allclose(field[0], field[1], atol=1e-4 * abs(field).max())


def test_a_quarter_wave_film_removes_the_reflection_and_a_film_of_the_host_only_adds_height(pair):
    coated, down = Substrate(2.25, 2.0, 1.5, np.pi / 3), PlaneWave((0, 0, -1))
    field = mielab.incident_field([(0, 0, z) for z in (-1.0, 0.0, 0.7)], down, substrate=coated)
    np.testing.assert_allclose(abs(field[:, 0]), 1, atol=1e-12)
    spaced, higher = Substrate(0.2 + 3j, 1.2, 1.0, 0.5), Substrate(0.2 + 3j, 1.7)
    found, expected = (mielab.cross_sections(pair, down, substrate=one) for one in (spaced, higher))
    torch.testing.assert_close(vars(found), vars(expected))


def test_the_far_field_is_the_distant_field_on_both_sides(pair):
    substrate, wave, theta_rad = Substrate(1.444, 1.3, 1.2, 0.4), tilted(0.3), np.array([0.5, 2.9])
    directions = np.stack([np.sin(theta_rad), 0 * theta_rad, np.cos(theta_rad)], axis=1)
    near = mielab.scattered_field(pair, 300 * directions, wave, substrate=substrate)[:, 1]
    far = mielab.far_field(pair, theta_rad, 0.0, wave, substrate=substrate)[:, 1].numpy()
    np.testing.assert_allclose(near * 300 * np.exp(-300j * np.array([1, 1.444])), far, rtol=0.03)


def test_the_field_inside_joins_the_field_outside():
    sphere, substrate = mielab.shapes.sphere(2.3, 1.5), Substrate(3.0, 2.0)
    radial = np.array([0.6, 0.0, -0.8])
    inner, outer = mielab.electric_field(
        sphere, np.outer([1.5 - 1e-6, 1.5 + 1e-6], radial), substrate=substrate
    )
    np.testing.assert_allclose(inner + 1.3 * (inner @ radial) * radial, outer, atol=2e-3)


@pytest.mark.parametrize("dense", [False, True])
def test_the_gradient_meets_finite_differences(dense):
    def scattering(permittivity):
        tmatrix = mielab.solve(permittivity, 1.5, 5)
        tmatrix = tmatrix.rotated(0.0, 0.6, 0.0) if dense else tmatrix
        glass = Substrate(1.444, 1.6)
        pattern = mielab.differential_cross_section(tmatrix, [0.4, 2.5], 1.0, tilted(0.3), substrate=glass)
        return pattern.sum() + mielab.cross_sections(tmatrix, substrate=glass).extinction

    permittivity = 1.5 + torch.rand(3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(scattering, permittivity.requires_grad_(), fast_mode=True, rtol=1e-4)


def test_what_cannot_be_is_refused(pair):
    glass = Substrate(1.444, 2.0)
    for wrong in ({"index": 1.5 - 0.1j}, {"height_kr": -1.0}, {"film_thickness_kr": 1.0}, {"reach": 0.5}):
        with pytest.raises(mielab.InputError):
            replace(glass, **wrong)
    with pytest.raises(mielab.InputError, match="opaque"):
        mielab.cross_sections(pair, substrate=replace(glass, index=1.5 + 0.1j))
    with pytest.raises(mielab.InputError, match=r"mielab\.Substrate"):
        mielab.far_field(pair, 0.1, 0.1, substrate=1.444)


def on_both_sides(tmatrix, wave, substrate):
    """Unit vectors that cover all directions, and the scattered power around each."""
    critical_rad = np.pi - np.arcsin(1 / substrate.index)
    edges, (nodes, weights) = (
        np.array([0, np.pi / 2, critical_rad, np.pi]),
        np.polynomial.legendre.leggauss(60),
    )
    theta = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).reshape(-1, 1)
    phi = np.arange(24) * np.pi / 12
    solid_angles = np.outer(np.diff(edges), weights).reshape(-1, 1) * np.sin(theta) * np.pi / 24
    pattern = mielab.differential_cross_section(tmatrix, theta, phi, wave, substrate).numpy()
    return spherical_basis(theta, phi)[..., 0, :], pattern * solid_angles


@pytest.mark.parametrize("theta_rad", [0.4, 2.5])
def test_the_mean_cosine_and_the_multipoles_are_sums_over_the_pattern(pair, theta_rad):
    glass, wave = Substrate(1.444, 1.4), tilted(theta_rad, 0.7, (0.6, 0.8j))
    directions, powers = on_both_sides(pair, wave, glass)
    mean_cosine = (directions @ wave.unit_vectors()[0] * powers).sum() / powers.sum()
    assert mielab.asymmetry_parameter(pair, wave, substrate=glass) == pytest.approx(mean_cosine, abs=1e-4)
    parts = mielab.multipole_cross_sections(pair, wave, substrate=glass)
    assert parts.sum() == pytest.approx(powers.sum(), rel=1e-4)
    for observable in (mielab.multipole_cross_sections, mielab.asymmetry_parameter):
        torch.testing.assert_close(
            observable(pair, wave, substrate=Substrate(1.0, 1.4)), observable(pair, wave)
        )


@pytest.mark.parametrize("case", SMUTHI, ids=lambda case: f"{case['index']} on {case['substrate_index']}")
def test_the_amplitude_matrix_on_a_substrate_meets_smuthi(case):
    theta_rad, incidence_rad = np.radians(case["theta_deg"])[:, None], np.radians(case["incidence_deg"])
    matrix = mielab.amplitude_matrix(
        mielab.layered_sphere(case["index"] ** 2, case["radius_kr"], 6),
        theta_rad,
        np.radians(case["phi_deg"]),
        incidence_rad,
        substrate=Substrate(case["substrate_index"], case["height_kr"]),
    )
    # An intensity is |E|^2 times the medium's index.
    powers = int(incidence_rad > np.pi / 2) - (theta_rad < np.pi / 2).astype(float)
    found = matrix[..., int(case["polarization"] == "TE")].abs().square().sum(dim=-1).numpy()
    np.testing.assert_allclose(found * case["substrate_index"] ** powers, case["k2_dcs"], rtol=1e-3)


def test_a_weak_scatterer_over_a_mirror_sends_back_the_standing_wave_twice():
    """Its dipole is driven by 2 sin(kh) of the wave, and radiates upward with the same factor."""
    speck, down = mielab.layered_sphere(1.1, 0.01), PlaneWave((0, 0, -1))
    over_it = mielab.backscatter_cross_section(speck, down, substrate=Substrate(math.inf, 1.1))
    assert over_it / mielab.backscatter_cross_section(speck, down) == pytest.approx(
        (2 * np.sin(1.1)) ** 4, 1e-3
    )


def test_a_trace_of_loss_in_n_bk7_leaves_the_extinction():
    sphere, glass = mielab.layered_sphere(2.4**2, 1.2), Substrate(1.5185 + 7e-9j, 1.2)
    sections = mielab.cross_sections(sphere, PlaneWave((0, 0, -1)), substrate=glass)
    assert (sections.extinction, sections.scattering) == pytest.approx((22.599, 22.599), abs=1e-3)


@pytest.mark.parametrize("index", [1.5185, 0.8])
@pytest.mark.parametrize("theta_rad", [0.3, 0.9, 2.0, np.pi])
def test_a_trace_of_loss_changes_every_result_by_a_trace(pair, index, theta_rad):
    def results(loss):
        on, wave = {"substrate": Substrate(index + loss, 1.4, 1.3, 0.4)}, tilted(theta_rad, 0.7, (0.6, 0.8j))
        return [
            *vars(mielab.cross_sections(pair, wave, **on)).values(),
            mielab.far_field(pair, [0.5, 1.8, 2.9], 1.0, wave, **on),
            mielab.asymmetry_parameter(pair, wave, **on),
            mielab.incident_field([(0.2, 0.3, 1.0), (0.2, 0.3, -3.0)], wave, **on),
        ]

    torch.testing.assert_close(results(1e-6j), results(0.0), rtol=1e-4, atol=1e-5)


def test_a_substrate_that_is_only_just_opaque_says_so(pair):
    with pytest.warns(mielab.MielabWarning, match="opaque"):
        mielab.cross_sections(pair, PlaneWave((0, 0, -1)), substrate=Substrate(1.5 + 0.011j, 1.4))


@pytest.mark.slow
@pytest.mark.parametrize(("radius_kr", "height_kr", "is_flat"), [(2.0, 0.4, True), (1.0, 2.0, False)])
def test_a_disc_on_a_mirror_gives_the_image_solution_or_a_warning(radius_kr, height_kr, is_flat):
    disc, with_image = (
        mielab.solve_particle(mielab.shapes.cylinder(4.8, radius_kr, height), 12)
        for height in (height_kr, 2 * height_kr)
    )
    angles, down = (np.linspace(0, 1.5, 16)[:, None], [0.0, 1.5]), PlaneWave((0, 0, -1))
    field = mielab.far_field(with_image, *angles, down) - mielab.far_field(with_image, *angles)
    exact = field.abs().square().sum(dim=-1)
    with pytest.warns(mielab.MielabWarning, match="unresolved") if is_flat else nullcontext():
        found = mielab.differential_cross_section(disc, *angles, down, Substrate(math.inf, height_kr / 2))
    assert ((found - exact).norm() > 0.05 * exact.norm()) == is_flat


def test_a_reach_that_leaves_light_out_says_so(pair):
    with pytest.warns(mielab.MielabWarning, match="reach rises from 1 to 1.2"):
        mielab.cross_sections(pair, substrate=Substrate(1.444, 1.1, reach=1.0))


def test_a_large_dense_matrix_on_a_substrate_passes_through_torch_func():
    generator, glass = torch.Generator().manual_seed(0), mielab.Substrate(1.444, 9.0, reach=1.2)
    entries, change, light = 0.01 * torch.randn(3, 126, 126, dtype=torch.complex64, generator=generator)

    change = change + entries

    def scattered(entries):
        return mielab.TMatrix.from_dense(entries).on(glass).between(light, light).abs().square().sum()

    found = (torch.func.grad(scattered)(entries).conj() * change).sum().real
    wanted = (scattered(entries + 0.01 * change) - scattered(entries - 0.01 * change)) / 0.02
    assert (found - wanted).norm() < 1e-2 * wanted.norm()
