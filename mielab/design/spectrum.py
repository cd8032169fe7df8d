"""Accuracy against wavelength, with the permittivity and the SLM's phase held as they are."""

from dataclasses import replace
from math import ceil

import numpy as np

from mielab.data.images import ImageSet
from mielab.design.evaluation import evaluate
from mielab.design.metrics import WavelengthPoint
from mielab.design.solving import order_limit, solve_and_cut
from mielab.limits import MAX_KA
from mielab.optics.system import Optics
from mielab.particle.kinds import AnyParticle, with_size
from mielab.progress import progress_bar

_DETUNINGS = (0.004, 0.008, 0.015, 0.025, 0.04, 0.06, 0.09, 0.13, 0.2, 0.3)


def detuned_accuracy(
    particle: AnyParticle, optics: Optics, images: ImageSet, n_max: int, stretch: float
) -> float:
    """The accuracy at `stretch` times the wavelength. The order follows the size in wavelengths."""
    ka = min(particle.ka / stretch, MAX_KA)
    distance_kr = optics.detectors.distance_kr
    detectors = replace(optics.detectors, distance_kr=distance_kr and distance_kr / stretch)
    optics = replace(optics, detectors=detectors, particle_z_kr=optics.particle_z_kr / stretch)
    if (substrate := optics.substrate) is not None:
        height_kr, film_kr = substrate.height_kr / stretch, substrate.film_thickness_kr / stretch
        optics = replace(optics, substrate=replace(substrate, height_kr=height_kr, film_thickness_kr=film_kr))
    order = min(max(n_max, ceil(n_max / stretch - 0.5)), order_limit(particle))
    return evaluate(solve_and_cut(with_size(particle, ka), order), optics, images).accuracy


def accuracy_spectrum(
    particle: AnyParticle, optics: Optics, images: ImageSet, n_max: int, wavelength_nm: float
) -> tuple[tuple[WavelengthPoint, ...], float | None]:
    """The curve, and its relative full width half way down to chance: None if it stays above for 30 %."""
    accuracies = {1.0: detuned_accuracy(particle, optics, images, n_max, 1.0)}
    half = (accuracies[1.0] + 1 / optics.class_count) / 2
    edges = []
    with progress_bar("Bandwidth", 2) as advance:
        for side in (-1, 1):
            inner = 1.0
            for outer in 1 + side * np.array(_DETUNINGS):
                accuracies[outer] = detuned_accuracy(particle, optics, images, n_max, outer)
                advance(0, f"accuracy {accuracies[outer]:.3f} at {outer * wavelength_nm:.0f} nm")
                if accuracies[outer] < half <= accuracies[inner]:
                    edges.append(np.interp(half, [accuracies[outer], accuracies[inner]], [outer, inner]))
                    break
                inner = outer
            advance()
    curve = tuple(WavelengthPoint(float(key * wavelength_nm), accuracies[key]) for key in sorted(accuracies))
    return curve, float(edges[1] - edges[0]) if len(edges) == 2 else None
