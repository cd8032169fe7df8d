"""The three kinds of design, free, graded and resin: each a region, a start and a list of transforms.

Each is drawn in the half-plane, or for a symmetry other than axial on voxels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from mielab.errors import InputError
from mielab.fabrication.process import Process
from mielab.particle.kinds import AnyParticle
from mielab.particle.profile import PROFILE_RULE
from mielab.particle.symmetry import Symmetry
from mielab.particle.symmetry_names import AXIAL, symmetry_name
from mielab.training.particles.regions import TRAINING_CELL_KR, FreeRegion, PrinterRegion, Region
from mielab.training.particles.settings import DesignSettings
from mielab.training.particles.voxel_regions import FreeVoxelRegion, VoxelPrinterRegion
from mielab.training.transforms.blur import Blur
from mielab.training.transforms.cells import PolarCells
from mielab.training.transforms.pointwise import Bound, Clamp, Fix, Rescale
from mielab.training.transforms.printable import FIRM_FIELD, PrintableBody
from mielab.training.transforms.printable_voxels import BLENDING, PrintableVoxels
from mielab.training.transforms.sculptor import Sculptor
from mielab.training.transforms.sharpen import Sharpen
from mielab.training.transforms.symmetry import Symmetrise
from mielab.training.transforms.transform import Parametrisation, Transform

# The spread of the starting fill. It breaks the symmetry of a plain sphere, and makes the seed matter.
_STARTING_NOISE = 0.02
# The full width at half maximum of a Gaussian, in standard deviations: 2 sqrt(2 ln 2).
_FULL_WIDTH = 2.355
# The pedestal's share of the sphere's width: well above the quarter at which the checker warns of a foot.
_PEDESTAL_SHARE = 0.4
# A wall that loses one hatch on each face, to an error of the dose, must still stand; so must a gap.
_LOST_HATCHES = 2
# The sphere must be taller than the pedestal, a gap and a wall, or there is nothing to design.
_LEAST_HEIGHT_BRUSHES = 3
# The field is sharpened over these shares of the steps: after it has found a shape, and before it is binary.
_SHARPENING = (0.08, 0.45)
# The widths of the surface, in units of the field. At the softest, the fill follows the field almost
# linearly. At the sharpest, the width of one cell decides. Read as grey, a start that is already resin and
# air would lose its shape, so it begins nearly sharp.
_SOFTEST, _SOFTEST_OF_A_SHAPE, _SHARPEST = 0.67, 0.15, 0.033
# A start whose field has a mean size above this counts as resin and air.
_FIELD_OF_A_SHAPE = 0.8
# The field outside the sphere: air, but only just, so that a surface can lie right at the sphere.
_OUTSIDE_FIELD = -0.05
# On voxels, a start that is resin and air becomes printable over these steps, so that all see its struts.
_BLENDING_OF_A_SHAPE = (0.0, 0.05)
# With no mask to make up for its struts and walls, a body on voxels needs more steps to do so itself.
_SHARPENING_ALONE, _BLENDING_ALONE = (0.05, 0.3), (0.15, 0.35)


@dataclass(frozen=True, eq=False)
class DesignSpace:
    """The particles that a training chooses from: `parametrisation` gives a fill of `region`.

    `custom` are the user's own among its transforms, and `start` is the fill of a given start.
    """

    region: Region
    parametrisation: Parametrisation
    custom: Sequence[Transform]
    start: np.ndarray | None

    @property
    def body(self) -> PrintableBody | PrintableVoxels | None:
        """The transform that holds the binary body of a resin design."""
        last = self.parametrisation.transforms[-1]
        return last if isinstance(last, PrintableBody | PrintableVoxels) else None


def design_space(
    settings: DesignSettings,
    process: Process | None,
    start: AnyParticle | None = None,
    transforms: Sequence[Transform] = (),
    *,
    host_index: float = 1.0,
    polar_cell_kr: float = TRAINING_CELL_KR,
) -> DesignSpace:
    """The space of completed settings. `transforms` change the fill before the process's limits apply.

    `host_index` serves a free design, and `polar_cell_kr` a printed one.
    """
    if process is None:
        return _free(settings, host_index, start, transforms)
    kind = _graded if process.kind == "graded" else _resin
    return kind(settings, process, start, transforms, polar_cell_kr)


def _free(
    settings: DesignSettings, host_index: float, start: AnyParticle | None, transforms: Sequence[Transform]
) -> DesignSpace:
    assert settings.ka and settings.permittivity_range and settings.radial_cells
    size = (settings.ka, settings.optics.wavelength_nm, host_index)
    if settings.voxel_symmetry is None:
        cells = PolarCells(settings.ka, (settings.radial_cells, settings.polar_cells))
        region = FreeRegion(*size, cells, settings.permittivity_range)
    else:
        region = FreeVoxelRegion(*size, settings.radial_cells, settings.permittivity_range)
    blur, fill = Blur(settings.blur_kr or 0.0), _starting_fill(settings, region, start)
    angles = Bound.undone(fill)
    if start is not None:
        angles = blur.undone(angles, region.cells)
    return DesignSpace(
        region,
        Parametrisation(angles, [blur, Bound(), *transforms, *_symmetrising(settings)]),
        transforms,
        None if start is None else fill,
    )


def _graded(
    settings: DesignSettings,
    process: Process,
    start: AnyParticle | None,
    transforms: Sequence[Transform],
    polar_cell_kr: float,
) -> DesignSpace:
    """Any index in the process's range, blurred by the voxel. The host holds every part in place."""
    if settings.spokes:
        raise InputError("The host of a graded process holds every ring in place. Leave out spokes.")
    region = _printer_region(settings, process, polar_cell_kr)
    if not region.allowed.any():
        raise _too_small(region)
    blur, fill = _voxel_blur(settings, region), _starting_fill(settings, region, start)
    sharp = fill if start is None else blur.undone(torch.from_numpy(fill).float(), region.cells).numpy()
    chain = [Bound(), *transforms, blur, *_symmetrising(settings), Fix(~region.allowed, 0.0)]
    return DesignSpace(
        region, Parametrisation(Bound.undone(sharp), chain), transforms, None if start is None else fill
    )


