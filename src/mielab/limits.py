"""Limits on input. They lie above real use and are checked before memory is taken."""

MAX_ORDER = 150
MAX_DENSE_ORDER = 105
MIN_KA = 1e-8
MAX_KA = 140.0
MAX_CELLS = 16_000_000
MAX_RADIAL_STEPS = 200_000
MAX_DETECTORS = 1_000
