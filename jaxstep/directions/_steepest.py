"""The negative gradient."""

from typing import Any

from jaxstep.rules import Direction, Iterate, Vector


class Steepest(Direction):
    is_steepest = True

    def propose(self, state: Any, iterate: Iterate) -> tuple[Vector, Any]:
        return -iterate.grad, state


def steepest() -> Direction:
    """Steepest descent: `d = -g`."""
    return Steepest()