def _resin(
    settings: DesignSettings,
    process: Process,
    start: AnyParticle | None,
    transforms: Sequence[Transform],
    polar_cell_kr: float,
) -> DesignSpace:
    """One body of resin on a pedestal, drawn by a smooth field from -1 (air) to 1 (resin)."""
    rows, columns = process.voxel_cells
    lost_slices = int(_LOST_HATCHES / (process.slice_um / process.hatch_um))
    brush = (max(rows, lost_slices + 1), max(columns, _LOST_HATCHES + 1))
    # The margin lets the brush of air pass all around the body.
    region = _printer_region(settings, process, polar_cell_kr, _PEDESTAL_SHARE, margin=max(brush) + 1)
    allowed, pedestal = region.allowed.copy(), np.zeros_like(region.allowed)
    hatch_kr = process.hatch_um * region.wavenumber_per_um
    pedestal[: brush[0]] = allowed[0]
    if (
        region.cells.rho_kr[pedestal].max(initial=0) < (brush[1] - 1) * hatch_kr
        or not allowed[_LEAST_HEIGHT_BRUSHES * brush[0] :].any()
    ):
        raise _too_small(region)
    allowed[: brush[0]] = pedestal[: brush[0]]
    # A surface on the bounding sphere could not move outward, and would seem to ignore the dose.
    room_um = settings.dose_jitter * process.hatch_um
    drawn = allowed & (region.empty.corner_distances_um() <= region.radius_um - room_um)
    fill = _starting_fill(settings, region, start)
    field = 2 * fill - 1
    is_shape = np.abs(field)[drawn].mean() > _FIELD_OF_A_SHAPE
    is_alone = settings.voxel_symmetry is not None and not settings.training.trains_optics
    sharpening, blending = (_SHARPENING_ALONE, _BLENDING_ALONE) if is_alone else (_SHARPENING, BLENDING)
    surface = Sharpen(0.0, _SOFTEST_OF_A_SHAPE if is_shape else _SOFTEST, _SHARPEST, sharpening)
    body: Transform
    if (symmetry := settings.voxel_symmetry) is None:
        body = PrintableBody(surface, allowed, pedestal, brush)
    else:
        overhang = min(int(process.max_overhang_um / process.hatch_um + 1e-9), 2 * allowed.shape[-1])
        sculptor = Sculptor(allowed, (*brush, brush[1]), overhang, symmetry, bool(settings.spokes))
        body = PrintableVoxels(surface, sculptor, _BLENDING_OF_A_SHAPE if is_shape else blending)
    chain = [
        Fix(~drawn, -1.0),
        Fix(pedestal, 1.0),
        _voxel_blur(settings, region),
        *([Rescale(0.5, 1.0), *transforms, Rescale(-1.0, 1.0)] if transforms else []),
        *_symmetrising(settings),
        Clamp(~allowed, most=_OUTSIDE_FIELD),
        Clamp(pedestal, least=FIRM_FIELD),
        body,
    ]
    return DesignSpace(
        region,
        Parametrisation(torch.from_numpy(field).float(), chain),
        transforms,
        None if start is None else fill,
    )


def _printer_region(
    settings: DesignSettings, process: Process, polar_cell_kr: float, foot_share: float = 0.0, margin: int = 0
) -> PrinterRegion:
    assert settings.ka is not None
    kind = PrinterRegion if settings.voxel_symmetry is None else VoxelPrinterRegion
    return kind(
        settings.ka,
        settings.optics.wavelength_nm,
        process,
        settings.rule or PROFILE_RULE,
        foot_share=foot_share,
        margin=margin,
        polar_cell_kr=polar_cell_kr,
    )


def _too_small(region: PrinterRegion) -> InputError:
    return InputError(
        f"A particle {2 * region.radius_um:.3g} um wide is too small for this process's voxel. "
        "Raise ka or the wavelength, or choose a finer process."
    )


def _voxel_blur(settings: DesignSettings, region: PrinterRegion) -> Blur:
    """No detail is finer than the voxel, whose full width at half maximum sets the least blur."""
    across_um = [region.process.voxel_width_um] * (len(region.cells.shape) - 1)
    voxel_um = np.array([region.process.voxel_height_um, *across_um])
    return Blur(tuple(np.maximum(region.wavenumber_per_um * voxel_um / _FULL_WIDTH, settings.blur_kr or 0.0)))


def _symmetrising(settings: DesignSettings) -> list[Transform]:
    """Spokes are no part of the field, which stays axial."""
    symmetry = settings.voxel_symmetry
    if symmetry is None or symmetry == Symmetry():
        return []
    return [Symmetrise(AXIAL if settings.spokes else symmetry_name(symmetry))]


def _starting_fill(settings: DesignSettings, region: Region, start: AnyParticle | None) -> np.ndarray:
    if start is not None:
        return region.fill_of(start).clip(0, 1)
    noise = np.random.default_rng(settings.training.seed).normal(size=region.cells.shape)
    return (settings.starting_fill or 0) + _STARTING_NOISE * noise
