from dataclasses import replace

import numpy as np
import pytest
import torch
import treams

from mielab.errors import InputError
from mielab.optics.classifier import Classifier
from mielab.optics.detectors import Detectors
from mielab.optics.environment import Environment
from mielab.optics.layouts import LAYOUTS, cones, spiral
from mielab.optics.pupil import Beam, pixel_of
from mielab.optics.system import Optics
from mielab.tmatrix.matrix import TMatrix
from mielab.waves.directions import spherical_basis, spherical_coordinates
from mielab.waves.fields import far_field_matrix, regular_waves
from mielab.waves.modes import mode_count

SHAPE = (6, 8)
BEAM = Beam(0.9, SHAPE)
IMAGE = np.random.default_rng(1).random(SHAPE)


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def treams_sphere(n_max, radius, shift=(0, 0, 0)):
    sphere = treams.TMatrix.sphere(n_max, 1.0, radius, [2.4, 1], poltype="parity")
    return TMatrix.from_dense(np.asarray(sphere.translate(-np.array(shift, dtype=float))))


def pupil_grid(count=500):
    theta = (np.arange(count) + 0.5) * np.arcsin(0.9) / count
    theta, phi = (grid.ravel() for grid in np.meshgrid(theta, (np.arange(count) + 0.5) * 2 * np.pi / count))
    field = BEAM.far_field(theta, phi) * np.exp(
        1j * np.pi * IMAGE.ravel()[pixel_of(theta, phi, 0.9, SHAPE), None]
    )
    return theta, phi, np.sin(theta) * 2 * np.pi * np.arcsin(0.9) / count**2, field


def test_the_image_stands_upright_with_x_to_the_right():
    pixels = pixel_of(np.array([1.1, 1.1, 1.2]), np.array([0.01, np.pi / 2 - 0.01, 0]), 0.9, SHAPE)
    assert pixels.tolist() == [2 * 8 + 7, 0 * 8 + 4, -1]


@pytest.mark.parametrize("shift", [(0.0, 0.0, 0.0), (0.7, -0.4, 1.3)])
def test_encoder_gives_the_focal_field_of_the_plane_wave_sum(shift):
    theta, phi, weights, field = pupil_grid()
    basis = spherical_basis(theta, phi)
    points = np.array([(0.5, -1.0, 0.3), (-1.2, 0.2, -0.8)])
    phases = np.exp(1j * (points + shift) @ basis[:, 0].T)
    expected = 1j / (2 * np.pi) * (phases * weights) @ np.einsum("pc,pcx->px", field, basis[:, 1:])
    coefficients = Environment(shift).incident(BEAM, 9) @ np.exp(1j * np.pi * IMAGE.ravel())
    np.testing.assert_allclose(regular_waves(9, points) @ (2 * coefficients), expected, atol=2e-4)


def test_without_a_particle_a_small_disc_gets_its_share_of_the_area():
    optics = Optics(0.9, SHAPE, Detectors([(0.3, 0.5)], [0.1], field="total"))
    power = Classifier(optics, 2).powers(TMatrix.from_dense(np.zeros((16, 16))), IMAGE)
    assert power.item() == pytest.approx(0.01, rel=1e-5)


def test_without_loss_the_whole_sphere_gets_the_incident_power():
    tmatrix = treams_sphere(9, 2.0, (0.5, 0.3, -0.4))
    outgoing = 2 * tmatrix.apply(Environment().incident(BEAM, 9) @ np.exp(1j * np.pi * IMAGE.ravel())).numpy()
    theta, phi, weights, field = pupil_grid(120)
    scattered = far_field_matrix(9, theta, phi) @ outgoing
    in_beam = weights @ (abs(field + scattered) ** 2 - abs(scattered) ** 2).sum(axis=1)
    assert np.vdot(outgoing, outgoing).real > 0.1
    assert in_beam + np.vdot(outgoing, outgoing).real == pytest.approx(1, abs=2e-3)
    halves = Detectors([(0, 0), (np.pi, 0)], [np.arcsin(0.9), np.pi - np.arcsin(0.9)], "anywhere", "total")
    assert Classifier(Optics(0.9, SHAPE, halves), 9).powers(tmatrix, IMAGE).sum() == pytest.approx(
        1, abs=1e-2
    )


