import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mielab.errors import InputError
from mielab.particle import shapes


def volume_and_height(particle, permittivity):
    """The volume of one material, and the z of its centroid."""
    radial, polar = particle.edges()
    radii, filled = radial * particle.ka, particle.permittivity == permittivity
    volume = 2 * np.pi * np.diff(radii**3 / 3) @ filled @ -np.diff(np.cos(polar))
    return volume, 2 * np.pi * np.diff(radii**4 / 4) @ filled @ np.diff(np.sin(polar) ** 2 / 2) / volume


@pytest.mark.parametrize(
    ("particle", "ka", "volume", "height"),
    [
        (shapes.sphere(2, 3.0), 3, 36 * np.pi, 0),
        (shapes.spheroid(2, 3.0, 3.0), 3, 36 * np.pi, 0),
        (shapes.spheroid(2, 1.0, 3.0), 3, 4 * np.pi, 0),
        (shapes.spheroid(2, 3.0, 1.0), 3, 12 * np.pi, 0),
        (shapes.spheroid(2, 3e-6, 1e-6), 3e-6, 12e-18 * np.pi, 0),
        (shapes.cylinder(2, 3.0, 8.0), 5, 72 * np.pi, 0),
        (shapes.revolved(2, [(0, 3), (2, -1), (0, -1)]), 3, 16 / 3 * np.pi, 0),
        (shapes.revolved(2, [(0, 0), (0, 3), (4, 0), (0, 0)]), 4, 16 * np.pi, 0.75),
        (shapes.revolved(2, [(2, 1), (3, 1), (3, 4), (2, 4)]), 5, 15 * np.pi, 2.5),
        (shapes.spheres_on_axis(2, 1.5, -2.0), 3.5, 4.5 * np.pi, -2),
        (shapes.spheres_on_axis([2, 5], [3, 1], [0, 1.3]), 3, 104 / 3 * np.pi, -0.05),
    ],
)
def test_shapes_have_their_size_volume_and_centroid(particle, ka, volume, height):
    found_volume, found_height = volume_and_height(particle, 2)
    assert particle.ka == pytest.approx(ka, rel=1e-12, abs=0)
    assert found_volume == pytest.approx(volume, rel=2e-3, abs=0)
    assert found_height == pytest.approx(height, abs=1e-3 * ka)


def test_shells_keep_their_exact_radii():
    particle = shapes.shells([6, 1, 2.4 + 0.1j], [0.123, 5, 7])
    np.testing.assert_allclose(particle.edges()[0] * particle.ka, [0, 0.123, 5, 7], rtol=1e-15)
    np.testing.assert_array_equal(particle.permittivity[:, 0], [6, 1, 2.4 + 0.1j])


def test_a_metal_is_never_mixed_with_its_host():
    assert set(shapes.spheroid(-9 + 1j, 0.3, 0.6).permittivity.ravel()) == {-9 + 1j, 1}


@settings(max_examples=25)
@given(st.lists(st.floats(0.2, 3), min_size=2, max_size=8), st.floats(-4, 1))
def test_any_turned_outline_has_the_volume_of_its_cones(radii, base):
    outline = [(0, base), *((radius, base + k) for k, radius in enumerate(radii)), (0, base + len(radii) - 1)]
    below, above = np.array(radii[:-1]), np.array(radii[1:])
    volume = np.pi / 3 * np.sum(below**2 + below * above + above**2)
    assert volume_and_height(shapes.revolved(2, outline, 200), 2)[0] == pytest.approx(volume, rel=0.01)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: shapes.sphere(2, 1000), "outside the limits"),
        (lambda: shapes.spheroid(2, 1e9, 1), "outside the limits"),
        (lambda: shapes.spheroid(2, 0, 1), "above 0"),
        (lambda: shapes.spheroid(2, 1, 2, radial_cells=0), "radial_cells"),
        (lambda: shapes.spheroid(2, 1, 2, radial_cells=10**9), "limit"),
        (lambda: shapes.cylinder("glass", 1, 2), "numbers"),
        (lambda: shapes.cylinder(2, np.inf, 2), "finite"),
        (lambda: shapes.revolved(2, [(0, 1), (1, 0)]), "three or more"),
        (lambda: shapes.revolved(2, [(0, 1), (1, 0), (1,)]), "unequal"),
        (lambda: shapes.revolved(2, [(-1, 1), (1, 1), (0, 0)]), "negative rho"),
        (lambda: shapes.revolved(2, [(0, 0), (1, 1), (2, 2)]), "encloses nothing"),
        (lambda: shapes.spheres_on_axis(2, 1, (0, 0, 1)), "height z alone"),
    ],
)
def test_bad_input_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
