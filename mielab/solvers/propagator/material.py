"""One shell's permittivity as the matrices of the radial equations, and the way back for gradients.

With [f] the Gram matrix of f(theta), w the share of Li's rules and L = diag sqrt(n (n + 1)):

    tangential = [eps] - w R ([eps] - [1/eps]^-1) R        radial = L ((1 - w) [1/eps] + w [eps]^-1) L

Tangential Gram matrices split into two helicities, so each shell has three bases: plus, minus and scalar.
"""

from typing import NamedTuple

import numpy as np

from mielab.solvers.propagator.matrices import (
    add,
    add_product,
    assign,
    inner,
    inner_without_allocation,
    invert,
    padded,
    product,
    zeros,
)
from mielab.solvers.propagator.vectors import dot_rows, update_row


class Shell(NamedTuple):
    """Tables and buffers for one block at one order. Triples are indexed by basis."""

    functions: tuple[np.ndarray, np.ndarray, np.ndarray]
    root: np.ndarray
    root_transposed: np.ndarray
    barrier: np.ndarray
    tangential: np.ndarray
    radial: np.ndarray
    diagonal: np.ndarray
    grams: tuple[np.ndarray, np.ndarray, np.ndarray]
    inverses: tuple[np.ndarray, np.ndarray, np.ndarray]
    scratch: np.ndarray
    pivots: np.ndarray


@inner
def new_shell(functions: np.ndarray, roots: np.ndarray, orders: np.ndarray, segment: int, m: int) -> Shell:
    lowest, nodes = max(m, 1), functions.shape[1]
    size = orders[segment] - lowest + 1
    # For m = 0 the scalar basis also holds n = 0, without which the inverse would be wrong.
    scalars = orders[segment] - m + 1
    copies = (
        zeros(nodes, size, roots.dtype),
        zeros(nodes, size, roots.dtype),
        zeros(nodes, scalars, roots.dtype),
    )
    for basis in range(3):
        for node in range(nodes):
            for column in range(copies[basis].shape[1]):
                copies[basis][node, column] = functions[basis, node, column]
    start = 0
    for earlier in range(segment):
        if lowest <= orders[earlier] < orders[earlier + 1]:
            start += 4 * (orders[earlier] - lowest + 1) ** 2
    root, root_transposed = zeros(2 * size, 2 * size, roots.dtype), zeros(2 * size, 2 * size, roots.dtype)
    for row in range(2 * size if len(roots) else 0):
        for column in range(2 * size):
            root[row, column] = root_transposed[column, row] = roots[start + 2 * size * row + column]
    barrier = np.zeros(size)
    for row in range(size):
        barrier[row] = np.sqrt((lowest + row) * (lowest + row + 1))
    return Shell(
        copies,
        root,
        root_transposed,
        barrier,
        zeros(2 * size, 2 * size, roots.dtype),
        zeros(size, size, roots.dtype),
        np.zeros(size, roots.dtype),
        (
            zeros(size, size, roots.dtype),
            zeros(size, size, roots.dtype),
            zeros(scalars, scalars, roots.dtype),
        ),
        (
            zeros(size, size, roots.dtype),
            zeros(size, size, roots.dtype),
            zeros(scalars, scalars, roots.dtype),
        ),
        zeros(max(nodes, 2 * size), 2 * size + 1, roots.dtype),
        np.zeros(scalars, np.intp),
    )


@inner_without_allocation
def fill_shell(shell: Shell, values: np.ndarray, weight: float) -> None:
    """Set `tangential` and `radial` from eps and 1/eps on the nodes, indexed [which, node]."""
    size, grams, inverses = len(shell.radial), shell.grams, shell.inverses
    for basis in range(3):
        plain = 1 if basis == 2 else 0
        if basis < 2 or weight < 1:
            _gram(grams[basis], shell.functions[basis], values[plain], shell.scratch)
        if weight > 0:
            _gram(inverses[basis], shell.functions[basis], values[1 - plain], shell.scratch)
            invert(inverses[basis], shell.pivots)
    for row_half in range(2):
        for column_half in range(2):
            part = shell.tangential[row_half * size :, column_half * size :][:size, :size]
            assign(part, grams[0], 0.5)
            add(part, grams[1], 0.5 if row_half == column_half else -0.5)
    if weight > 0:
        mixed = shell.scratch[: 2 * size, : 2 * size]
        for basis in range(2):
            add(grams[basis], inverses[basis], -1.0)
            rows = slice(basis * size, (basis + 1) * size)
            product(mixed[rows], grams[basis], shell.root[rows])
        add_product(shell.tangential, shell.root_transposed, mixed, -weight)
    skip = len(grams[2]) - size
    assign(shell.radial, grams[2][skip:, skip:], 1 - weight)
    add(shell.radial, inverses[2][skip:, skip:], weight)
    _scale_by_barrier(shell.radial, shell.barrier)
    for row in range(size):
        shell.diagonal[row] = shell.tangential[row, row]


