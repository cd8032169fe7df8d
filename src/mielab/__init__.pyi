"""The public names. Each is imported when it is first used, which keeps `import mielab` instant."""

from .data.images import Dataset as Dataset
from .data.images import ImageSet as ImageSet
from .data.loading import load_dataset as load_dataset
from .design.design import Design as Design
from .design.storage import load_design as load_design
from .design.storage import save_design as save_design
from .errors import ConvergenceError as ConvergenceError
from .errors import InputError as InputError
from .errors import MielabError as MielabError
from .errors import MielabWarning as MielabWarning
from .fabrication.plate import PlateSettings as PlateSettings
from .fabrication.process import load_process as load_process
from .fabrication.sidecar import load_sidecar as load_sidecar
from .particle.particle import Particle as Particle
from .solvers.mie import layered_sphere as layered_sphere
from .solvers.mie import mie_coefficients as mie_coefficients
from .solvers.solve import solve as solve
from .solvers.solve import solve_particle as solve_particle
from .studies.results import load_sweep as load_sweep
from .tmatrix.counting import count_parameters as count_parameters
from .tmatrix.counting import parameter_density as parameter_density
from .tmatrix.invariants import invariants as invariants
from .tmatrix.matrix import TMatrix as TMatrix
from .tmatrix.noise import perturbed as perturbed
from .tmatrix.observables import PlaneWave as PlaneWave
from .tmatrix.observables import averaged_cross_sections as averaged_cross_sections
from .tmatrix.observables import cross_sections as cross_sections
from .tmatrix.observables import differential_cross_section as differential_cross_section
from .tmatrix.observables import far_field as far_field
from .tmatrix.reading import load_tmatrices as load_tmatrices
from .tmatrix.reading import load_tmatrix as load_tmatrix
from .tmatrix.treams_objects import from_treams as from_treams
from .tmatrix.treams_objects import to_treams as to_treams
from .tmatrix.writing import save_tmatrix as save_tmatrix
from .training.operator import Constraints as Constraints
from .workflows.check import check_design as check_design
from .workflows.export import export_design as export_design
from .workflows.inspect import inspect_file as inspect_file
from .workflows.predict import predict_pictures as predict_pictures
from .workflows.report import write_report as write_report
from .workflows.solve import solve_to_file as solve_to_file
from .workflows.sweep import run_sweep as run_sweep
from .workflows.train import train_operator as train_operator

__version__: str
