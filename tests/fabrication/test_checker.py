from dataclasses import replace

import numpy as np
import pytest

from mielab.errors import InputError
from mielab.fabrication.checker import check
from mielab.fabrication.findings import Place, errors_among
from mielab.fabrication.materials import Resin
from mielab.fabrication.process import load_process
from mielab.fabrication.resampling import resample_particle, resample_profile
from mielab.particle.particle import Particle

RESIN = 2.3476


def kinds(findings):
    return {finding.kind: finding.severity for finding in findings}


def test_a_clean_part_has_no_finding(goblet, as_profile, process):
    assert check(as_profile(goblet), process, 1550) == []


# Each case: cells to fill, cells to clear, the finding, and its span in radius and in height.
PLANTED = {
    "floating": ([np.s_[16:19, 4:8]], [], "error", (0.4, 0.8), (3.2, 3.8)),
    "sealed-void": ([np.s_[18:21, :16]], [], "error", (0.0, 1.3), (2.4, 3.6)),
    "thin-solid": ([np.s_[12:18, 6:7]], [], "error", (0.6, 0.7), (2.4, 3.6)),
    "thin-gap": ([np.s_[12:21, 9:12]], [], "error", (1.2, 1.3), (2.4, 4.2)),
    "barely-drained": ([np.s_[18:21, 1:16]], [], "warning", (0.0, 1.3), (2.4, 3.6)),
    "mid-air": ([np.s_[18:21, 4:16], np.s_[16:18, 4:7]], [], "warning", (0.4, 0.7), (3.2, 3.4)),
    "low-undercut": ([np.s_[3:4, :12]], [np.s_[:1, 7:]], "warning", (0.7, 1.2), (0.0, 0.2)),
    "small-foot": ([], [np.s_[:3, 3:]], "warning", (0.0, 0.3), (0.0, 0.2)),
}


@pytest.mark.parametrize("kind", PLANTED)
def test_a_planted_fault_is_found_in_its_place_and_alone(kind, goblet, as_profile, process):
    filled, cleared, severity, rho_um, z_um = PLANTED[kind]
    for cells in filled:
        goblet[cells] = True
    for cells in cleared:
        goblet[cells] = False
    (finding,) = check(as_profile(goblet), process, 1550)
    assert (finding.kind, finding.severity, finding.places) == (kind, severity, (Place(rho_um, z_um),))
    assert finding.cells.shape == goblet.shape
    assert finding.remedy in str(finding)


def test_only_what_juts_out_too_far_is_an_overhang(goblet, as_profile, process):
    assert check(as_profile(goblet), process.updated(max_overhang_um=1.1), 1550) == []
    (finding,) = check(as_profile(goblet), process.updated(max_overhang_um=0.8), 1550)
    assert (finding.kind, finding.places) == ("overhang", (Place((1.3, 1.6), (1.8, 2.0)),))


@pytest.mark.parametrize(("slices", "expected"), [(20, {}), (21, {"slender": "warning"})])
def test_a_pillar_is_slender_above_an_aspect_of_ten(slices, expected, as_profile, process):
    assert kinds(check(as_profile(np.ones((slices, 2))), process, 1550)) == expected


@pytest.mark.parametrize(
    ("limit", "place"),
    [
        ({"field_diameter_um": 3.0}, Place((1.5, 1.6), (1.8, 4.2))),
        ({"field_diameter_um": 3.2, "shrinkage_xy": 0.03}, Place((1.5, 1.6), (1.8, 4.2))),
        ({"max_height_um": 4.5}, Place((1.3, 1.6), (4.0, 4.2))),
    ],
)
def test_field_overflow_counts_shrinkage_and_the_anchor(limit, place, goblet, as_profile, process):
    assert check(as_profile(goblet), process.updated(field_diameter_um=3.2, max_height_um=4.7), 1550) == []
    (finding,) = check(as_profile(goblet), process.updated(**limit), 1550)
    assert (finding.kind, finding.severity, finding.places) == ("field-overflow", "error", (place,))


@pytest.mark.parametrize("permittivity", [4.0, 0.5, -3.0, RESIN + 0.2j, RESIN - 0.2j])
def test_permittivity_out_of_range(permittivity, goblet, as_profile, process):
    profile = as_profile(goblet)
    values = profile.permittivity.astype(complex)
    values[18:21, 13:16] = permittivity
    (finding,) = check(replace(profile, permittivity=values), process, 1550)
    assert (finding.kind, finding.places) == ("out-of-range", (Place((1.3, 1.6), (3.6, 4.2)),))


def test_grey_is_an_error_in_the_bulk_and_a_warning_on_the_surface(goblet, as_profile, process):
    assert kinds(check(as_profile(0.7 * goblet), process, 1550)) == {"graded-index": "error"}
    fill = goblet.astype(float)
    fill[12:21, 16] = 0.3
    assert kinds(check(as_profile(fill), process, 1550)) == {"rounded": "warning"}


