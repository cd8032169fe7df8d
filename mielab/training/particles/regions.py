"""Design regions: the cells that a particle is drawn on, what a fill of them is made of, and its solver.

A fill runs from 0, the lowest permittivity, to 1, the highest. All that differs between a design in the
half-plane and one on voxels is here, and `region_for` is the one place that chooses between them.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from math import ceil

import numpy as np
import torch

from mielab.errors import InputError
from mielab.fabrication.process import Process
from mielab.particle.particle import Particle
from mielab.particle.profile import PROFILE_RULE, Profile, polar_shape
from mielab.particle.symmetry import Symmetry
from mielab.particle.symmetry_names import AXIAL, symmetry_name
from mielab.particle.voxel_particle import AnyParticle, VoxelParticle
from mielab.particle.voxel_profile import AnyProfile, VoxelProfile, trimmed_across
from mielab.solvers.solver import AxialSolver, Solver, VoxelSolver
from mielab.solvers.wide.one_way import LARGEST_STEP, cells_per_step
from mielab.solvers.wide.solver import WideSolver
from mielab.training.particles.settings import DesignSettings
from mielab.training.transforms.cells import CartesianCells, Cells, PolarCells
from mielab.training.transforms.coarse import CoarsePrintableVoxels
from mielab.training.transforms.filters import OnPolarCells, Sharpen
from mielab.training.transforms.printable import BLENDING, PrintableBody, PrintableVoxels
from mielab.training.transforms.sculptor import Sculptor
from mielab.training.transforms.symmetry import Symmetrise, symmetrised
from mielab.training.transforms.transform import Step, Transform

# A fourteenth of a wavelength: the polar cells of training. The finished particle is solved on finer ones.
TRAINING_CELL_KR = 0.45
# The blur along an axis is a dense matrix, so the longest side is limited as well as the number of cells.
_MOST_CELLS, _LONGEST_SIDE = 4_000_000, 4_000
# Each step sculpts and blurs all the voxels, which takes about a second for each million. A field on
# blocks of them is sculpted only now and then.
_MOST_VOXELS, _MOST_VOXELS_IN_BLOCKS = 8_000_000, 32_000_000
# The field is sharpened over these shares of the steps: after it has found a shape, and before it is binary.
_SHARPENING = (0.08, 0.45)
# The widths of the surface, in units of the field. At the softest, the fill follows the field almost
# linearly. At the sharpest, the width of one cell decides. Read as grey, a start that is already resin and
# air would lose its shape, so it begins nearly sharp.
_SOFTEST, _SOFTEST_OF_A_SHAPE, _SHARPEST = 0.67, 0.15, 0.033
# On voxels, a start that is resin and air becomes printable over these steps, so that all see its struts.
_BLENDING_OF_A_SHAPE = (0.0, 0.05)
# With no mask to make up for its struts and walls, a body on voxels needs more steps to do so itself.
_SHARPENING_ALONE, _BLENDING_ALONE = (0.05, 0.3), (0.15, 0.35)


class Region(torch.nn.Module, ABC):
    """An envelope in a sphere of the size `ka` at the vacuum `wavelength_nm`, in a host of `host_index`."""

    cells: Cells
    # The cells that may hold material, in a region that has any others.
    allowed: np.ndarray
    process: Process | None = None
    # How many cells along each axis share one value of a resin's field.
    block: tuple[int, ...] = (1, 1, 1)

    def __init__(self, settings: DesignSettings, host_index: float) -> None:
        super().__init__()
        assert settings.ka is not None
        self.settings, self.envelope, self.host_index = settings, settings.filled_space, host_index
        self.half_width_kr, self.ka = settings.ka, settings.bounding_ka
        self.wavelength_nm, self.rule = settings.optics.wavelength_nm, settings.rule or PROFILE_RULE

    def ka_at(self, wavelength_nm: float) -> float:
        return self.ka * (self.wavelength_nm / wavelength_nm)

    @property
    def foot_kr(self) -> float:
        """How far below the centre the particle stands on a substrate."""
        return self.half_width_kr * self.envelope.aspect

    def fill_of(self, particle: AnyParticle) -> np.ndarray:
        """The fill that draws another particle, scaled to this size. It may lie outside 0 to 1."""
        low, high = self.relative_range(self.wavelength_nm)
        return (self._sampled(particle, particle.ka / self.ka).real - low) / (high - low)

    def profile(self, fill: np.ndarray, wavelength_nm: float) -> AnyProfile | None:
        """The finished particle on the printer's cells, if it is drawn on them."""
        return None

    @abstractmethod
    def particle(self, fill: np.ndarray, wavelength_nm: float) -> AnyParticle:
        """The finished particle."""

    @abstractmethod
    def relative_range(self, wavelength_nm: float) -> tuple[float, float]:
        """The permittivities of the fills 0 and 1, relative to the host's."""

    @abstractmethod
    def empty_shape(self, wavelength_nm: float) -> AnyParticle:
        """The cells that the solver trains on, with only the host in them."""

    @abstractmethod
    def permittivity(self, fill: torch.Tensor, step: Step, wavelength_nm: float) -> torch.Tensor:
        """The relative permittivity in those cells."""

    def solver(self) -> Solver:
        return AxialSolver(self.settings.method, rough_gradient=self.settings.recipe == "robust")

    def symmetrising(self) -> list[Transform]:
        """The transforms that give a fill the design's symmetry."""
        return []

    def _sampled(self, particle: AnyParticle, scale: float) -> np.ndarray:
        return particle.mean_about_axis(scale * self.cells.rho_kr, scale * self.cells.z_kr)


