"""The README's picture: one digit's way through the particle that classifies with no mask and no gains."""

from pathlib import Path

import numpy as np

import mielab
from mielab.report.light_plots import draw_far_field, draw_phase, draw_scores
from mielab.report.particle_plots import draw_permittivity
from mielab.report.style import new_figure, save_figure, styled

from benchmarks.harness import script_parser

ROOT = Path(__file__).parents[1]
arguments = script_parser(__doc__, ROOT / "docs").parse_args()
name = "mnist-ka10-3d" if arguments.quick else "mnist-3d-bare"
design = mielab.load_design(ROOT / f"fabrication/designs/{name}.h5")
images, optics = mielab.load_dataset("sample").test, design.optics
image = images.images[images.labels == 3][0]
powers = mielab.Classifier(optics, design.tmatrix.n_max).powers(design.tmatrix, image[None])[0]
with styled():
    figure = new_figure(13, 3.2)
    panels = figure.subplots(1, 4, width_ratios=(1, 0.95, 1.1, 0.75))
    draw_phase(panels[0], optics.phase_rad(image))
    draw_permittivity(panels[1], design.profile, colour_bar=False)
    draw_far_field(panels[2], design.tmatrix, optics, image, design.class_names)
    draw_scores(panels[3], np.asarray(powers), optics, design.class_names)
    titles = (
        "A digit, as a phase",
        "The resin particle, cut open",
        "The light behind it",
        "The ten detectors",
    )
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title)
    save_figure(figure, arguments.out / "overview", ("png",), overwrite=arguments.overwrite)
