"""The steps that a run took, so that `rollout` can take them again."""

import math

import numpy as np
from jaxtyping import Float

from dgnn.integrate.callbacks import Callback, Running


class StepSizes(Callback):
    """Notes the length of every step of a run. A gradient through those steps holds them fixed.

    Example:
        ```python
        taken = dgnn.StepSizes()
        dgnn.solve(solver, q, t_end=1, callbacks=[taken])
        last = dgnn.rollout(solver, q, dt=taken.dt)
        ```
    """

    lands = False

    def prepare(self, run: Running) -> None:
        self.state = {"time": run.schedule.start, "lengths": [], "counts": []}

    def observe(self, run: Running) -> None:
        pass

    def after_block(self, run: Running) -> None:
        """A block has equal steps, and may end in a shorter one."""
        span, self.state["time"] = run.time - self.state["time"], run.time
        whole = math.floor(span / run.dt + 1e-6)
        for length, count in ((run.dt, whole), (span - whole * run.dt, 1)):
            if count and length > 1e-6 * run.dt:
                self.state["lengths"].append(float(length) / run.stepper.interval)
                self.state["counts"].append(count * run.stepper.interval)

    @property
    def dt(self) -> Float[np.ndarray, " step"]:
        """Each solver step, for a corrected solver too."""
        return np.repeat(self.state["lengths"], self.state["counts"]) if self.state else np.zeros(0)
