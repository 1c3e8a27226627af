"""The controllers. All have the same `step`, and run in the same simulator."""

from .files import load_controller
from .linear.dmc import DMC, LDMC, QDMC
from .linear.schedule import Schedule
from .nonlinear.do_mpc_controller import DoMPC
from .nonlinear.nmpc import NMPC, UDMC
from .pid import PID

__all__ = ["DMC", "LDMC", "NMPC", "PID", "QDMC", "UDMC", "DoMPC", "Schedule", "load_controller"]
