import pytest

from mielab.errors import InputError
from mielab.fabrication.materials import Resin
from mielab.fabrication.process import BUILT_IN, load_process

GRADED = '[dose]\nname = "mine"\nmin_wavelength_nm = 600\nmax_wavelength_nm = 700\n'
RESIN = '[resin]\nname = "mine"\nmin_wavelength_um = 1\nmax_wavelength_um = 2\n'


def load_text(folder, text):
    (folder / "process.toml").write_text(text, encoding="utf-8")
    return load_process(folder / "process.toml")


def test_the_default_is_ip_dip_under_63x_at_1550_nm():
    process = load_process()
    assert (process.name, process.wavelength_nm, process.voxel_cells) == ("ip-dip-63x", 1550, (3, 2))
    assert load_process("IP_Dip-63X") is process


# Values of the published fits: Schmid's Sellmeier terms, and the Cauchy terms in hcipy.
@pytest.mark.parametrize(
    ("wavelength_nm", "sellmeier", "cauchy"),
    [(532, 1.5575, 1.5536), (780, 1.5430, 1.5387), (1550, 1.5322, 1.5301)],
)
def test_dispersion(wavelength_nm, sellmeier, cauchy):
    assert load_process().index_range(wavelength_nm) == pytest.approx((1, sellmeier), abs=1e-4)
    resin = Resin(
        name="r", min_wavelength_um=0.4, max_wavelength_um=1.6, cauchy=(1.5273, 6.5456e-3, 2.5345e-4)
    )
    assert resin.index_at(wavelength_nm) == pytest.approx(cauchy, abs=1e-4)


@pytest.mark.parametrize(("name", "wavelength_nm"), [("ip-dip-63x", 4500), ("porous-silicon", 1550)])
def test_an_index_is_never_extrapolated(name, wavelength_nm):
    with pytest.raises(InputError, match=f"not at {wavelength_nm} nm"):
        load_process(name).index_range(wavelength_nm)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_profiles_to_copy_and_the_stored_settings_are_the_built_in_ones(name, repository):
    assert load_process(repository / "fabrication" / "processes" / f"{name}.toml") == BUILT_IN[name]
    assert load_process(BUILT_IN[name].model_dump(mode="json")) == BUILT_IN[name]


def test_the_terahertz_example_absorbs(repository):
    process = load_process(repository / "fabrication" / "processes" / "ip-dip-terahertz.toml")
    assert (process.index_range(process.wavelength_nm), process.extinction) == ((1, 1.606), 0.048)


@pytest.mark.parametrize(
    "table", ["0,1.14\n20,1.3\n40,1.5\n", "n;Laser power (%)\r\n1,14;0\r\n1,3;20\r\n1,5;40\r\n"]
)
def test_a_dose_table_is_read_from_beside_the_process(table, tmp_path):
    (tmp_path / "dose.csv").write_text(table)
    process = load_text(tmp_path, GRADED + 'table = "dose.csv"')
    assert (process.kind, process.host_index, process.index_range(633)) == ("graded", 1.14, (1.14, 1.5))
    assert process.dose.power_for(1.4) == pytest.approx(30)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no settings"),
        ("laser_power_percent = 9\n" + GRADED + "power_percent = [0, 9]\nindex = [1, 2]", "leave out"),
        ("hatch_um = 0.3", "would not touch"),
        ("shrinkage_xy = 3", "shrinkage_xy"),
        ("voxel_widht_um = 1", "voxel_width_um"),
        ("laser_power_percent = 0", "laser_power_percent"),
        (RESIN, "exactly one"),
        (RESIN + "sellmeier_b = [1]\nsellmeier_c = [2]", "pole"),
        (GRADED + "power_percent = [0, 20, 40]\nindex = [1.4, 1.9, 1.85]", "1.9 to 1.85 in row 3"),
        (GRADED + "power_percent = [10, 20]\nindex = [1.5, 1.6]", "power 0"),
        (GRADED + 'table = "missing.csv"', "does not exist"),
        (GRADED + 'table = "dose.csv"\nindex = [1, 2]', "Keep one"),
    ],
)
def test_a_mistake_is_named(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, text)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'porous-silicon'"):
        load_process("porous-silicone")