class _OnVoxels(Region):
    """What the two regions in 3D share. The solver takes their cells as they are."""

    empty: AnyProfile
    inside: torch.Tensor

    @property
    def symmetry(self) -> Symmetry:
        return self.settings.voxel_symmetry or Symmetry()

    def empty_shape(self, wavelength_nm: float) -> VoxelParticle:
        assert isinstance(self.empty, VoxelProfile)
        pitch_kr, centre_kr = self.empty.placement_kr(wavelength_nm)
        host = np.ones(self.cells.shape, np.float32)
        return VoxelParticle(host, pitch_kr, self.ka_at(wavelength_nm), self.symmetry, self.rule, centre_kr)

    def permittivity(self, fill: torch.Tensor, step: Step, wavelength_nm: float) -> torch.Tensor:
        low, high = self.relative_range(wavelength_nm)
        # Square cells break a three-fold axis, and an error of the dose any axis, a little.
        return torch.where(self.inside, symmetrised(low + (high - low) * fill, self.symmetry), 1.0)

    def solver(self) -> Solver:
        if self.settings.solver != "volume":
            return VoxelSolver()
        return WideSolver(self._suits_one_way, float(np.sqrt(self.relative_range(self.wavelength_nm)).mean()))

    @property
    def _suits_one_way(self) -> bool:
        steps = np.sqrt(self.relative_range(self.wavelength_nm)) - 1
        return self.settings.solver == "volume" and bool(abs(steps).max() <= LARGEST_STEP)

    def symmetrising(self) -> list[Transform]:
        # Spokes are no part of the field, which stays axial.
        name = AXIAL if self.settings.spokes else symmetry_name(self.symmetry)
        return [] if self.symmetry == Symmetry() else [Symmetrise(name)]

    def _sampled(self, particle: AnyParticle, scale: float) -> np.ndarray:
        cells = self.cells
        return particle.permittivity_at_xyz(scale * cells.x_kr, scale * cells.y_kr, scale * cells.z_kr)

    def _lay_out_voxels(
        self, shape: tuple[int, int], pitches_um: tuple[float, float], depth_um: float, remedy: str
    ) -> None:
        """For these slices and columns on each side of the axis, of these heights and widths."""
        (slices, half_width), (slice_um, hatch_um) = shape, pitches_um
        grid, host = (slices, 2 * half_width, 2 * half_width), self.host_index**2
        most = _MOST_VOXELS if max(self.block) == 1 else _MOST_VOXELS_IN_BLOCKS
        if np.prod(grid, dtype=float) > most:
            raise InputError(
                f"This design needs {' x '.join(map(str, grid))} cells, beyond the limit of "
                f"{most:,}. {remedy}"
            )
        self.empty = VoxelProfile(np.full(grid, host), host, hatch_um, slice_um, -depth_um)
        wavenumber_per_um = self.empty.wavenumber_per_um(self.wavelength_nm)
        z_kr = wavenumber_per_um * ((np.arange(slices) + 0.5) * slice_um - depth_um)
        across_kr = wavenumber_per_um * (np.arange(-half_width, half_width) + 0.5) * hatch_um
        self.cells = CartesianCells((z_kr, across_kr, across_kr), (slice_um / hatch_um, 1.0, 1.0))


