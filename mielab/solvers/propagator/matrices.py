"""Small dense linear algebra on padded buffers, compiled once for each element type."""

import numpy as np

from mielab import compiling
from mielab.compiling import VECTOR_BYTES
from mielab.solvers.propagator.vectors import TILE_ROWS, WIDEST_TILE, tile_product, update_row

compiled = compiling.compiled("the solver", error_model="numpy")
inner = compiling.inner(error_model="numpy")
# Counting references to every view would cost more than the smaller products do.
# Such a function must not return an array.
inner_without_allocation = compiling.inner(error_model="numpy", _nrt=False)
# Every compiled function compiles all that it calls once more, so thin ones are merged into their callers.
merged = compiling.inner(error_model="numpy", inline="always")

_LINE_BYTES = 64
_tile_1, _tile_2, _tile_3, _tile_4 = (tile_product(vectors) for vectors in (1, 2, 3, 4))


@inner_without_allocation
def padded(columns: int, item_bytes: int) -> int:
    """The columns that fill whole cache lines."""
    line = _LINE_BYTES // item_bytes
    return (columns + line - 1) // line * line


@inner_without_allocation
def row_stride(columns: int, item_bytes: int) -> int:
    """An odd number of lines, which keeps the rows from competing for the same cache sets."""
    line = _LINE_BYTES // item_bytes
    return (padded(columns, item_bytes) // line | 1) * line


@inner
def zeros(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    """A matrix whose rows start on cache lines, with room for a vector to run past its end."""
    item_bytes = np.empty(0, dtype).itemsize
    line, stride = _LINE_BYTES // item_bytes, row_stride(columns, item_bytes)
    flat = np.zeros(rows * stride + 2 * line, dtype)
    start = (line - np.int64(flat.ctypes.data % _LINE_BYTES) // item_bytes) % line
    return flat[start : start + rows * stride].reshape(rows, stride)[:, :columns]


@inner_without_allocation
def multiply(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, factor: float, keep: int, upper: int
) -> None:
    """out = (out if keep) + factor * left @ right. With `upper`, tiles below the diagonal are skipped."""
    rows, columns = out.shape
    lanes = VECTOR_BYTES // out.itemsize
    remaining, column, kept = (columns + lanes - 1) // lanes, 0, keep != 0
    while remaining > 0:
        panels = (remaining + WIDEST_TILE - 1) // WIDEST_TILE
        vectors = (remaining + panels - 1) // panels
        end = column + vectors * lanes
        for row in range(0, min(rows, end) if upper else rows, TILE_ROWS[vectors - 1]):
            if vectors == 1:
                _tile_1(out, left, right, row, column, factor, kept)
            elif vectors == 2:
                _tile_2(out, left, right, row, column, factor, kept)
            elif vectors == 3:
                _tile_3(out, left, right, row, column, factor, kept)
            else:
                _tile_4(out, left, right, row, column, factor, kept)
        remaining, column = remaining - vectors, end


# Plain integers: numba would compile one more copy of `multiply` for each literal True or False.
@merged
def product(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    multiply(out, left, right, 1.0, np.intp(0), np.intp(0))


@merged
def add_product(out: np.ndarray, left: np.ndarray, right: np.ndarray, factor: float) -> None:
    multiply(out, left, right, factor, np.intp(1), np.intp(0))


@merged
def add_upper_square(out: np.ndarray, rows: np.ndarray, factor: float) -> None:
    """out += factor * rows.T @ rows, valid on and above the diagonal."""
    multiply(out, rows.T, rows, factor, np.intp(1), np.intp(1))


@inner_without_allocation
def mirror_upper(matrix: np.ndarray) -> None:
    for row in range(1, len(matrix)):
        for column in range(row):
            matrix[row, column] = matrix[column, row]


@inner_without_allocation
def assign(out: np.ndarray, source: np.ndarray, factor: float) -> None:
    for row in range(len(out)):
        update_row(out, row, source, row, factor, False)


@inner_without_allocation
def add(out: np.ndarray, source: np.ndarray, factor: float) -> None:
    for row in range(len(out)):
        update_row(out, row, source, row, factor, True)


@inner_without_allocation
def _magnitude(value: complex) -> float:
    return abs(value.real) + abs(value.imag)


@inner_without_allocation
def invert(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """Gauss-Jordan elimination in place, with partial pivoting. A singular matrix gives NaN."""
    size = len(matrix)
    for step in range(size):
        best = step
        for row in range(step + 1, size):
            # Swapping only for a clearly better pivot is as stable, and nearly always spares the swap.
            if _magnitude(matrix[row, step]) > 2 * _magnitude(matrix[best, step]):
                best = row
        pivots[step] = best
        if best != step:
            for column in range(size):
                matrix[step, column], matrix[best, column] = matrix[best, column], matrix[step, column]
        pivot = matrix[step, step]
        reciprocal = 1 / pivot if pivot != 0 else np.nan
        for row in range(size):
            if row != step:
                factor = -matrix[row, step] * reciprocal
                update_row(matrix, row, matrix, step, factor, True)
                matrix[row, step] = factor
        update_row(matrix, step, matrix, step, reciprocal, False)
        matrix[step, step] = reciprocal
    for step in range(size - 1, -1, -1):
        if pivots[step] != step:
            other = pivots[step]
            for row in range(size):
                matrix[row, step], matrix[row, other] = matrix[row, other], matrix[row, step]


@inner_without_allocation
def separate_rows(matrix: np.ndarray, searched_columns: int) -> None:
    """Scale each row's largest entry to 1 and clear it from the rows below, so that they stay independent."""
    for step in range(len(matrix)):
        best, largest = 0, 0.0
        for column in range(searched_columns):
            if _magnitude(matrix[step, column]) > largest:
                best, largest = column, _magnitude(matrix[step, column])
        update_row(matrix, step, matrix, step, 1 / matrix[step, best] if largest > 0 else np.nan, False)
        for row in range(step + 1, len(matrix)):
            update_row(matrix, row, matrix, step, -matrix[row, best], True)


@inner_without_allocation
def _largest_in_row(matrix: np.ndarray, row: int) -> tuple[int, float]:
    """The column and the size of that entry. NaN counts as the largest, so that it is not lost."""
    best, largest = 0, 0.0
    for column in range(len(matrix)):
        if not _magnitude(matrix[row, column]) <= largest:
            best, largest = column, _magnitude(matrix[row, column])
    return best, largest


@inner_without_allocation
def _largest_row(matrix: np.ndarray) -> tuple[int, float]:
    best, largest = 0, 0.0
    for row in range(len(matrix)):
        if not _largest_in_row(matrix, row)[1] <= largest:
            best, largest = row, _largest_in_row(matrix, row)[1]
    return best, largest


@inner
def signed_roots(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
    """Rows V and a count k such that a symmetric matrix is V[:k].T V[:k] - V[k:].T V[k:]. It is used up.

    Each step removes one rank (Wedderburn), along a unit vector or, where the diagonal is small, two of them.
    """
    size = len(matrix)
    roots = zeros(size + 1, size, matrix.dtype)
    positive, negative, floor = 0, 0, tolerance * _largest_row(matrix)[1]
    for _ in range(size):
        first = int(np.intp(0))
        for row in range(size):
            if _magnitude(matrix[row, row]) > _magnitude(matrix[first, first]):
                first = row
        if _largest_in_row(matrix, first)[1] <= floor:
            first, largest = _largest_row(matrix)
            if largest <= floor:
                break
        # A rook's walk, to an entry that is the largest of its row and of its column.
        second, largest = _largest_in_row(matrix, first)
        while _largest_in_row(matrix, second)[1] > 1.01 * largest:
            first = second
            second, largest = _largest_in_row(matrix, first)
        if _magnitude(matrix[second, second]) > _magnitude(matrix[first, first]):
            first, second = second, first
        update_row(roots, size, matrix, first, 1.0, False)
        pivot = roots[size, first]
        if _magnitude(pivot) <= 0.4 * largest:
            update_row(roots, size, matrix, second, 1.0, True)
            pivot = roots[size, first] + roots[size, second]
        for row in range(size):
            update_row(matrix, row, roots, size, -roots[size, row] / pivot, True)
        if pivot.real > 0:
            update_row(roots, positive, roots, size, 1 / np.sqrt(pivot), False)
            positive += 1
        else:
            negative += 1
            update_row(roots, size - negative, roots, size, 1 / np.sqrt(-pivot), False)
    assign(roots[positive : positive + negative], roots[size - negative : size], 1.0)
    return roots[: positive + negative], positive
