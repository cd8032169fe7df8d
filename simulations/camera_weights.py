"""What the particle of a camera design reaches with the read-out `weights` in place of its own.

The particle stays as it is, with the T-matrix of its verification. Only the mask and the weights are trained.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

import mielab
from mielab.design.evaluation import evaluate, metrics_of
from mielab.lab.camera.readouts import untrained
from mielab.training.control import with_controls
from mielab.training.loop import train
from mielab.training.scatterer import FixedScatterer
from mielab.training.settings import TrainingSettings

from benchmarks.harness import ResultFiles, Table, script_parser

HERE = Path(__file__).parent
parser = script_parser(__doc__, HERE / "results/weights")
parser.add_argument("--design", type=Path, default=HERE.parent / "fabrication/designs/mnist-camera.h5")
parser.add_argument("--data")
parser.add_argument("--steps", type=int, default=3000)
arguments = parser.parse_args()
results = ResultFiles.claim(arguments.design.stem, arguments)

design, data = mielab.load_design(arguments.design), mielab.load_dataset(arguments.data)
if design.optics.readout_kind == "discs" or design.particle is None:
    parser.error(f"{arguments.design} is no particle with a camera. Name a design whose read-out is regions.")
steps = 3 if arguments.quick else arguments.steps
settings = TrainingSettings(
    readout="weights", steps=steps, batch_size=400, mask=True, mask_learning_rate=0.1, pruned_share=0.002
)
blank = untrained(design.optics)
start = replace(blank, mask_rad=design.optics.mask_rad)
optics = train(FixedScatterer(design.tmatrix), start, data.train, settings).optics
test, validation = (evaluate(design.tmatrix, optics, images) for images in (data.test, data.validation))
found = metrics_of(test, optics, design.tmatrix.n_max)
permittivity = float(np.real(design.particle.permittivity).max())
found = with_controls(found, design.particle.ka, blank, data, settings, permittivity)
rows = [
    ("the particle", f"{validation.accuracy:.4f}", f"{found.accuracy:.4f}"),
    ("a plain sphere", f"{found.control_validation_accuracy:.4f}", f"{found.control_accuracy:.4f}"),
    ("a linear layer with no optics", None, f"{found.linear_accuracy:.4f}"),
]
note = (
    f"{arguments.design.name} on {data.name}, after {steps:,} steps. The test accuracy's 95 % interval is "
    f"{found.interval[0]:.3f} to {found.interval[1]:.3f}. "
    f"An image takes {found.multiplications:,} multiplications."
)
results.write([Table("Accuracy with weights", ("Scatterer", "Validation", "Test"), rows, note)])
