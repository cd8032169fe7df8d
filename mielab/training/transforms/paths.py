"""The places of a rectangular brush among cells, and the cheapest paths through them.

A *place* is named by the brush's first corner, so an array of places is shorter than that of the cells by
the brush less one, along each axis. A *bridge* joins an island to the pedestal, or a void to the outside. A
*strut* is a bridge that a printer can write slice by slice. A place [z, y, x] is *supported* if the brush can
get there from the substrate, moving only upward and sideways, and by at most `overhang` cells in one slice.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from mielab.compiling import compiled

# The field outside the allowed cells: so low that no path leads through them.
_FORBIDDEN = -1e3
# A path pays for raising the field to this, a little beyond the surface at 0.
CLEARANCE = 0.1
# Every place costs this much more, so that the shortest of the free paths wins.
COST_OF_LENGTH = 1e-4
# A bridge may cost this much more than its island is worth: one place of the brush at full strength.
_BRIDGE_ALLOWANCE = 1
# The steps (y, x) within a slice. The first stays in place.
_STEPS = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])


def over_brush(combine: np.ufunc, values: np.ndarray, brush: Sequence[int]) -> np.ndarray:
    """For each place, the values under the brush, combined by np.minimum, np.add or the like."""
    for axis, side in enumerate(brush):
        along = np.moveaxis(values, axis, 0)
        shifted = (along[start : len(along) - side + 1 + start] for start in range(side))
        values = np.moveaxis(reduce(combine, shifted), 0, axis)
    return values


def fitting(region: np.ndarray, brush: Sequence[int]) -> np.ndarray:
    """The places at which the brush covers this region alone."""
    return over_brush(np.logical_and, region, brush)


def mean_under(values: np.ndarray, brush: Sequence[int]) -> np.ndarray:
    return over_brush(np.add, values, brush) / np.prod(brush)


def stamped(places: np.ndarray, brush: Sequence[int]) -> np.ndarray:
    """The cells that the brush covers at these places."""
    return over_brush(np.logical_or, np.pad(places, [(side - 1, side - 1) for side in brush]), brush)


def bridges(
    field: np.ndarray, allowed: np.ndarray, brush: tuple[int, int], *, open_voids: bool = True
) -> np.ndarray:
    """+1 where the field should be positive (solid), -1 where negative, and 0 elsewhere.

    Paths are those of the whole brush. What is thinner than the brush is to vanish, and so is an island
    that is worth less than its bridge.
    """
    wanted = np.zeros(field.shape, dtype=np.float32)
    # Solid starts from the pedestal on the axis, and void from the far corner of the map.
    for sign, source in ((1, 0), (-1, -1)) if open_voids else ((1, 0),):
        signed = np.where((sign > 0) & ~allowed, _FORBIDDEN, sign * np.where(wanted == 0, field, wanted))
        windows = sliding_window_view(signed, brush)
        fits = windows.min(axis=(2, 3)) > 0
        cost = np.maximum(CLEARANCE - windows, 0).mean(axis=(2, 3)) * ~fits + COST_OF_LENGTH
        paths, dropped = connect(fits, cost, np.maximum(windows.mean(axis=(2, 3)), 0), source % fits.size)
        too_thin = (signed > 0) & ~ndimage.binary_dilation(stamped(fits, brush))
        wanted[stamped(dropped, brush) | too_thin] = -sign
        wanted[stamped(paths, brush)] = sign
    return wanted


def connect(
    fits: np.ndarray, cost: np.ndarray, worth: np.ndarray, source: int
) -> tuple[np.ndarray, np.ndarray]:
    """The brush places on the paths to the islands that are kept, and the places of the other islands."""
    labels, _ = ndimage.label(fits)
    paths, dropped = np.zeros_like(fits), np.zeros_like(fits)
    is_joined = (
        labels == labels.flat[source]
        if fits.flat[source]
        else np.arange(fits.size).reshape(fits.shape) == source
    )
    if not (fits & ~is_joined).any():
        return paths, dropped
    distance, previous = _cheapest_ways(is_joined, cost)
    apart = np.flatnonzero(fits & ~is_joined)
    islands = [apart[found] for (found,) in ndimage.value_indices(labels.flat[apart]).values()]
    for island in sorted(islands, key=lambda cells: distance[cells].min()):
        place, path = previous[island[distance[island].argmin()]], []
        while place >= 0 and not paths.flat[place]:
            path.append(place)
            place = previous[place]
        if cost.flat[path].sum() < worth.flat[island].sum() + _BRIDGE_ALLOWANCE:
            paths.flat[path] = True
        else:
            dropped.flat[island] = True
    return paths & ~fits, dropped & ~paths


def _cheapest_ways(is_joined: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each place by its flat index: the cost of the way from the joined ones, and the place before it."""
    index, edges = np.arange(cost.size, dtype=np.int32).reshape(cost.shape), []
    for axis in range(cost.ndim):
        places, joined = (np.moveaxis(one, axis, 0) for one in (index, is_joined))
        # Most places are joined already, and no way needs to pass among those.
        is_needed = ~(joined[:-1] & joined[1:])
        edges.append([places[:-1][is_needed], places[1:][is_needed]])
    first, second = np.hstack(edges)
    flat = cost.ravel()
    graph = sparse.csr_array((flat[first] + flat[second], (first, second)), shape=(cost.size,) * 2)
    rim = np.flatnonzero(is_joined & ndimage.binary_dilation(~is_joined))
    return dijkstra(graph, directed=False, indices=rim, return_predecessors=True, min_only=True)[:2]


