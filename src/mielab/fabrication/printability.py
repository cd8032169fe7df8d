"""A whole design set against a process: drawn on that process's cells, and checked."""

from dataclasses import dataclass
from pathlib import Path

from mielab.design.design import Design
from mielab.errors import InputError
from mielab.fabrication.checker import check
from mielab.fabrication.findings import MappedFinding, errors_among
from mielab.fabrication.process import Process, load_process
from mielab.fabrication.resampling import resample_particle, resample_profile
from mielab.particle.profile import Profile


@dataclass(frozen=True, eq=False)
class Printability:
    """The profile that would be printed, and what the checker found in it."""

    profile: Profile
    process: Process
    findings: tuple[MappedFinding, ...]

    @property
    def printable(self) -> bool:
        return not errors_among(self.findings)


def printability_of(design: Design, process: str | Path | Process | None = None) -> Printability:
    """Check a design against `process`, or else its own, or else the default one."""
    process = load_process(design.process if process is None else process)
    if design.profile is not None:
        profile = resample_profile(design.profile, process)
    elif design.particle is not None:
        profile = resample_particle(design.particle, design.wavelength_nm, design.host_index, process)
    else:
        raise InputError(
            "This design is a T-matrix with no particle, so there is nothing to print. Make a particle with "
            "`mielab design`."
        )
    return Printability(profile, process, tuple(check(profile, process, design.wavelength_nm)))
