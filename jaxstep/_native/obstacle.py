"""What stands in the way of native code."""

import contextlib
from collections.abc import Iterator


class Obstacle(Exception):
    """Its message follows "the native compiler is not used, because"."""


@contextlib.contextmanager
def failure_to(action: str) -> Iterator[None]:
    """Makes any error an obstacle, since XLA can do whatever native code could not."""
    try:
        yield
    except Obstacle:
        raise
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        raise Obstacle(f"it failed to {action} ({type(error).__name__}: {first_line})") from error
