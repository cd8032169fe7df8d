"""The task of mode-sorter.toml: the three lowest modes of a fibre, each into a spot of its own."""

import numpy as np

import mielab
from mielab.beams import FibreMode, Gaussian

PROCESS = "ip-dip-63x-immersed"


def task(ka, aspect, core_radius_kr, waist_kr, distance_kr):
    """The fibre is imaged onto the body's foot. The spots lie on its top, `distance_kr` from the axis."""
    half_height_kr = ka * aspect
    modes = [
        FibreMode(core_radius_kr, 3.5, order, form=form, focus_kr=(0, 0, -half_height_kr))
        for order, form in ((0, "cos"), (1, "cos"), (1, "sin"))
    ]
    spots = [
        Gaussian(
            waist_kr, focus_kr=(distance_kr * np.cos(angle), distance_kr * np.sin(angle), half_height_kr)
        )
        for angle in np.radians([225, 105, 345])
    ]
    glass = mielab.process_substrate(PROCESS, ka)
    return mielab.training.Sorting(mielab.Ports(modes, spots), substrate=glass, crosstalk_weight=2)
