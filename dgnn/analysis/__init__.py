"""Spectra, filters, vorticity and norms as differentiable functions; and forces and statistics of stored runs."""

from dgnn.support.lazy import lazy_names

_PUBLIC = {
    "of_states": [
        "Spectrum",
        "enstrophy",
        "filter",
        "has_spectrum",
        "kinetic_energy",
        "l1_norm",
        "l2_norm",
        "low_pass",
        "max_norm",
        "mean",
        "spectrum",
        "velocity",
        "vorticity",
    ]
}
__all__ = _PUBLIC["of_states"]
__getattr__ = lazy_names(__name__, _PUBLIC)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
