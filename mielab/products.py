"""Large matrix products in single precision, by the fastest routine that torch has on this processor.

torch sends them to MKL, which leaves the wide vectors of AMD's processors unused. Its oneDNN uses them.
"""

from functools import cache
from typing import Any

import torch

# Below this many multiplications, setting up oneDNN's routine costs more than it saves.
_LEAST_WORK = 1_000_000


def product(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """left @ right, of two matrices that need no gradient. A real left factor may meet a complex one."""
    if right.is_complex() and (not left.is_complex() or _is_large_and_single(left, right)):
        return _complex_product(left, right)
    if _suits(left, right):
        return torch.ops.mkldnn._linear_pointwise(left, right.T, None, "none", [], "")
    return left @ right


def _complex_product(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """As one real product, in which each entry of a complex left factor meets a row and i times that row."""
    if left.is_complex():
        left, right = _pairs(left), torch.stack([right, 1j * right], dim=1).flatten(0, 1)
    return torch.view_as_complex(product(left, _pairs(right)).unflatten(1, (-1, 2)))


def _pairs(matrix: torch.Tensor) -> torch.Tensor:
    return torch.view_as_real(matrix.resolve_conj().contiguous()).flatten(1)


def differentiable_product(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """left @ right, of two matrices of one type, with gradients to both."""
    return _Product.apply(left, right) if _suits(left, right) else left @ right


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
        context.save_for_backward(left, right)
        return product(left.detach(), right.detach())

    @staticmethod
    def backward(context: Any, by_product: torch.Tensor) -> tuple[torch.Tensor | None, torch.Tensor | None]:
        (left, right), (for_left, for_right) = context.saved_tensors, context.needs_input_grad
        by_product = by_product.contiguous()
        by_left = differentiable_product(by_product, right.mH) if for_left else None
        # The routine copies a left factor that is transposed, so the smaller one should stand there.
        if for_right and left.is_contiguous() and by_product.numel() < left.numel():
            return by_left, differentiable_product(by_product.mH, left).mH
        return by_left, differentiable_product(left.mH, by_product) if for_right else None


def add_product(total: torch.Tensor, left: torch.Tensor, right: torch.Tensor, factor: float = 1.0) -> None:
    """total += factor * left @ right."""
    if _suits(left, right):
        total.add_(product(left, right), alpha=factor)
    else:
        total.addmm_(left, right, alpha=factor)


def _suits(left: torch.Tensor, right: torch.Tensor) -> bool:
    return _is_large_and_single(left, right) and (
        right.is_complex() or right.is_contiguous() or right.T.is_contiguous()
    )


def _is_large_and_single(left: torch.Tensor, right: torch.Tensor) -> bool:
    return (
        left.dtype == right.dtype
        and left.dtype in (torch.float32, torch.complex64)
        and left.is_cpu
        and left.numel() * right.shape[1] >= _LEAST_WORK
        and _has_onednn()
    )


@cache
def _has_onednn() -> bool:
    """The routine is private to torch, so it is tried once before it is trusted."""
    if torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return False
    left, right = torch.arange(6.0).view(2, 3), torch.arange(12.0).view(3, 4)
    try:
        found = torch.ops.mkldnn._linear_pointwise(left, right.T, None, "none", [], "")
    except (AttributeError, RuntimeError):
        return False
    return torch.equal(found, left @ right)
