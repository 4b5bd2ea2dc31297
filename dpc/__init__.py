"""From a recorded log to a tuned predictive controller, a verdict on it, and C code."""

from dpc.analysis.review import Review
from dpc.analysis.simulation import Simulation, plot_closed_loop
from dpc.common.buffers import COMPILED
from dpc.controllers.base import PredictiveController
from dpc.controllers.deepc import DeePCController
from dpc.controllers.mpc import MPCController
from dpc.controllers.reduced import ReducedDPCController
from dpc.controllers.simulation import simulate
from dpc.data.excitation import excitation
from dpc.data.findings import Finding
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, DataWarning, DPCError, InfeasibleError, LimitError, NotFittedError
from dpc.firmware.integers import IntegerLattice
from dpc.firmware.lattice import Lattice
from dpc.firmware.writing import CExport
from dpc.geometry.polyhedron import Polyhedron
from dpc.identification.effect import Effect
from dpc.identification.identification import Identification
from dpc.identification.identify import identify
from dpc.identification.report import RecordReport, report
from dpc.law.law import PiecewiseAffineLaw
from dpc.law.regions import Region
from dpc.law.verification import Verification
from dpc.layout import Layout
from dpc.loading import load
from dpc.logs.reading import from_frame, read_csv, read_log
from dpc.loop.receding import RecedingHorizon
from dpc.monitoring.check import Check
from dpc.old_names import provide_old_names
from dpc.parametric.qp import ParametricQP, QPSolution
from dpc.pid.controller import PID
from dpc.problem.matrices import Matrices
from dpc.problem.solution import Solution
from dpc.scheduling.controller import ScheduledController
from dpc.scheduling.law import ScheduledLaw
from dpc.tuning.pid import tune_pid
from dpc.tuning.tune import tune

__version__ = "0.1.0"

__all__ = [
    "COMPILED",
    "PID",
    "CExport",
    "Check",
    "DPCError",
    "DataError",
    "DataWarning",
    "DeePCController",
    "Effect",
    "Finding",
    "Identification",
    "InfeasibleError",
    "IntegerLattice",
    "Lattice",
    "Layout",
    "LimitError",
    "MPCController",
    "Matrices",
    "NotFittedError",
    "ParametricQP",
    "PiecewiseAffineLaw",
    "Polyhedron",
    "PredictiveController",
    "QPSolution",
    "RecedingHorizon",
    "RecordReport",
    "ReducedDPCController",
    "Region",
    "Review",
    "ScheduledController",
    "ScheduledLaw",
    "Simulation",
    "Solution",
    "Trajectory",
    "Verification",
    "excitation",
    "from_frame",
    "identify",
    "load",
    "plot_closed_loop",
    "read_csv",
    "read_log",
    "report",
    "simulate",
    "tune",
    "tune_pid",
]

provide_old_names()
