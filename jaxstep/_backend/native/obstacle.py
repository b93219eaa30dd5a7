"""What stands in the way of native code."""


class Obstacle(Exception):
    """Its message follows "the native compiler is not used, because"."""
