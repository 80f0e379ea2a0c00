"""What is run. Each sweep ends in a report of its own, from which the page takes its figures and numbers."""

from dataclasses import dataclass
from itertools import product

BURGERS_SEEDS, FLOW_SEEDS = "seed=0,1,2,3,4", "seed=0,2,3"
"""All choices for the 2D cases were made on the flow of seed 1, so that one is not reported."""
ERRORS_ALONE = "report.orders=[] report.field_times=[] report.spectrum_times=[] report.jumps_at=null"


@dataclass(frozen=True)
class Sweep:
    name: str
    keys: str
    """As for `dgnn report -m`."""
    minutes: float
    """Roughly what its trainings take on one core. It serves only to tell the time left."""
    times_training: bool = False
    times_steps: bool = False
    """Where either time is a result, nothing runs beside its measurement."""

    def jobs(self, overrides: list[str]) -> list[list[str]]:
        choices = []
        for text in self.arguments(overrides):
            key, _, values = text.partition("=")
            is_swept = key in ("seed", "n_unroll") and "[" not in values
            choices.append([f"{key}={value}" for value in values.split(",")] if is_swept else [text])
        return [list(job) for job in product(*choices)]

    def arguments(self, overrides: list[str]) -> list[str]:
        """An override takes the place of the sweep's own value."""
        return list({text.partition("=")[0]: text for text in (*self.keys.split(), *overrides)}.values())


PRINTED_BURGERS = f"experiment=paper_burgers held_out=0 n_unroll=1,5 {BURGERS_SEEDS}"
PRINTED_2A = f"experiment=paper_2a held_out=0 {ERRORS_ALONE}"

BURGERS_READINGS = {
    "each input scaled by its own spread": Sweep("burgers-standard", f"{PRINTED_BURGERS} network.scaling=standard", 2),
    "whitened inputs and outputs": Sweep("burgers-whitened", f"{PRINTED_BURGERS} network.scaling=whiten", 2),
    "no clipping of gradients": Sweep("burgers-unclipped", f"{PRINTED_BURGERS} training.clip=null", 2),
    "the left boundary as printed": Sweep("burgers-boundary", f"{PRINTED_BURGERS} equation.boundary=printed", 2),
    "a viscosity of 0.02": Sweep("burgers-viscosity", f"{PRINTED_BURGERS} equation.viscosity=0.02", 2),
}
FLOW_READINGS = {
    "each input scaled by its own spread": Sweep(
        "2a-standard", f"{PRINTED_2A} n_unroll=16,40 network.scaling=standard", 17
    ),
    "no scaling": Sweep("2a-unscaled", f"{PRINTED_2A} n_unroll=40 network.scaling=none", 2),
    "no clipping of gradients": Sweep("2a-unclipped", f"{PRINTED_2A} n_unroll=40 training.clip=null", 2),
}
"""Other ways to fill the paper's gaps than that of the `paper_*` presets."""

SWEEPS = [
    Sweep("paper-burgers-cost", "experiment=paper_burgers held_out=0 n_unroll=1,3,5,10", 1, times_training=True),
    Sweep("case-2a", f"experiment=case_2a held_out=1 {FLOW_SEEDS}", 18),
    Sweep("case-2b", f"experiment=case_2b held_out=1 {FLOW_SEEDS}", 20),
    Sweep("case-2c", f"experiment=case_2c held_out=1 {FLOW_SEEDS}", 9),
    Sweep("paper-burgers", PRINTED_BURGERS, 2),
    Sweep("burgers", f"equation=burgers1d held_out=0 report.orders=[3,4] {BURGERS_SEEDS}", 2, times_steps=True),
    *FLOW_READINGS.values(),
    Sweep("paper-2a", "experiment=paper_2a held_out=0 n_unroll=1,2,4,8,16,40", 38),
    Sweep("paper-2b", "experiment=paper_2b held_out=0 n_unroll=1,2,4,8,16", 36, times_steps=True),
    Sweep("paper-2c", "experiment=paper_2c held_out=0 n_unroll=1,2,4,8", 6),
    *BURGERS_READINGS.values(),
]
VERIFY = "paper-verify"
"""The report of `dgnn verify`, which holds Appendices C and D."""