class FreeRegion(Region):
    """The paper's particle: every polar cell has a permittivity of its own, the same at all wavelengths."""

    def __init__(self, settings: DesignSettings, host_index: float) -> None:
        super().__init__(settings, host_index)
        assert settings.permittivity_range and settings.radial_cells
        self.low, self.high = settings.permittivity_range
        self._lay_out(settings.radial_cells)

    def relative_range(self, wavelength_nm: float) -> tuple[float, float]:
        return self.low, self.high

    def empty_shape(self, wavelength_nm: float) -> AnyParticle:
        return Particle(np.ones(self.cells.shape), self.ka_at(wavelength_nm), rule=self.rule)

    def permittivity(self, fill: torch.Tensor, step: Step, wavelength_nm: float) -> torch.Tensor:
        return self.low + (self.high - self.low) * fill

    def particle(self, fill: np.ndarray, wavelength_nm: float) -> AnyParticle:
        # Whatever rule trained it, a blocky particle reaches its true T-matrix soonest with the default.
        return Particle(_mixed(self.low, self.high, fill), self.ka_at(wavelength_nm))

    def _lay_out(self, radial_cells: int) -> None:
        self.cells = PolarCells(self.ka, (radial_cells, self.settings.polar_cells))


class FreeVoxelRegion(_OnVoxels, FreeRegion):
    """Every cube inside the envelope has a permittivity of its own, the same at all wavelengths."""

    def particle(self, fill: np.ndarray, wavelength_nm: float) -> VoxelParticle:
        permittivity = np.where(self.allowed, _mixed(self.low, self.high, fill), 1.0).astype(np.float32)
        return VoxelParticle(
            permittivity, self.empty_shape(wavelength_nm).pitch_kr, self.ka_at(wavelength_nm)
        )

    def _lay_out(self, radial_cells: int) -> None:
        pitch_um = self.half_width_kr / radial_cells * self.wavelength_nm / (2e3 * np.pi * self.host_index)
        half_height = ceil(radial_cells * self.envelope.aspect)
        shape, depth_um = (2 * half_height, radial_cells), half_height * pitch_um
        self._lay_out_voxels(shape, (pitch_um, pitch_um), depth_um, "Use fewer radial_cells.")
        self.allowed = self.envelope.holds(self.empty, radial_cells * pitch_um)
        self.register_buffer("inside", torch.from_numpy(self.allowed), persistent=False)


class PrinterRegion(Region):
    """A printer's own cells in the half-plane. `allowed` are those inside the envelope.

    foot_share: the substrate cuts a sphere where it is this share of its full width.
    margin: empty cells above and beside the envelope.
    """

    empty: AnyProfile
    process: Process
    # How `optimise` improves a body of resin: by the brush's best moves, one trial at a time.
    search = "carving"

    def __init__(
        self, settings: DesignSettings, process: Process, polar_cell_kr: float, foot_share: float, margin: int
    ) -> None:
        super().__init__(settings, process.host_index)
        if extinction := process.extinction_at(self.wavelength_nm):
            raise InputError(
                f"The process has the extinction {extinction:g}, but designs are made for resins "
                "without loss. Set it to 0, then export with the lossy process to see what the loss costs."
            )
        self.process = process
        self.wavenumber_per_um = 2e3 * np.pi * process.host_index / self.wavelength_nm
        self.radius_um = self.half_width_kr / self.wavenumber_per_um
        depth_um = self.radius_um * self.envelope.depth(foot_share)
        slices = ceil((self.radius_um * self.envelope.aspect + depth_um) / process.slice_um) + margin
        self._lay_out((slices, ceil(self.radius_um / process.hatch_um) + margin), depth_um, polar_cell_kr)
        self.allowed = self.envelope.holds(self.empty, self.radius_um)
        self.register_buffer("inside", torch.from_numpy(self.allowed), persistent=False)

    @property
    def foot_kr(self) -> float:
        return -self.empty.base_z_um * self.wavenumber_per_um

    def relative_range(self, wavelength_nm: float) -> tuple[float, float]:
        low, high = self._absolute_range(wavelength_nm)
        return low / self.empty.host_permittivity, high / self.empty.host_permittivity

    def empty_shape(self, wavelength_nm: float) -> AnyParticle:
        return Particle(np.ones(self.on_polar_cells.shape), self.ka_at(wavelength_nm), rule=self.rule)

    def permittivity(self, fill: torch.Tensor, step: Step, wavelength_nm: float) -> torch.Tensor:
        low, high = self._absolute_range(wavelength_nm)
        return self.on_polar_cells(low + (high - low) * fill, step)

    def particle(self, fill: np.ndarray, wavelength_nm: float) -> AnyParticle:
        return replace(self.profile(fill, wavelength_nm).to_particle(wavelength_nm), rule=self.rule)

    def profile(self, fill: np.ndarray, wavelength_nm: float) -> AnyProfile:
        """Without the empty margin."""
        used = trimmed_across(fill[: np.nonzero(fill)[0].max(initial=0) + 1])
        return replace(self.empty, permittivity=_mixed(*self._absolute_range(wavelength_nm), used))

    def printable_body(
        self, allowed: np.ndarray, pedestal: np.ndarray, brush: tuple[int, int], starts_as_shape: bool
    ) -> PrintableBody | PrintableVoxels:
        """The transform from a smooth field to one body of resin that this printer can write."""
        return PrintableBody(_surface(starts_as_shape, _SHARPENING), allowed, pedestal, brush)

    def _lay_out(self, shape: tuple[int, int], depth_um: float, polar_cell_kr: float) -> None:
        """Set `empty` and `cells`, for these numbers of slices and rings."""
        process = self.process
        if shape[0] * shape[1] > _MOST_CELLS or max(shape) > _LONGEST_SIDE:
            raise InputError(
                f"This design needs {shape[0]} x {shape[1]} cells. Use a coarser hatch and slice."
            )
        host = process.host_index**2
        self.empty = Profile(np.full(shape, host), host, process.hatch_um, process.slice_um, -depth_um)
        z_kr = self.wavenumber_per_um * ((np.arange(shape[0]) + 0.5) * process.slice_um - depth_um)
        rho_kr = self.wavenumber_per_um * (np.arange(shape[1]) + 0.5) * process.hatch_um
        self.cells = CartesianCells((z_kr, rho_kr), (process.slice_um / process.hatch_um, 1.0))
        self.on_polar_cells = OnPolarCells(self.empty, self.radius_um, polar_shape(self.ka, polar_cell_kr))

    def _absolute_range(self, wavelength_nm: float) -> tuple[float, float]:
        low, high = self.process.index_range(wavelength_nm)
        return low**2, high**2


