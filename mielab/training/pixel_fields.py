"""The product of a batch of images' fields with a matrix, skipping the black pixels.

All black pixels have the same field, so the field less that one is as sparse as the image: a fifth of MNIST.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from mielab.compiling import compiled
from mielab.training.sparse_product import SparseRows


@dataclass(frozen=True, eq=False)
class PixelFields:
    """A row for each image. It has the grey pixels' fields less the black one's, and last the black one's."""

    rows: SparseRows

    @classmethod
    def of(
        cls, images: torch.Tensor, batch: torch.Tensor, modulation: Callable[[torch.Tensor], torch.Tensor]
    ) -> Self:
        """Of those `batch` among single-precision images [image, pixel], and the field of each grey value."""
        starts, pixels, greys = _grey_pixels(images.numpy(), batch.numpy())
        black = modulation(images.new_zeros(()))
        fields = (modulation(torch.from_numpy(greys)) - black).numpy()
        fields[starts[1:] - 1] = complex(black)
        return cls(SparseRows(starts, pixels, fields))

    def __matmul__(self, matrix: torch.Tensor) -> torch.Tensor:
        """The fields [image, pixel] times a complex64 matrix [pixel, column], with gradients to it."""
        return _Product.apply(matrix, self.rows)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, matrix: torch.Tensor, rows: SparseRows) -> torch.Tensor:
        context.rows, context.pixel_count = rows, len(matrix)
        return rows.times(torch.cat([matrix, matrix.sum(dim=0, keepdim=True)]))

    @staticmethod
    def backward(context: Any, by_product: torch.Tensor) -> tuple[torch.Tensor, None]:
        by_rows = context.rows.adjoint(context.pixel_count + 1).times(by_product)
        return by_rows[:-1].add_(by_rows[-1]), None


@compiled("the encoder")
def _grey_pixels(images: np.ndarray, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each image's entries start, their pixels and their values. Each ends in one past its last."""
    size = images.shape[1]
    starts, count = np.zeros(len(batch) + 1, np.int32), 0
    pixels, greys = np.empty(len(batch) * (size + 1), np.int32), np.empty(len(batch) * (size + 1), np.float32)
    for row in range(len(batch)):
        image = images[batch[row]]
        for pixel in range(size):
            # Writing always is faster than a branch that cannot be foreseen.
            pixels[count], greys[count] = pixel, image[pixel]
            count += image[pixel] != 0
        pixels[count], greys[count] = size, 0
        count += 1
        starts[row + 1] = count
    return starts, pixels[:count], greys[:count]
