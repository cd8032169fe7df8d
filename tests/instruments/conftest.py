from collections import deque

import pytest

from mielab.instruments.settings import SlmSettings


class Transcript:
    """A link that accepts exactly these messages. An entry is a command, or (query, *reply lines)."""

    address = "transcript"

    def __init__(self, entries):
        self.entries, self.replies = deque(entries), deque()

    def open(self, timeout_s):
        self.timeout_s = timeout_s

    def close(self):
        pass

    def write(self, message, payload=b""):
        assert not self.replies, f"{message!r} was sent before {list(self.replies)} was read"
        assert self.entries, f"{message!r} was sent after the transcript's end"
        entry = self.entries.popleft()
        expected, *replies = [entry] if isinstance(entry, str) else entry
        assert message == expected
        self.replies.extend(replies)

    def read_line(self):
        return self.replies.popleft()


@pytest.fixture
def transcript():
    """Makes transcripts, and fails the test if any of them is not used up."""
    made = []

    def make(*entries):
        made.append(Transcript(entries))
        return made[-1]

    yield make
    for link in made:
        assert not link.entries and not link.replies


@pytest.fixture
def slm_settings():
    def make(**changes):
        return SlmSettings(
            **{"driver": "monitor", "width_px": 80, "height_px": 64, "pupil_radius_px": 30} | changes
        )

    return make