def test_a_short_neck_is_thin_but_a_step_is_not(goblet, as_profile, process):
    goblet[15:17, 16] = goblet[12, 3:9] = True
    assert check(as_profile(goblet), process, 1550) == []
    goblet[15:17, 16] = False
    goblet[16, 13:15] = False
    assert kinds(check(as_profile(goblet), process, 1550))["thin-solid"] == "error"


def test_touching_at_a_corner_is_neither_a_joint_nor_an_opening(goblet, as_profile, process):
    goblet[21:24, :13] = True
    assert {"floating", "sealed-void"} <= kinds(check(as_profile(goblet), process, 1550)).keys()


def test_the_substrate_is_no_drain(as_profile, process):
    dome = np.ones((8, 10), dtype=bool)
    dome[:4, :6] = False
    assert kinds(check(as_profile(dome), process, 1550)) == {"sealed-void": "error"}


def test_a_long_winding_channel_is_open(as_profile, process):
    maze = np.ones((63, 40), dtype=bool)
    for turn, row in enumerate(range(3, 60, 6)):
        maze[row : row + 3, 5:35] = False
        maze[row : row + 6, np.s_[5:11] if turn % 2 else np.s_[29:35]] = False
    assert errors_among(check(as_profile(maze), process, 1550)) == []


def test_an_empty_design_is_an_error(as_profile, process):
    assert kinds(check(as_profile(np.zeros((5, 5))), process, 1550)) == {"empty": "error"}


def test_a_porous_host_holds_islands_and_needs_no_drain(goblet, as_profile):
    porous = load_process("porous-silicon")
    goblet[18:21, :16] = True
    goblet[:3] = False
    fill = 0.6 * goblet
    assert check(as_profile(fill, porous), porous, 633) == []
    fill[14, 2:8] = 1
    assert kinds(check(as_profile(fill, porous), porous, 633)) == {"fine-detail": "warning"}


def test_a_design_for_air_does_not_pass_in_a_porous_host(goblet, as_profile):
    findings = check(as_profile(goblet), load_process("porous-silicon"), 633)
    assert kinds(findings) == {"host-index": "error"}


@pytest.mark.parametrize(
    ("wavelength_nm", "extinction", "warns"), [(4500, 0, 0), (3400, 0, 1), (4500, 0.01, 1)]
)
def test_absorption_is_not_forgotten(wavelength_nm, extinction, warns, goblet, as_profile, process):
    resin = Resin(name="r", min_wavelength_um=1, max_wavelength_um=9, index=1.532, extinction=extinction)
    findings = check(as_profile(goblet), process.updated(resin=resin), wavelength_nm)
    assert list(kinds(findings)) == ["absorption"] * warns


@pytest.mark.parametrize("seed", range(4))
def test_what_obeys_the_design_rules_has_no_error(seed, random_printable, as_profile, process):
    assert errors_among(check(as_profile(random_printable(seed)), process, 1550)) == []


@pytest.mark.parametrize("name", ["ip-dip-63x", "ip-dip-25x"])
@pytest.mark.parametrize("ka", [17.3, 20.0, 31.0])
def test_the_staircase_of_a_sphere_is_no_error(name, ka):
    process = load_process(name)
    profile = resample_particle(Particle(np.full((1, 1), RESIN), ka), 1550, 1.0, process).profile
    assert errors_among(check(profile, process, 1550)) == []


def test_concentric_shells_are_loose_and_sealed(process):
    shells = Particle(np.array([[RESIN], [1.0], [RESIN]]), 20.0)
    findings = check(resample_particle(shells, 1550, 1.0, process).profile, process, 1550)
    assert {finding.kind for finding in errors_among(findings)} == {"floating", "sealed-void"}


def test_resampling_keeps_the_volume_and_which_way_is_up(process):
    upper_half = Particle(np.array([[RESIN, 1.0]]), 20.0)
    profile = resample_particle(upper_half, 1550, 1.0, process).profile
    rings = np.arange(profile.permittivity.shape[1])
    volume_um3 = ((profile.permittivity > 1) * (2 * rings + 1)).sum() * np.pi * 0.1**2 * 0.2
    assert volume_um3 == pytest.approx(2 / 3 * np.pi * (20 * 1.55 / (2 * np.pi)) ** 3, rel=0.01)
    assert profile.base_z_um == pytest.approx(0)


def test_a_profile_on_other_cells_is_refused_until_it_is_resampled(goblet, as_profile, process):
    finer = process.updated(hatch_um=0.05, slice_um=0.1)
    with pytest.raises(InputError, match="Resample"):
        check(as_profile(goblet), finer, 1550)
    resampled = resample_profile(as_profile(goblet), finer).profile
    assert np.array_equal(resampled.permittivity > 1, goblet.repeat(2, 0).repeat(2, 1))


def test_a_particle_far_too_large_for_the_cells_is_refused(process):
    with pytest.raises(InputError, match="larger hatch"):
        resample_particle(Particle(np.full((1, 1), RESIN), 40.0), 300_000, 1.0, process)
