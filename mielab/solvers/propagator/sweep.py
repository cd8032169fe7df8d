"""Carrying the solutions of one block outward, and again for the gradient.

    dq/dr = B p,  B = diag(1, 1 - radial / r^2)        dp/dr = -C q,  C = tangential - diag(L^2 / r^2, 0)

Each solution is a row [q | p], and each of those has its magnetic modes first. The problem is its own
adjoint, so the gradient needs no tape: only the solutions at the start of each segment. Where memory allows,
each layer's matrices are kept too, since making them again is a third of the gradient's work.
"""

import numpy as np

from mielab.solvers.propagator.material import (
    Shell,
    add_shell_gradient,
    copy_shell,
    fill_shell,
    new_shell,
    slot_columns,
)
from mielab.solvers.propagator.matrices import (
    add,
    add_product,
    add_upper_square,
    assign,
    compiled,
    inner,
    inner_without_allocation,
    mirror_upper,
    padded,
    product,
    row_stride,
    separate_rows,
    signed_roots,
    zeros,
)
from mielab.solvers.propagator.plan import Steps


@inner_without_allocation
def advance(q: np.ndarray, p: np.ndarray, shell: Shell, steps: Steps, stage: int) -> None:
    size, weight = len(shell.radial), steps.stage_weights[stage]
    inverse_square = 1 / steps.stage_radii[stage] ** 2
    if steps.stage_is_kick[stage]:
        for row in range(size):
            shell.tangential[row, row] = shell.diagonal[row] - shell.barrier[row] ** 2 * inverse_square
        add_product(p, q, shell.tangential, -weight)
    else:
        add(q, p, weight)
        add_product(q[:, size:], p[:, size:], shell.radial, -weight * inverse_square)


