"""Short labels beside the points of a scatter plot, each in the nearest place that is still free."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

# In printer's points. The layout is settled only at drawing, so a panel is taken to be this small.
_PANEL_SIZE = np.array([230.0, 150.0])
_FONT_SIZE, _LABEL_RADIUS = 6.5, 5.0
_GAPS = np.arange(0.0, 60.0, 4.0)
# To the right first, and then further and further round on either side.
_ANGLES_RAD = np.radians([0, 30, -30, 60, -60, 90, -90, 120, -120, 150, -150, 180])


@dataclass(frozen=True)
class LabelledPoint:
    """`area` is the marker's, as `scatter` takes it."""

    x: float
    y: float
    area: float
    text: str
    colour: str


def label_points(axes: Axes, points: Sequence[LabelledPoint]) -> None:
    """Call it when the scales of the axes are set. A label that had to move away gets a line to its point."""
    if not points:
        return
    axes.margins(0.1)
    axes.autoscale_view()
    shares = (axes.transScale + axes.transLimits).transform([(point.x, point.y) for point in points])
    taken, radii = shares * _PANEL_SIZE, np.sqrt([point.area for point in points]) / 2
    directions = np.c_[np.cos(_ANGLES_RAD), np.sin(_ANGLES_RAD)]
    for index, point in enumerate(points):
        if not point.text:
            continue
        offsets = ((radii[index] + _LABEL_RADIUS + _GAPS)[:, None, None] * directions).reshape(-1, 2)
        places = taken[index] + offsets
        is_clear = (np.linalg.norm(places[:, None] - taken, axis=-1) > radii + _LABEL_RADIUS - 1e-6).all(1)
        is_inside = ((places > _LABEL_RADIUS) & (places < _PANEL_SIZE - _LABEL_RADIUS)).all(1)
        chosen = int(np.argmax(is_clear & is_inside))
        taken, radii = np.vstack([taken, places[chosen]]), np.append(radii, _LABEL_RADIUS)
        line = {"arrowstyle": "-", "color": point.colour, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 0}
        axes.annotate(
            point.text,
            (point.x, point.y),
            tuple(offsets[chosen]),
            textcoords="offset points",
            size=_FONT_SIZE,
            color=point.colour,
            ha="center",
            va="center",
            bbox={"boxstyle": "square,pad=0.05", "facecolor": "none", "edgecolor": "none"},
            arrowprops=line if chosen >= len(directions) else None,
        )
