"""The extinction of two equal spheres lit along their axis, and its gradient, by torchgdm.

solver.py runs this in the peers' environment, with a folder that holds cases.json and takes the results.
"""

import itertools
import json
import math
import sys
import time
from pathlib import Path

import numpy as np
import torch
import torchgdm
from torchgdm.linearsystem_iterative import LinearSystemIterativeFFT

# torchgdm works in nanometres. The wavelength is chosen to make 1/k this long.
UNIT_NM = 100.0
WAVELENGTH_NM = float(np.float32(2 * math.pi * UNIT_NM))  # torchgdm works in single precision


def solve(case: dict) -> dict:
    step = 2 * math.pi / (math.sqrt(case["permittivity"]) * case["dipoles_per_wavelength"])
    centre = math.ceil(case["centre_kr"] / step)
    radius = case["radius_kr"] / case["centre_kr"] * centre
    reach = math.ceil(centre + radius)

    def inside(x: int, y: int, z: int) -> bool:
        return math.hypot(x + 0.5, y + 0.5, abs(z + 0.5) - centre) < radius

    # As in ADDA, the step is adjusted to give the cells the true volume.
    cells = sum(inside(*cell) for cell in itertools.product(range(-reach, reach), repeat=3))
    step = (8 / 3 * math.pi * case["radius_kr"] ** 3 / cells) ** (1 / 3)

    # One material for all cells is torchgdm's fastest case, as its FFT solver is its fastest for these sizes.
    permittivity = torch.tensor(case["permittivity"], requires_grad=True)
    structure = torchgdm.struct3d.StructDiscretizedCubic3D(
        (inside, [-reach, reach] * 3),
        step * UNIT_NM,
        torchgdm.materials.MatConstant(permittivity + 0j),
    )
    simulation = torchgdm.simulation.Simulation(
        structures=[structure],
        environment=torchgdm.env.EnvHomogeneous3D(env_material=1.0),
        illumination_fields=[torchgdm.env.freespace_3d.PlaneWave()],
        wavelengths=[WAVELENGTH_NM],
        linearsystem=LinearSystemIterativeFFT(rtol=1e-3),
        test_structure_collisions=False,
        copy_structures=False,
    )
    started = time.perf_counter()
    simulation.run(verbose=False, progress_bar=False)
    extinction = torchgdm.postproc.crosssect.ecs(simulation, WAVELENGTH_NM)["ecs"].sum() / UNIT_NM**2
    extinction.backward()
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "extinction": extinction.item(), "gradient": permittivity.grad.item()}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    cases = json.loads((folder / "cases.json").read_text())
    torch.set_num_threads(cases[0]["cores"])
    solve(cases[0])  # loads what torch loads lazily, outside the timing
    for number, case in enumerate(cases):
        np.savez(folder / "partial.npz", **solve(case))
        (folder / "partial.npz").rename(folder / f"{number}.npz")
