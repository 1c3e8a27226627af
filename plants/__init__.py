"""Built-in plants. Each is a function, and a study file finds it by its name in `__all__`."""

from .evaporator import evaporator
from .kiln import kiln
from .spherical_tank import identified_tank, spherical_tank

__all__ = ["evaporator", "identified_tank", "kiln", "spherical_tank"]
