"""From a recorded log to a predictive controller, and on to an explicit law."""

from dpc.buffers import COMPILED
from dpc.controllers.base import PredictiveController
from dpc.controllers.deepc import DeePCController
from dpc.controllers.mpc import MPCController
from dpc.controllers.reduced import ReducedDPCController
from dpc.controllers.solution import Solution
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError, DataWarning, DPCError, InfeasibleError, LimitError, NotFittedError
from dpc.geometry.polyhedron import Polyhedron
from dpc.law.law import PiecewiseAffineLaw
from dpc.law.regions import Region
from dpc.law.verification import Verification
from dpc.loop.layout import Layout
from dpc.loop.receding import RecedingHorizon
from dpc.parametric.qp import ParametricQP, QPSolution
