"""Dispatch, console output and errors. Nothing here imports JAX before a command runs."""