@inner
def parts(state: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """q, p, and the combinations of the rows that made a segment's end independent again."""
    width = padded(2 * size, state.itemsize)
    return (
        state[:, : 2 * size],
        state[:, width : width + 2 * size],
        state[:, 2 * width : 2 * width + 2 * size],
    )


@compiled
def sweep_outward(
    steps: Steps,
    first: int,
    m: int,
    functions: np.ndarray,
    roots: np.ndarray,
    values: np.ndarray,
    weight: float,
    keep: bool,
    keep_shells: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """q and p at the surface; each segment's starting rows and closing combinations; each layer's shell."""
    lowest, orders = max(m, 1), steps.segment_orders
    full = orders[-1] - lowest + 1
    # Whole rows, so that Python always sees a contiguous array, and its reader is compiled for one layout.
    columns = row_stride(3 * padded(2 * full, values.itemsize), values.itemsize)
    history = zeros(2 * full * (len(orders) - first) if keep else 0, columns, values.dtype)
    items, used = 0, int(np.intp(0))
    for segment in range(first, len(orders) if keep_shells else first):
        items += _shell_items(steps, segment, m, values.itemsize)
    shells = np.empty(items, values.dtype)
    size, state = int(np.intp(0)), zeros(np.intp(0), np.intp(0), values.dtype)
    shell, filled = new_shell(functions, roots, orders, first, m), -1
    for segment in range(first, len(orders)):
        if orders[segment] - lowest + 1 > size:
            state = _widened(state, size, steps.vacuum[segment, lowest - 1 : orders[segment]])
            if size:
                shell, filled = new_shell(functions, roots, orders, segment, m), -1
            size = len(shell.radial)
        q, p, combinations = parts(state, size)
        saved = parts(history[2 * full * (segment - first) :, :][: 2 * size], size)
        assign(saved[0], q, 1.0)
        assign(saved[1], p, 1.0)
        for layer in range(steps.segment_ends[segment], steps.segment_ends[segment + 1]):
            if steps.layer_cells[layer] != filled:
                filled = steps.layer_cells[layer]
                fill_shell(shell, values[filled], weight)
            if keep_shells:
                used = copy_shell(shell, shells, used, np.intp(1))
            for stage in range(steps.layer_ends[layer], steps.layer_ends[layer + 1]):
                advance(q, p, shell, steps, stage)
        assign(combinations, combinations, 0.0)
        for row in range(2 * size):
            combinations[row, row] = 1
        searched = 2 * padded(2 * size, state.itemsize)
        separate_rows(state if keep else state[:, :searched], searched)
        assign(saved[2], combinations, 1.0)
    q, p, _ = parts(state, size)
    return q, p, history, shells


@inner_without_allocation
def _shell_items(steps: Steps, segment: int, m: int, item_bytes: int) -> int:
    size = steps.segment_orders[segment] - max(m, 1) + 1
    layers = steps.segment_ends[segment + 1] - steps.segment_ends[segment]
    return layers * (2 * size + 1) * slot_columns(size, item_bytes)


@inner
def _widened(state: np.ndarray, size: int, vacuum: np.ndarray) -> np.ndarray:
    """The rows so far, then one vacuum wave for each mode that starts here."""
    wider = len(vacuum)
    result = zeros(2 * wider, 3 * padded(2 * wider, state.itemsize), state.dtype)
    old, new = parts(state, size), parts(result, wider)
    for which in range(2):
        for electric in range(2):
            assign(
                new[which][: 2 * size, electric * wider :][:, :size], old[which][:, electric * size :], 1.0
            )
            for mode in range(size, wider):
                new[which][2 * mode + electric, electric * wider + mode] = vacuum[mode, electric, which]
    return result


@inner
def restart(
    history: np.ndarray, orders: np.ndarray, first: int, segment: int, m: int, mixing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From combinations of the rows at a segment's end: those of its starting rows, and their q and p."""
    size, full = orders[segment] - max(m, 1) + 1, orders[-1] - max(m, 1) + 1
    saved = parts(history[2 * full * (segment - first) :, :][: 2 * size], size)
    q, p, earlier = parts(zeros(len(mixing), 3 * padded(2 * size, history.itemsize), history.dtype), size)
    product(earlier, mixing[:, : 2 * size], saved[2])
    product(q, earlier, saved[0])
    product(p, earlier, saved[1])
    return earlier, q, p


@compiled
def sweep_gradient(
    steps: Steps,
    first: int,
    m: int,
    functions: np.ndarray,
    roots: np.ndarray,
    values: np.ndarray,
    weight: float,
    history: np.ndarray,
    shells: np.ndarray,
    form: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """The derivative by `values` of the sum of form * Int (q dC q^T + p dB p^T) dr, stage by stage.

    Splitting the symmetric form into squares lets one set of rows stand on both sides.
    """
    orders, gradient = steps.segment_orders, np.zeros(values.shape, values.dtype)
    square = zeros(len(form), len(form), values.dtype)
    for row in range(len(form)):
        for column in range(len(form)):
            square[row, column] = form[row, column]
    mixing, positive = signed_roots(square, tolerance)
    shell, start = new_shell(functions, roots, orders, len(orders) - 1, m), len(shells)
    for segment in range(len(orders) - 1, first - 1, -1):
        size = orders[segment] - max(m, 1) + 1
        if size < len(shell.radial):
            shell = new_shell(functions, roots, orders, segment, m)
        by_tangential, by_radial = zeros(2 * size, 2 * size, values.dtype), zeros(size, size, values.dtype)
        if len(mixing) > 2 * size:
            _add_signed_square(by_tangential, mixing[:, : 2 * size], positive, 1.0)
            mirror_upper(by_tangential)
            mixing, positive = signed_roots(by_tangential, tolerance)
        mixing, q, p = restart(history, orders, first, segment, m, mixing)
        start -= _shell_items(steps, segment, m, values.itemsize)
        used = start
        for layer in range(steps.segment_ends[segment], steps.segment_ends[segment + 1]):
            cell = steps.layer_cells[layer]
            if len(shells):
                used = copy_shell(shell, shells, used, np.intp(0))
            else:
                fill_shell(shell, values[cell], weight)
            _sum_layer(by_tangential, by_radial, q, p, positive, shell, steps, layer)
            add_shell_gradient(gradient[cell], shell, by_tangential, by_radial, weight)
    return gradient


@inner_without_allocation
def _sum_layer(
    by_tangential: np.ndarray,
    by_radial: np.ndarray,
    q: np.ndarray,
    p: np.ndarray,
    positive: int,
    shell: Shell,
    steps: Steps,
    layer: int,
) -> None:
    assign(by_tangential, by_tangential, 0.0)
    assign(by_radial, by_radial, 0.0)
    for stage in range(steps.layer_ends[layer], steps.layer_ends[layer + 1]):
        weight = steps.stage_weights[stage]
        if steps.stage_is_kick[stage]:
            _add_signed_square(by_tangential, q, positive, weight)
        else:
            _add_signed_square(
                by_radial, p[:, len(by_radial) :], positive, -weight / steps.stage_radii[stage] ** 2
            )
        advance(q, p, shell, steps, stage)
    mirror_upper(by_tangential)
    mirror_upper(by_radial)


@inner_without_allocation
def _add_signed_square(out: np.ndarray, rows: np.ndarray, positive: int, factor: float) -> None:
    add_upper_square(out, rows[:positive], factor)
    add_upper_square(out, rows[positive:], -factor)
