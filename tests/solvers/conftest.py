"""References and measures that the solver tests share."""

from pathlib import Path

import numpy as np
import pytest
import treams

from mielab.particle.particle import Particle
from mielab.tmatrix.matrix import TMatrix
from mielab.waves.modes import mode_table


@pytest.fixture(scope="session")
def treams_sphere():
    def layered(permittivities, radii_ka, n_max):
        sphere = treams.TMatrix.sphere(n_max, 1, radii_ka, [*permittivities, 1], poltype="parity")
        return TMatrix.from_dense(np.asarray(sphere))

    return layered


@pytest.fixture(scope="session")
def random_particle():
    """Unequal cells, and no mirror plane across the axis."""

    def draw(seed, ka=2.5, shape=(3, 5), highest=3.0, loss=0.0):
        generator = np.random.default_rng(seed)
        permittivity = generator.uniform(1, highest, shape)
        if loss:
            permittivity = permittivity + 1j * generator.uniform(0, loss, shape)
        radial, polar = (np.cumsum([0, *generator.uniform(0.4, 1, cells)]) for cells in shape)
        return Particle(permittivity, ka, radial / radial[-1], np.pi * polar / polar[-1])

    return draw


@pytest.fixture(scope="session")
def blocky():
    """7 x 12 cells of 1 and 2.4 at ka = 7, and their T-matrix up to order 10.

    Source: a separate implementation of the radial propagator, with the factorised rule at order 90, where
    it had moved by 6.6e-4 since order 60. The file holds the entries with m = m', row by row.
    """
    stored = np.load(Path(__file__).with_name("pixels_binary.npz"))
    m = mode_table(10)[1]
    dense = np.zeros((len(m), len(m)), dtype=complex)
    dense[m[:, None] == m] = stored["entries"]
    return Particle(stored["permittivity"], 7.0), TMatrix.from_dense(dense)
