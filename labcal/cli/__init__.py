"""Thin commands over the Python API. Heavy imports wait inside the command that needs them."""
