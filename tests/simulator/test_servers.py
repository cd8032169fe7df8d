"""The simulated instruments as a user's own pyvisa script meets them."""

from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import pyvisa

from mielab.lab.bench_file import load_bench
from mielab.simulator.simulation import simulate


@pytest.fixture
def bench(random_design):
    @contextmanager
    def start(preset="simulated-ideal", detectors=None, **simulation):
        settings = load_bench(preset, 1000.0, 4)
        settings = settings.updated(detectors=settings.detectors.updated(**detectors or {}))
        with (
            simulate(random_design(), settings, settings.simulation.updated(**simulation)) as running,
            ExitStack() as stack,
        ):
            manager, ends = (
                pyvisa.ResourceManager("@py"),
                {"read_termination": "\n", "write_termination": "\n"},
            )
            assert all("::127.0.0.1::" in address for address in running.server.addresses.values())
            yield {
                role: stack.enter_context(manager.open_resource(address, timeout=20_000, **ends))
                for role, address in running.server.addresses.items()
            }

    return start


def test_the_daq970a_has_the_real_ones_habits(bench):
    with bench() as instruments:
        daq = instruments["detectors"]
        assert daq.query("rout:scan?") == "#13(@)"
        daq.write(":CONFigure:VOLTage:DC 10,DEF,(@103,101,102)")
        assert daq.query("ROUTE:SCAN?") == "#214(@101,102,103)"
        assert daq.query("ROUT:SCAN:SIZE?;*OPC?;:SYST:ERR?") == '+3;1;+0,"No error"'
        volts = daq.query_ascii_values("READ?")
        daq.write("FORM:READ:CHAN ON;UNIT OFF")
        assert daq.query_ascii_values("INIT;FETC?") == [volts[0], 101, volts[1], 102, volts[2], 103]
        for command in ("FOO:BAR", "ROUT:SCAN (@901)", "ROU:SCAN (@101)", "VOLT:NPLC x", "*RST;FETC?"):
            daq.write(command)
        assert [int(daq.query("SYST:ERR?").split(",")[0]) for _ in range(6)] == [
            -113,
            -222,
            -113,
            -104,
            -230,
            0,
        ]


def test_an_overload_sets_a_status_bit_and_no_error(bench):
    with bench(brightness=10.0) as instruments:
        daq = instruments["detectors"]
        assert daq.query("MEAS:VOLT:DC? 0.1,DEF,(@101)") == "+9.90000000E+37"
        assert daq.query("STAT:QUES:EVEN?;:SYST:ERR?") == '+1;+0,"No error"'


def test_the_daq6510_keeps_old_readings_until_it_is_cleared(bench):
    with bench(detectors={"driver": "keithley-daq6510"}) as instruments:
        daq = instruments["detectors"]
        assert daq.query("ROUT:SCAN:CRE (@101:104);:INIT;:TRAC:ACT?") == "4"
        instruments["shutter"].query("SHUT:BLOC 1;BLOC?")
        assert min(daq.query_ascii_values('INIT;:TRAC:DATA? 1, 4, "defbuffer1", READ')) > 0
        assert daq.query_ascii_values('TRAC:CLE;:INIT;:TRAC:DATA? 1, 4, "defbuffer1", READ') == [0] * 4
        assert daq.query("SYST:ERR?") == '0,"No error;0;0 0"'


def test_the_stage_errs_silently(bench):
    with bench() as instruments:
        stage = instruments["stage"]
        assert [stage.query("SAI?"), stage.read(), stage.read()] == ["1 ", "2 ", "3"]
        for command, code in [
            ("MOV 1 5", 5),
            ("SVO 1 1", 0),
            ("MOV 1 999", 7),
            ("MOV 9 1", 15),
            ("MOV 1", 1),
            ("XYZ", 2),
            ("MVR 1 0.5", 0),
        ]:
            stage.write(command)
            assert int(stage.query("ERR?")) == code
        assert stage.query("POS? 1") == "1=60.5"
        stage.write_raw(b"\x18")
        assert [stage.query("ERR?"), stage.query("ERR?")] == ["10", "0"]


def test_frames_may_hold_line_feeds_and_must_have_the_panels_size(bench):
    """pyvisa-sim 60: binary writes need a real socket to be simulated."""
    with bench() as instruments:
        slm = instruments["slm"]
        slm.write_binary_values("DISP:FRAM? 0.1,", np.full(224 * 256, 10, np.uint8), "B")
        assert slm.read() == "1"
        slm.write_binary_values("DISP:FRAM? 0.1,", [10, 10, 10], "B")
        assert slm.query("SYST:ERR?").startswith("-161")


def test_detectors_have_gains_dark_levels_shot_noise_and_a_rail(bench):
    def volts(**simulation):
        others = dict.fromkeys(
            [
                "sign",
                "response",
                "curvature",
                "pupil",
                "unmodulated",
                "beam",
                "misalignment",
                "printing",
                "drift",
            ],
            0,
        )
        with bench("simulated-raw", errors=others, **simulation) as instruments:
            return np.array(
                [instruments["detectors"].query_ascii_values("MEAS:VOLT? (@101:104)") for _ in range(60)]
            )

    dark, lit, dim = (volts(brightness=brightness) for brightness in (0.0, 1.0, 0.25))
    gains = (lit - dark).mean(axis=0) / volts(error_scale=0.0).mean(axis=0)
    assert 1e-3 < abs(dark.mean(axis=0)).max() < 0.02 and 0.01 < abs(gains - 1).max() < 0.15
    assert lit.std(axis=0).mean() / dim.std(axis=0).mean() == pytest.approx(2, rel=0.25)
    assert volts(brightness=1000.0) == pytest.approx(9.8, rel=0.02)
