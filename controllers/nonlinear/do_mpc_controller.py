"""do-mpc's own MPC in our simulator: built from our settings, or brought by the user."""

from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar

from ...framework.checks import InputError
from ..settings import UnusedSetting, settings
from .do_mpc_problem import DoMpcLaw
from .do_mpc_wrapper import WrappedLaw
from .law import NonlinearLaw
from .nmpc import Estimating

# What still applies when the user's MPC has its own objective and horizon.
AROUND_OWN_MPC = {"input_limits", "move_limits", "sensor_ranges", "drop_after", "feedforward", "preview", "estimate"}
AROUND_OWN_MPC |= {"noise_ratio", "mpc", "setpoint_parameters"}


@settings
class DoMPC(Estimating):
    """NMPC's problem and estimator, with do-mpc's transcription and IPOPT as the solver.

    Parameters
    ----------
    mpc : do_mpc.controller.MPC, optional
        One that is set up already, to run as it is. `plant` is then `Plant.from_do_mpc` of its model, and serves to
        estimate the states. Its moves are clipped to `input_limits` and `move_limits`.
    setpoint_parameters : mapping of output to name
        The time-varying parameters of that `mpc` which receive the setpoints. Disturbances that are fed forward or
        estimated go to those of their own name. The others keep the values of its own function.
    """

    _: KW_ONLY
    mpc: Any = None
    setpoint_parameters: Mapping[str, str] | None = None

    _TYPE: ClassVar[str] = "do-mpc"
    _LAW: ClassVar[type[NonlinearLaw]] = DoMpcLaw

    def _uses_gauss_newton(self) -> bool:
        return False

    def _build(self) -> Any:
        if self.mpc is None:
            if self.setpoint_parameters is not None:
                raise InputError("setpoint_parameters is for an `mpc` of your own. Give one, or drop it.")
            return super()._build()
        for name in self.settings:
            if name not in AROUND_OWN_MPC:
                raise UnusedSetting(f"An `mpc` of your own keeps its objective, limits and horizon. Drop {name}.", name)
        return WrappedLaw(self, self._stage())
