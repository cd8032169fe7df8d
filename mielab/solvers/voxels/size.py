"""The memory that a solve will take, known before any is taken, and the highest order that fits."""

from bisect import bisect_left
from dataclasses import dataclass

from mielab.errors import InputError
from mielab.limits import MAX_VOXEL_ORDER, MAX_VOXEL_SOLVE_BYTES
from mielab.particle.symmetry import Symmetry
from mielab.solvers.voxels.basis import blocks_of
from mielab.waves.modes import mode_count

# Fitted to measured peaks, and rounded up. In numbers of the material's type, for each entry of a block:
_WORKING_COPIES = 24
_GRADIENT_COPIES = 16
_CHECKPOINT_COPIES_PER_ORDER = 1.6
# And for each cube of the order, in the smoothed grids and their samples.
_GRID_COPIES = 1_500
_DENSE_COPIES = 4


@dataclass(frozen=True)
class SolveSize:
    """What sets the memory beside the order. A real number has `real_bytes`."""

    symmetry: Symmetry
    real_bytes: int = 8
    is_complex: bool = False
    with_gradient: bool = False
    kept_order: int = MAX_VOXEL_ORDER
    limit_bytes: float = MAX_VOXEL_SOLVE_BYTES

    def bytes_at(self, n_max: int) -> float:
        entries = [len(block.modes) ** 2 for block in blocks_of(self.symmetry, n_max)]
        numbers = _WORKING_COPIES * max(entries) + _GRID_COPIES * float(n_max) ** 3
        if self.with_gradient:
            numbers += _GRADIENT_COPIES * max(entries) + _CHECKPOINT_COPIES_PER_ORDER * n_max * sum(entries)
        dense = 2 * _DENSE_COPIES * mode_count(min(self.kept_order, n_max)) ** 2
        return self.real_bytes * ((1 + self.is_complex) * numbers + dense)

    def work_at(self, n_max: int) -> int:
        """The cubes of the blocks' sizes, to which the time of one step is proportional."""
        return sum(len(block.modes) ** 3 for block in blocks_of(self.symmetry, n_max))

    def highest_order(self) -> int:
        orders = range(1, MAX_VOXEL_ORDER + 1)
        return bisect_left(orders, True, key=lambda order: self.bytes_at(order) > self.limit_bytes)

    def check(self, n_max: int) -> None:
        if n_max > MAX_VOXEL_ORDER or self.bytes_at(n_max) > self.limit_bytes:
            raise InputError(
                f"Order {n_max} is beyond the limit for these voxels, which is {self.highest_order()}: the "
                f"3D solver stops at {self.limit_bytes / 2**30:.3g} GiB on this device, and at order "
                f"{MAX_VOXEL_ORDER}. Lower n_max or the size, or use a symmetry or single precision."
            )