@pytest.mark.parametrize("field", ["scattered", "total"])
def test_a_shift_equals_the_translated_tmatrix(field):
    shift = (0.5, -0.3, 0.6)
    optics = Optics(0.9, SHAPE, Detectors(*spiral(4), field=field))
    shifted = Classifier(optics, 9, shift).powers(treams_sphere(9, 1.5), IMAGE)
    translated = Classifier(optics, 9).powers(treams_sphere(9, 1.5, shift), IMAGE)
    torch.testing.assert_close(shifted, translated, rtol=1e-3, atol=0)


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_a_detector_matches_a_fine_sum_and_the_distant_near_field(direction):
    generator = np.random.default_rng(2)
    tmatrix = TMatrix.from_dense(generator.normal(size=(mode_count(6), mode_count(6), 2)) @ [1, 1j])
    detectors = Detectors([(0.5, -0.6)], [0.2], direction)
    classifier = Classifier(Optics(0.9, SHAPE, detectors), 6)
    x, y = np.meshgrid(*[np.linspace(-0.2, 0.2, 150)] * 2)
    x, y = 0.9 * (x + 0.5)[np.hypot(x, y) < 0.2], 0.9 * (y - 0.6)[np.hypot(x, y) < 0.2]
    z = np.sqrt(1 - x * x - y * y) * (1 if direction == "forward" else -1)
    outgoing = 2 * tmatrix.apply(classifier.coefficients(IMAGE)).numpy()
    intensity = (abs(far_field_matrix(6, np.arccos(z), np.arctan2(y, x)) @ outgoing) ** 2).sum(axis=1)
    power = classifier.powers(tmatrix, IMAGE).item()
    assert power == pytest.approx(np.mean(intensity / abs(z)) * np.pi * 0.18**2, rel=3e-3)
    distant = Classifier(Optics(0.9, SHAPE, replace(detectors, distance_kr=1e6)), 6)
    assert distant.powers(tmatrix, IMAGE).item() == pytest.approx(power, rel=1e-3)


@pytest.mark.parametrize("count", [1, 2, 3, 10, 20, 47, 200])
def test_every_layout_fits_any_number_of_classes(count):
    for layout in LAYOUTS.values():
        detectors = Detectors(*layout(count))
        assert len(detectors) == count
        assert (np.linalg.norm(detectors.centres, axis=1) + detectors.radii).max() <= 1
    assert len(Detectors(*cones(count, 1.0, 3.0), "anywhere")) == count


def test_the_rim_leaves_the_middle_of_the_aperture_to_the_image():
    centres, radii = LAYOUTS["rim"](10)
    distances = np.linalg.norm(centres, axis=1)
    assert (distances - radii).min() > 0.6 and (distances + radii).min() > 0.95


def test_the_spiral_of_ten_is_the_documented_one():
    centres, radii = spiral(10)
    expected = 0.83 * np.sqrt((np.arange(10) + 0.5) / 9.5) * np.exp(1j * (0.3 + 2.39996 * np.arange(10)))
    np.testing.assert_allclose(centres @ [1, 1j], expected)
    np.testing.assert_allclose(radii, 0.15)


def test_overlapping_and_impossible_detectors_are_refused():
    with pytest.raises(InputError, match="0 and 1 overlap"):
        Detectors([(0, 0), (0.2, 0)], [0.15, 0.1])
    with pytest.raises(InputError, match="overlap"):
        Detectors([(0.1, 0), (0.1, np.pi)], [0.11, 0.11], "anywhere")
    with pytest.raises(InputError, match="hemisphere"):
        Optics(0.9, SHAPE, Detectors([(1.05, 0)], [0.1]))


def test_pairs_are_read_as_a_difference_after_the_gains():
    optics = Optics(0.9, SHAPE, Detectors(*spiral(4), paired=True), gains=[1, 2, 3, 4])
    assert optics.scores(np.array([5.0, 1, 1, 1])).tolist() == [3, -1]


def test_the_total_field_on_a_detector_matches_a_very_fine_sum():
    tmatrix, image = treams_sphere(9, 4.0, (0.3, 0.2, -0.4)), np.random.default_rng(3).random((28, 28))
    optics = Optics(0.9, (28, 28), Detectors([(0.05, 0.1), (0.7, -0.5)], [0.15, 0.2], field="total"))
    classifier = Classifier(optics, 9)
    outgoing = 2 * tmatrix.apply(classifier.coefficients(image)).numpy()
    for index, power in enumerate(classifier.powers(tmatrix, image)[0]):
        directions, weights = optics.detectors.samples(index, 0.9, 9, min_rings=110)
        _, theta, phi = spherical_coordinates(directions)
        phase = np.exp(1j * np.pi * image.ravel()[pixel_of(theta, phi, 0.9, (28, 28)), None])
        field = BEAM.far_field(theta, phi) * phase + far_field_matrix(9, theta, phi) @ outgoing
        assert power.item() == pytest.approx(weights @ (abs(field) ** 2).sum(axis=1), rel=4e-3)
