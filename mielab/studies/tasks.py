"""What a sweep needs to know of the work that it spreads. The workflows supply the work itself."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from mielab.data.images import Dataset

FIGURE_NAMES = (
    *("accuracy", "validation_accuracy", "control_accuracy", "control_validation_accuracy"),
    *("linear_accuracy", "trained_accuracy", "verified_n_max", "converged"),
    *("detected_share", "photons_needed", "spectral_norm", "effective_rank"),
    *("parameters", "real_parameters", "lowest_accuracy"),
)
# What a body has beside its task's own metrics.
BODY_FIGURE_NAMES = ("loss", "trained_loss", "verified_n_max", "converged")


@dataclass(frozen=True)
class Outcome:
    """A point's figures and the bytes of its design or body file, or else why it failed."""

    figures: Mapping[str, float | None] = field(default_factory=dict)
    design: bytes | None = None
    error: str | None = None
    warnings: tuple[str, ...] = ()
    processor_s: float = 0.0


class Task(Protocol):
    """One checked point. It is pickled, and carries the content of every file that it needs."""

    @property
    def configuration(self) -> Mapping[str, Any]:
        """Every setting with its default filled in. Points with equal configurations are run once."""

    def run(self, dataset: Dataset, device: Any) -> Outcome: ...


class TaskMaker(Protocol):
    """Checks a point's settings and makes its task. File names in the settings are relative to `folder`."""

    def __call__(self, settings: Mapping[str, Any], source: str, folder: Path, quick: bool) -> Task: ...


def digest(content: Any) -> str:
    """Sixteen characters that stand for anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]