def supported(places: np.ndarray, overhang: int) -> np.ndarray:
    reached = places.copy()
    for layer in range(1, len(places)):
        reached[layer] &= reached[layer - 1]
        if overhang and reached[layer].any():
            reached[layer] = ndimage.binary_dilation(reached[layer], iterations=overhang, mask=places[layer])
    return reached


class Struts:
    """The cheapest supported path to every place, for a `cost` of each that is infinite where none may pass.

    `price` is the sum of the costs along each path.
    """

    def __init__(self, cost: np.ndarray, overhang: int) -> None:
        self.price = np.array(cost, dtype=np.float32, order="C")
        self._steps = np.zeros((len(cost), overhang, *cost.shape[1:]), dtype=np.int8)
        _relax(self.price, self._steps)

    def paths(self, ends: np.ndarray) -> np.ndarray:
        """The places on the paths to `ends`, which has one row (z, y, x) for each."""
        places = np.zeros(self.price.shape, dtype=bool)
        z, y, x = ends.T.copy()
        for layer in range(z.max(initial=0), -1, -1):
            begun = z >= layer
            rows, columns = y[begun], x[begun]
            places[layer, rows, columns] = True
            for steps in self._steps[layer, ::-1]:
                if (taken := steps[rows, columns]).any():
                    rows, columns = rows + _STEPS[taken, 0], columns + _STEPS[taken, 1]
                    places[layer, rows, columns] = True
            y[begun], x[begun] = rows, columns
        return places


@compiled("the search for struts")
def _relax(price: np.ndarray, steps: np.ndarray) -> None:
    """Turn costs into prices in place. Round n of Bellman and Ford finds the paths of n sideways steps."""
    layers, rounds, rows, columns = steps.shape
    for z in range(1, layers):
        cost = price[z].copy()
        for y in range(rows):
            for x in range(columns):
                price[z, y, x] += price[z - 1, y, x]
        for round_ in range(rounds):
            before, is_settled = price[z].copy(), True
            for y in range(1, rows - 1):
                for x in range(1, columns - 1):
                    if cost[y, x] == np.inf:
                        continue
                    for step in range(1, len(_STEPS)):
                        offer = before[y + _STEPS[step, 0], x + _STEPS[step, 1]] + cost[y, x]
                        if offer < price[z, y, x]:
                            price[z, y, x], steps[z, round_, y, x], is_settled = offer, step, False
            if is_settled:
                break
