"""T-matrices of two equal spheres on the z axis by ADDA, through addatmatrix.

solver.py runs this in the peers' environment, with a folder that holds cases.json and takes the results.
"""

import json
import math
import sys
import time
from pathlib import Path

import numpy as np
from addatmatrix.t_matrix import get_t_matrix_gl


def solve(case: dict, processes: int) -> np.ndarray:
    index = math.sqrt(case["permittivity"])
    grid = 2 * math.ceil(case["radius_kr"] * index * case["dipoles_per_wavelength"] / (2 * math.pi))
    # ADDA's default wavelength is 2 pi, so its lengths are kr too. Filtered dipoles are its best kind.
    options = (
        f"-shape bisphere {case['centre_kr'] / case['radius_kr']} -size {2 * case['radius_kr']} "
        f"-m {index} 0 -grid {grid} -pol fcd -int fcd -eps 3"
    )
    polar_nodes = 2 * (case["n_max"] // 2 + 1)
    # Both of the particle's symmetries are declared, so ADDA runs for one meridian of one hemisphere only.
    return get_t_matrix_gl(
        options,
        max_order=case["n_max"],
        num_theta=polar_nodes,
        num_phi=2 * polar_nodes,
        nsym=2 * polar_nodes,
        use_theta_reflection=True,
        n_processes=processes,
        show_progress=False,
    )[0]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    cases = json.loads((folder / "cases.json").read_text())
    solve(cases[0] | {"n_max": 1}, processes=1)  # compiles addatmatrix's kernels, outside the timing
    for number, case in enumerate(cases):
        started = time.perf_counter()
        tmatrix = solve(case, case["cores"])
        np.savez(folder / "partial.npz", seconds=time.perf_counter() - started, tmatrix=tmatrix)
        (folder / "partial.npz").rename(folder / f"{number}.npz")
