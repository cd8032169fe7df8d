import numpy as np
import pytest
import treams.special

from mielab.errors import InputError
from mielab.waves.directions import spherical_basis, spherical_coordinates
from mielab.waves.fields import far_field_matrix, outgoing_waves, plane_wave_coefficients, regular_waves
from mielab.waves.modes import ELECTRIC, mode_count, mode_index, mode_table, order_of


def test_modes_come_in_the_order_of_tmat_h5():
    basis = treams.SphericalWaveBasis.default(4)
    n, m, polarization = mode_table(4)
    assert (n == basis.l).all() and (m == basis.m).all() and (polarization == 1 - basis.pol).all()
    assert [mode_index(*mode) for mode in zip(n, m, polarization, strict=True)] == list(range(mode_count(4)))
    assert order_of(48) == 4
    with pytest.raises(InputError, match="not a number of modes"):
        order_of(47)


@pytest.mark.parametrize(
    ("ours", "electric", "magnetic"),
    [
        (regular_waves, treams.special.vsw_rN, treams.special.vsw_rM),
        (outgoing_waves, treams.special.vsw_N, treams.special.vsw_M),
    ],
)
def test_waves_agree_with_treams(ours, electric, magnetic):
    points = np.random.default_rng(0).normal(size=(12, 3)) * 9
    points[:2] = [(0, 0, 7), (0, 0, -11)]
    radius, theta, phi = spherical_coordinates(points)
    n, m, polarization = mode_table(14)
    arguments = (n, m, radius[:, None], theta[:, None], phi[:, None])
    expected = np.where((polarization == ELECTRIC)[:, None], electric(*arguments), magnetic(*arguments))
    found = (spherical_basis(theta, phi) @ ours(14, points)).transpose(0, 2, 1)
    assert np.all(
        abs(found - expected) <= 1e-10 * np.maximum(abs(expected).max(axis=-1, keepdims=True), 0.01)
    )


def test_far_field_is_the_limit_of_the_outgoing_waves():
    theta, phi, radius = np.array([0.7, 2.9]), np.array([0.4, -2.0]), 1e7
    basis = spherical_basis(theta, phi)
    limit = basis[:, 1:] @ outgoing_waves(5, radius * basis[:, 0]) * radius * np.exp(-1j * radius)
    np.testing.assert_allclose(far_field_matrix(5, theta, phi), limit, atol=1e-5)


def test_far_fields_are_normalised_at_high_order():
    nodes, weights = np.polynomial.legendre.leggauss(121)
    fields = far_field_matrix(120, np.arccos(nodes), np.zeros(121))
    np.testing.assert_allclose(2 * np.pi * weights @ (abs(fields) ** 2).sum(axis=1), 1, atol=1e-10)


def test_plane_wave_expansion_gives_the_plane_wave_also_at_the_origin():
    direction = np.array([0.36, -0.48, 0.8])
    polarization = np.cross(direction, [1, 2j, 0.5])
    points = np.array([(0, 0, 0), (0, 0, -2), (2, 2, 0.5), (1e-10, 0, 1)])
    found = regular_waves(20, points) @ plane_wave_coefficients(20, direction, polarization)
    np.testing.assert_allclose(found, np.exp(1j * points @ direction)[:, None] * polarization, atol=1e-11)