class VoxelPrinterRegion(_OnVoxels, PrinterRegion):
    """A printer's own cells [z, y, x]."""

    # The body follows its field to the end, and the best step's is kept.
    search = "record"

    def printable_body(
        self, allowed: np.ndarray, pedestal: np.ndarray, brush: tuple[int, int], starts_as_shape: bool
    ) -> PrintableVoxels:
        process, is_alone = self.process, not self.settings.training.trains_optics
        sharpening, blending = (_SHARPENING_ALONE, _BLENDING_ALONE) if is_alone else (_SHARPENING, BLENDING)
        overhang = min(int(process.max_overhang_um / process.hatch_um + 1e-9), 2 * allowed.shape[-1])
        sculptor = Sculptor(allowed, (*brush, brush[1]), overhang, self.symmetry, bool(self.settings.spokes))
        blending = _BLENDING_OF_A_SHAPE if starts_as_shape else blending
        parts = _surface(starts_as_shape, sharpening), sculptor, blending
        if max(self.block) == 1:
            return PrintableVoxels(*parts)
        return CoarsePrintableVoxels(*parts, self.cells, self.block)

    def _lay_out(self, shape: tuple[int, int], depth_um: float, polar_cell_kr: float) -> None:
        pitches_um = (self.process.slice_um, self.process.hatch_um)
        self.empty = VoxelProfile(np.ones((1, 2, 2)), self.host_index**2, *pitches_um[::-1], -depth_um)
        if self._suits_one_way and self.process.kind == "binary":
            self.block = cells_per_step(self.empty.placement_kr(self.wavelength_nm)[0])
            shape = (shape[0] + -shape[0] % self.block[0], shape[1] + -shape[1] % self.block[1])
        self._lay_out_voxels(shape, pitches_um, depth_um, "Use a coarser hatch and slice, or a lower ka.")


def region_for(settings: DesignSettings) -> tuple[type[FreeRegion], type[PrinterRegion]]:
    """The classes of a free and of a printed region, for the symmetry that the settings name."""
    return (FreeVoxelRegion, VoxelPrinterRegion) if settings.voxel_symmetry else (FreeRegion, PrinterRegion)


def _surface(starts_as_shape: bool, stage: tuple[float, float]) -> Sharpen:
    return Sharpen(0.0, _SOFTEST_OF_A_SHAPE if starts_as_shape else _SOFTEST, _SHARPEST, stage)


def _mixed(low: float, high: float, fill: np.ndarray) -> np.ndarray:
    """Exactly `low` at 0 and `high` at 1, and never beyond them by rounding."""
    return ((1 - fill) * low + fill * high).clip(low, high)