@inner_without_allocation
def slot_columns(size: int, item_bytes: int) -> int:
    """A kept shell has 2 size + 1 rows of this length: `tangential`, and beside it four smaller matrices."""
    return padded(2 * size, item_bytes) + 2 * padded(size + 1, item_bytes)


@inner
def copy_shell(shell: Shell, store: np.ndarray, start: int, saving: int) -> int:
    """Copy what `fill_shell` made to the flat `store` at `start`, or back. Returns where its slot ends."""
    size, inverses = len(shell.radial), shell.inverses
    rows, columns = 2 * size + 1, slot_columns(size, store.itemsize)
    slot = store[start : start + rows * columns].reshape(rows, columns)
    second = padded(2 * size, store.itemsize)
    third = (second + columns) // 2
    for matrix, row, column in (
        (shell.tangential, 0, 0),
        (shell.radial, 0, second),
        (inverses[0], 0, third),
        (inverses[1], size, second),
        (inverses[2], size, third),
    ):
        kept = slot[row : row + len(matrix), column : column + len(matrix)]
        assign(kept if saving else matrix, matrix if saving else kept, 1.0)
    for row in range(size):
        # The steps overwrite this part of `tangential`.
        if saving:
            slot[row, row] = shell.diagonal[row]
        shell.diagonal[row] = slot[row, row]
    return start + rows * columns


@inner_without_allocation
def add_shell_gradient(
    gradient: np.ndarray, shell: Shell, by_tangential: np.ndarray, by_radial: np.ndarray, weight: float
) -> None:
    """Carry the derivatives by the two matrices back to `values`. Needs the inverses of `fill_shell`."""
    size, by_grams = len(shell.radial), shell.grams
    if weight > 0:
        product(shell.tangential, by_tangential, shell.root_transposed)
    for basis in range(2):
        by_gram, sign = by_grams[basis], 0.5 - basis
        if weight > 0:
            half = slice(basis * size, (basis + 1) * size)
            product(shell.radial, shell.root[half], shell.tangential[:, half])
            _through_inverse(by_gram, shell.inverses[basis], shell.radial, shell.scratch)
            _add_gram_gradient(gradient[1], shell.functions[basis], by_gram, -weight, shell.scratch)
        assign(by_gram, shell.radial, -weight)
        add(by_gram, by_tangential[:size, :size], 0.5)
        add(by_gram, by_tangential[size:, size:], 0.5)
        add(by_gram, by_tangential[:size, size:], 2 * sign)
        _add_gram_gradient(gradient[0], shell.functions[basis], by_gram, 1.0, shell.scratch)
    _scale_by_barrier(by_radial, shell.barrier)
    by_gram, skip = by_grams[2], len(by_grams[2]) - size
    assign(by_gram, by_gram, 0.0)
    assign(by_gram[skip:, skip:], by_radial, 1.0)
    if weight < 1:
        _add_gram_gradient(gradient[1], shell.functions[2], by_gram, 1 - weight, shell.scratch)
    if weight > 0:
        _through_inverse(by_gram, shell.inverses[2], by_gram, shell.scratch)
        _add_gram_gradient(gradient[0], shell.functions[2], by_gram, -weight, shell.scratch)


@inner_without_allocation
def _gram(out: np.ndarray, functions: np.ndarray, values: np.ndarray, scratch: np.ndarray) -> None:
    weighted = scratch[: len(functions), : len(out)]
    for node in range(len(functions)):
        update_row(weighted, node, functions, node, values[node], False)
    product(out, functions.T, weighted)


@inner_without_allocation
def _add_gram_gradient(
    gradient: np.ndarray, functions: np.ndarray, by_gram: np.ndarray, factor: float, scratch: np.ndarray
) -> None:
    weighted = scratch[: len(functions), : len(by_gram)]
    product(weighted, functions, by_gram)
    for node in range(len(functions)):
        gradient[node] += factor * dot_rows(weighted, functions, node)


@inner_without_allocation
def _through_inverse(out: np.ndarray, inverse: np.ndarray, middle: np.ndarray, scratch: np.ndarray) -> None:
    half = scratch[: len(out), : len(out)]
    product(half, middle, inverse)
    product(out, inverse, half)


@inner_without_allocation
def _scale_by_barrier(matrix: np.ndarray, barrier: np.ndarray) -> None:
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            matrix[row, column] *= barrier[row] * barrier[column]
