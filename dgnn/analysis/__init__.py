"""Norms, spectra, vorticity, jumps, forces and statistics."""

from dgnn.support.lazy import lazy_names

__getattr__ = lazy_names(__name__, {})
