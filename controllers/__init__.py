"""The controllers. All have the same `step`, and run in the same simulator."""

from .linear.dmc import DMC, LDMC, QDMC
from .linear.schedule import Schedule
from .pid import PID

__all__ = ["DMC", "LDMC", "PID", "QDMC", "Schedule"]
