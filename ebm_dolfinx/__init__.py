"""Energy-based models in FEniCSx, with an energy balance that holds to round-off.

Only the names in `__all__` are public. The sub-packages may change between releases.
"""

from ebm_dolfinx import _environment  # noqa: F401  # isort: skip
from ebm_dolfinx._errors import ConvergenceError, EBMError, EBMWarning, StructureError
from ebm_dolfinx.adjoint.gradient import gradient
from ebm_dolfinx.analysis.equilibrium import equilibrium
from ebm_dolfinx.analysis.linearization import Linearization, linearize
from ebm_dolfinx.driver import solve
from ebm_dolfinx.io.bode import plot_bode
from ebm_dolfinx.io.output import Output
from ebm_dolfinx.io.report import plot_balance, plot_energy, plot_singular_values, write_csv
from ebm_dolfinx.io.solution_file import load_solution
from ebm_dolfinx.model.boundary import Dirichlet
from ebm_dolfinx.model.interconnection import interconnect
from ebm_dolfinx.model.lumped import lumped, point_mesh
from ebm_dolfinx.model.matrix_model import MatrixModel
from ebm_dolfinx.model.periodic.mesh import periodic_mesh
from ebm_dolfinx.model.port import Port
from ebm_dolfinx.model.probe import probe
from ebm_dolfinx.model.remap import remap
from ebm_dolfinx.model.ufl_model import Model
from ebm_dolfinx.reduction.basis import Basis, load_basis
from ebm_dolfinx.reduction.bound import error_bound
from ebm_dolfinx.reduction.greedy import greedy
from ebm_dolfinx.reduction.hyperreduce import HyperreducedModel, hyperreduce, load_cubature
from ebm_dolfinx.reduction.manifold import Manifold, quadratic_manifold
from ebm_dolfinx.reduction.pod import StreamingPOD, pod
from ebm_dolfinx.reduction.reduce import reduce
from ebm_dolfinx.stepper import Stepper
from ebm_dolfinx.stepping.solution import Solution, Step

__version__ = "0.1.0"

__all__ = [
    "Basis",
    "ConvergenceError",
    "Dirichlet",
    "EBMError",
    "EBMWarning",
    "HyperreducedModel",
    "Linearization",
    "Manifold",
    "MatrixModel",
    "Model",
    "Output",
    "Port",
    "Solution",
    "Step",
    "Stepper",
    "StreamingPOD",
    "StructureError",
    "equilibrium",
    "error_bound",
    "gradient",
    "greedy",
    "hyperreduce",
    "interconnect",
    "linearize",
    "load_basis",
    "load_cubature",
    "load_solution",
    "lumped",
    "periodic_mesh",
    "plot_balance",
    "plot_bode",
    "plot_energy",
    "plot_singular_values",
    "pod",
    "point_mesh",
    "probe",
    "quadratic_manifold",
    "reduce",
    "remap",
    "solve",
    "write_csv",
]
