import numpy as np
import pytest

from mielab.particle.profile import Profile


def test_polar_cells_keep_the_volume_and_the_place_of_a_ring():
    permittivity = np.full((10, 12), 2.0)
    permittivity[6:9, 5:10] = 3.0
    particle = Profile(permittivity, 2.0, 0.1, 0.2, -0.7).to_particle(1000.0)
    wavenumber = 2 * np.pi * np.sqrt(2)
    assert particle.ka == pytest.approx(wavenumber * np.hypot(1.0, 1.1))
    radial, polar = particle.edges()
    volumes = (
        2 * np.pi / 3 * np.outer(np.diff((radial * particle.ka / wavenumber) ** 3), -np.diff(np.cos(polar)))
    )
    assert np.sum(volumes * (particle.permittivity - 1)) == pytest.approx(0.5 * np.pi * 0.75 * 0.6, rel=3e-3)
    found = particle.permittivity_at(wavenumber * np.array([0.75, 0.75]), wavenumber * np.array([0.8, -0.8]))
    np.testing.assert_allclose(found, [1.5, 1.0])
