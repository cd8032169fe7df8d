"""GDSII as klayout reads it. A test named after a report guards against that reported bug."""

import klayout.db
import numpy as np
import pytest

from mielab.errors import InputError
from mielab.fabrication.job import Job, JobSettings
from mielab.fabrication.process import BUILT_IN, load_process
from mielab.fabrication.writers.gds import write_gds


@pytest.fixture
def layers_of(tmp_path):
    """Writes a part, and returns its polygons by (layer, datatype), in nanometres."""

    def read(part):
        write_gds(tmp_path / "part.gds", part)
        layout = klayout.db.Layout()
        layout.read(str(tmp_path / "part.gds"))
        assert layout.dbu == pytest.approx(0.001)
        layers = {}
        for index, info in zip(layout.layer_indexes(), layout.layer_infos(), strict=True):
            layers[info.layer, info.datatype] = region = klayout.db.Region()
            region.insert(layout.top_cell().begin_shapes_rec(index))
        return layers

    return read


def ring_area_nm2(row):
    return np.pi * 100**2 * (row * (2 * np.arange(len(row)) + 1)).sum()


def test_each_layer_has_the_area_of_its_slice(random_printable, as_part, layers_of):
    part = as_part(random_printable(2))
    layers = layers_of(part)
    assert sorted(layers) == [(number, 1) for number in range(1, len(part.levels) + 1)]
    for (number, _), region in layers.items():
        assert region.merged().area() == pytest.approx(ring_area_nm2(part.levels[number - 1]), rel=2e-3)


def test_dose_levels_are_datatypes_that_neither_overlap_nor_part(as_part, layers_of):
    layers = layers_of(as_part(np.repeat([[1, 0.5, 0.25]], 8, axis=1), load_process("porous-silicon")))
    assert sorted(layers) == [(1, 8), (1, 16), (1, 32)]
    assert layers[1, 32].area() == pytest.approx(np.pi * 800**2, rel=1e-3)
    (disc,) = (layers[1, 8] + layers[1, 16] + layers[1, 32]).merged().each()
    assert disc.holes() == 0
    assert disc.area() == pytest.approx(sum(region.area() for region in layers.values()), abs=3)


def test_layout21_1_a_large_circle_has_no_polygon_of_many_points(as_part, layers_of):
    (region,) = layers_of(as_part([[0] * 900 + [1] * 100])).values()
    assert region.count() > 2
    assert max(polygon.num_points() for polygon in region.each()) <= 199


def test_gdsfactory_3157_layers_beyond_16_bits_are_refused(as_part, tmp_path):
    with pytest.raises(InputError, match="32,767 layers"):
        write_gds(tmp_path / "part.gds", as_part(np.ones((32_768, 1))))


def test_gds3d_22_layer_numbers_stay_small_or_are_noted(as_part):
    assert all(process.max_height_um / process.slice_um <= 2048 for process in BUILT_IN.values())
    for slices, count in ((255, 0), (256, 1)):
        assert len(Job(as_part(np.ones((slices, 2))), JobSettings(formats=["gds"])).notes()) == count


def test_gdstk_194_a_ring_keeps_its_hole(as_part, layers_of):
    (ring,) = layers_of(as_part([[0] * 5 + [1] * 3]))[1, 1].merged().each()
    assert ring.holes() == 1
    assert not ring.inside(klayout.db.Point(0, 0))


def test_gdstk_254_nested_rings_keep_their_areas(as_part, layers_of):
    row = np.arange(42) // 2 % 2 == 0
    region = layers_of(as_part([row]))[1, 1].merged()
    assert sorted(polygon.holes() for polygon in region.each()) == [0] + [1] * 10
    assert region.area() == pytest.approx(ring_area_nm2(row), rel=1e-3)


def test_gdstk_105_nothing_is_fractured_on_writing(as_part, layers_of):
    row = np.arange(400) >= 398
    region = layers_of(as_part([row]))[1, 1]
    assert region.count() == 4
    (ring,) = region.merged().each()
    assert (ring.holes(), ring.area()) == (1, pytest.approx(ring_area_nm2(row), rel=1e-3))


def test_klayout_1580_coordinates_do_not_overflow(as_part, process, layers_of):
    coarse = process.updated(hatch_um=1e5, voxel_width_um=1e5)
    assert layers_of(as_part(np.ones((1, 10)), coarse))[1, 1].bbox().right == pytest.approx(1e9, rel=0.01)
    with pytest.raises(InputError, match="too wide"):
        layers_of(as_part(np.ones((1, 22)), coarse))
