"""The one iteration that every driver shares. `loop` is the place to start reading."""
