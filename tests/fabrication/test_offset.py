import numpy as np
import pytest

from mielab.fabrication.offset import offset_surfaces
from mielab.particle.profile import Profile
from mielab.solvers.mie import layered_sphere
from mielab.solvers.solve import solve_particle


def section_um2(profile, resin):
    return ((profile.permittivity - 1) / (resin - 1)).sum() * profile.rho_pitch_um * profile.z_pitch_um


@pytest.mark.parametrize("distance_um", [0.1, 0.05, 0.033, -0.033, -0.05, -0.1])
def test_a_ring_follows_steiners_formula(distance_um, as_profile):
    solid = np.zeros((9, 14), dtype=bool)
    solid[4:, 6:] = True
    profile = as_profile(solid)
    corners = np.pi if distance_um > 0 else 4
    expected = 0.8 * 1.0 + 2 * (0.8 + 1.0) * distance_um + corners * distance_um**2
    moved = offset_surfaces(profile, distance_um)
    assert section_um2(moved, profile.permittivity.max()) == pytest.approx(expected, abs=5e-4)


def test_neither_the_axis_nor_the_substrate_is_a_surface(as_profile):
    profile = as_profile(np.ones((5, 8)))
    moved = offset_surfaces(profile, -0.1)
    assert section_um2(moved, profile.permittivity.max()) == pytest.approx(0.7 * 0.9)
    assert moved.permittivity[0, 0] == profile.permittivity[0, 0]
    assert moved.base_z_um == profile.base_z_um


def test_inner_surfaces_move_too(as_profile):
    solid = np.ones((10, 10), dtype=bool)
    solid[:, 4:6] = False
    gap_closed = offset_surfaces(as_profile(solid), 0.1)
    assert np.allclose(gap_closed.permittivity[:80, :40], as_profile(solid).permittivity.max())
    assert np.allclose(offset_surfaces(as_profile(~solid), -0.1).permittivity, 1)


def test_a_soft_edge_moves_as_a_whole(as_profile):
    profile = as_profile(np.ones((5, 8)))
    resin = profile.permittivity.max()
    profile.permittivity[:, 7] = (1 + resin) / 2
    assert section_um2(offset_surfaces(profile, -0.1), resin) == pytest.approx(0.65 * 0.9)


@pytest.mark.parametrize("distance_um", [-0.1, 0.1])
def test_an_offset_sphere_scatters_as_the_mie_sphere_of_that_size(distance_um):
    z_um, rho_um = np.ogrid[-0.9975:1:0.005, 0.0025:1:0.005]
    sphere = Profile(np.where(np.hypot(z_um, rho_um) < 0.7, 2.35, 1), 1, 0.005, 0.005, -1)
    solved = solve_particle(offset_surfaces(sphere, distance_um).to_particle(1550), 8).dense()
    exact = layered_sphere([2.35], [(0.7 + distance_um) * 2 * np.pi / 1.55], 8).dense()
    assert (solved - exact).norm() < 0.02 * exact.norm()
