"""The VISA link against a scripted socket. The numbers are those of bug reports on GitHub."""

import socket
import threading
from contextlib import suppress

import pytest

from mielab.errors import InputError
from mielab.instruments.interfaces import InstrumentFault
from mielab.instruments.link import VisaLink, query, read_block
from mielab.instruments.settings import InstrumentSettings

PATIENT_S, IMPATIENT_S = 20.0, 0.05


def link_to(listener):
    address = f"TCPIP0::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
    return VisaLink(InstrumentSettings(driver="any", address=address, visa_library="@py"))


@pytest.fixture
def scripted():
    """Each script serves one connection: the bytes to send after each line, or None to hang up."""
    links, received = [], []

    def serve(listener, scripts):
        for script in scripts:
            with suppress(OSError), listener.accept()[0] as connection, connection.makefile("rb") as lines:
                for line, reply in zip(lines, [*script, None], strict=False):
                    received.append(line)
                    if reply is None:
                        break
                    connection.sendall(reply)

    def make(*scripts):
        threading.Thread(target=serve, args=(listener, scripts), daemon=True).start()
        links.append(link_to(listener))
        return links[-1], received

    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield make
        for link in links:
            link.close()


def test_both_terminations_are_set_for_a_raw_socket(scripted):
    """pyvisa 98 and pyvisa-py 301. The carriage return is that of a 34970A's serial port."""
    link, received = scripted([b"1 \r\n"])
    link.open(PATIENT_S)
    assert query(link, "*OPC?") == "1 "
    assert received == [b"*OPC?\n"]


def test_a_late_reply_is_never_taken_for_the_next_one(scripted):
    """pyvisa-py 376."""
    link, _ = scripted([b"", b"1\n"], [b"identity\n"])
    link.open(IMPATIENT_S)
    with pytest.raises(InstrumentFault, match="No valid answer"):
        query(link, "*OPC?")
    with pytest.raises(InstrumentFault, match="may still owe a reply"):
        query(link, "*IDN?")
    link.open(PATIENT_S)
    assert query(link, "*IDN?") == "identity"


def test_ctrl_c_inside_a_query_counts_as_a_timeout(scripted):
    """pyvisa-py 320."""

    def interrupt():
        raise KeyboardInterrupt

    link, _ = scripted([b"old\n"], [b"new\n"])
    link.open(PATIENT_S)
    link._resource.read_raw = interrupt
    with pytest.raises(KeyboardInterrupt):
        query(link, "READ?")
    with pytest.raises(InstrumentFault, match="may still owe a reply"):
        query(link, "READ?")
    link.open(PATIENT_S)
    assert query(link, "READ?") == "new"


@pytest.mark.parametrize("reply", [None, b"+1.5000E-0", b"\xff\xfe\n"])
def test_a_hang_up_a_cut_reply_and_noise_are_faults(scripted, reply):
    """pyvisa-sim 50: recovery does not lean on clear(), which after a hang-up would never return."""
    link, _ = scripted([reply, b""])
    link.open(IMPATIENT_S)
    with pytest.raises(InstrumentFault):
        query(link, "READ?")


def test_a_refused_connection_is_a_fault():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        link = link_to(silent)
        with pytest.raises(InstrumentFault, match="power, cable and address"):
            link.open(1.0)
            query(link, "*IDN?")
        link.close()


@pytest.mark.parametrize("ending", [b"\n", b""])
def test_a_block_is_read_by_its_length(scripted, ending):
    """pyvisa-py 102 and pyvisa 267 for line feeds in the data; pyvisa 348 for a block with no terminator."""
    data = b"\n\x01\n\n" * 4
    link, _ = scripted([b"#216" + data + ending, b"next\n"])
    link.open(PATIENT_S)
    link.write("READ?")
    assert read_block(link, 16, terminated=bool(ending)) == data
    assert query(link, "*IDN?") == "next"


@pytest.mark.parametrize("reply", [b"#0abcd\n", b"#15abcde\n", b"1.0,2.0\n"])
def test_a_block_of_another_length_is_a_fault(scripted, reply):
    link, _ = scripted([reply])
    link.open(PATIENT_S)
    link.write("READ?")
    with pytest.raises(InstrumentFault, match="began a block"):
        read_block(link, 4)


def test_an_address_is_needed():
    with pytest.raises(InputError, match="needs an address"):
        VisaLink(InstrumentSettings(driver="keysight-daq"))
