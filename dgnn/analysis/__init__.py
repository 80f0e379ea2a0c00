"""Norms, spectra, vorticity and jumps."""
