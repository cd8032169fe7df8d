"""The README's picture: one digit's way through the particle that classifies with no mask and no gains."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import mielab
from mielab.particle.voxel_profile import VoxelProfile
from mielab.plot.light import draw_far_field, draw_phase, draw_scores
from mielab.plot.style import ORANGE, new_figure, save_figure, styled

from benchmarks.harness import script_parser

ROOT = Path(__file__).parents[1]


def draw_body(axes: Axes, profile: VoxelProfile) -> None:
    """From outside, since a cut would show the branches as loose islands."""
    resin = np.pad(profile.permittivity != profile.host_permittivity, 1).T.astype(int)
    faces = []
    for axis in range(3):
        normal, first, second = np.roll(np.eye(3), -axis, axis=0)
        corners = normal + np.array([0 * first, first, first + second, second])
        for sign in (-1, 1):
            faces.append(np.argwhere(np.diff(resin, axis=axis) == -sign)[:, None] + corners[::sign])
    axes.set(aspect="equal", frame_on=False, xticks=[], yticks=[])
    space = axes.inset_axes((0, 0, 1, 1), projection="3d", facecolor="none")
    style = {"facecolors": ORANGE, "shade": True, "antialiased": False, "clip_on": False, "in_layout": False}
    space.add_collection3d(Poly3DCollection(np.concatenate(faces), **style))
    space.set(xlim=(0, resin.shape[0]), ylim=(0, resin.shape[1]), zlim=(0, resin.shape[2]))
    pitches_um = (profile.rho_pitch_um, profile.rho_pitch_um, profile.z_pitch_um)
    space.set_box_aspect(np.multiply(resin.shape, pitches_um), zoom=1.25)
    space.view_init(28, -55)
    space.set_axis_off()


arguments = script_parser(__doc__, ROOT / "docs").parse_args()
name = "mnist-ka10-3d" if arguments.quick else "mnist-wide-bare"
design = mielab.load_design(ROOT / f"fabrication/designs/{name}.h5")
images, optics = mielab.load_dataset("sample").test, design.optics
image = images.images[images.labels == 3][0]
powers = mielab.Classifier(optics, design.tmatrix.n_max).powers(design.tmatrix, image[None])[0]
with styled():
    figure = new_figure(13, 3.2)
    panels = figure.subplots(1, 4, width_ratios=(1, 1, 1.1, 0.75))
    draw_phase(panels[0], optics.phase_rad(image))
    draw_body(panels[1], design.profile)
    draw_far_field(panels[2], design.tmatrix, optics, image, design.class_names)
    draw_scores(panels[3], powers.detach().numpy(), optics, design.class_names)
    titles = (
        "A digit, as a phase",
        "The resin body",
        "The light behind it",
        "The ten detectors",
    )
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title)
    save_figure(figure, arguments.out / "overview", ("png",), overwrite=arguments.overwrite)
