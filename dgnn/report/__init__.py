"""Figures, and the page that holds them.

These names load on first use, so that a command which only prints tables does not import Matplotlib.
"""

from dgnn.support.lazy import lazy_names

_PUBLIC = {"figures": ["Panel", "Series", "curves", "images"], "page": ["Page", "combine"]}
__all__ = sorted(name for names in _PUBLIC.values() for name in names)
__getattr__ = lazy_names(__name__, _PUBLIC)
