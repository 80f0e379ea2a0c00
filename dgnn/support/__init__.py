"""Errors, files, the console and processes. It all loads without JAX."""
