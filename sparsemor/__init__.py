"""Fast model reduction of large sparse descriptor systems, with an error bound."""

import logging

from sparsemor import analysis, gallery, interop, io, periodic, plot
from sparsemor._util.stopping import Interrupted, stop_on_signals
from sparsemor.analysis import frequency_response, simulate, step_response
from sparsemor.analysis.verdict import Verification
from sparsemor.api import reduce, verify
from sparsemor.connections import connect
from sparsemor.equations.lyapunov import GramianFactor, gramian_factor
from sparsemor.equations.sylvester import CrossGramian, cross_gramian
from sparsemor.errors import (
    ConvergenceError,
    InputError,
    MemoryLimitError,
    NumericalError,
    SingularPencilError,
    SparsemorError,
    SparsemorWarning,
    StructureError,
    ToleranceError,
    UnstableError,
)
from sparsemor.feedback.certified import ControlDesign
from sparsemor.feedback.controllers import hinf, loop_shaping, lqg
from sparsemor.feedback.finite_horizon import FiniteRegulator
from sparsemor.feedback.gains import Estimator, Regulator, lqe, lqr
from sparsemor.feedback.lqg_result import LqgResult
from sparsemor.feedback.margins import Margins
from sparsemor.io import load, load_result, save
from sparsemor.parametric.result import ParametricResult
from sparsemor.parametric.system import Parameter, ParametricSystem
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.wrappers.user_coordinates import detect
from sparsemor.periodic import PeriodicResult, PeriodicSystem
from sparsemor.progress import Progress
from sparsemor.reduction.realisations import balanced_realisation, minimal_realisation
from sparsemor.reduction.result import Result
from sparsemor.solvers.base import Factor
from sparsemor.substructures.interfaces import Interface, with_interfaces
from sparsemor.substructures.joining import join
from sparsemor.system import System
from sparsemor.terms.term import SystemWithTerms, Term
from sparsemor.version import __version__

logging.getLogger(__name__).addHandler(logging.NullHandler())

__all__ = [
    "ControlDesign",
    "ConvergenceError",
    "CrossGramian",
    "Estimator",
    "Factor",
    "FiniteRegulator",
    "GramianFactor",
    "InputError",
    "Interface",
    "Interrupted",
    "LqgResult",
    "Margins",
    "MemoryLimitError",
    "NumericalError",
    "Parameter",
    "ParametricResult",
    "ParametricSystem",
    "Pencil",
    "PeriodicResult",
    "PeriodicSystem",
    "Progress",
    "Regulator",
    "Result",
    "SingularPencilError",
    "SparsemorError",
    "SparsemorWarning",
    "StructureError",
    "System",
    "SystemWithTerms",
    "Term",
    "ToleranceError",
    "UnstableError",
    "Verification",
    "__version__",
    "analysis",
    "balanced_realisation",
    "connect",
    "cross_gramian",
    "detect",
    "frequency_response",
    "gallery",
    "gramian_factor",
    "hinf",
    "interop",
    "io",
    "join",
    "load",
    "load_result",
    "loop_shaping",
    "lqe",
    "lqg",
    "lqr",
    "minimal_realisation",
    "periodic",
    "plot",
    "reduce",
    "save",
    "simulate",
    "step_response",
    "stop_on_signals",
    "verify",
    "with_interfaces",
]
