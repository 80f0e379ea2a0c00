"""What a search for a steady state is asked to reach. It needs no JAX, as it is the config's `steady` too."""

from dataclasses import dataclass

from dgnn.support.errors import require, require_above, require_count


@dataclass
class Aim:
    """The fields are the arguments of `dgnn.steady`."""

    tolerance: float = 1e-10
    max_steps: int = 300
    hold_energy: bool = False

    def check(self, prefix: str = "") -> None:
        """`prefix` goes before each name in an error."""
        require_above(f"{prefix}tolerance", self.tolerance)
        require(
            self.tolerance < 1,
            f"{prefix}tolerance={self.tolerance:g} is the factor by which the residual falls. Give one such as 1e-10.",
        )
        require_count(f"{prefix}max_steps", self.max_steps)
