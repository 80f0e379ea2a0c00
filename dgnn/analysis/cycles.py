"""What a record does in its second half: whether it oscillates for good, and its mean over a window."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Signal = Float[np.ndarray, " record"]
LEAST_RECORDS_PER_CYCLE = 4.5
MANY_CYCLES = 6
"""With fewer, an amplitude that wanders cannot be told from a transient's."""


class Window(NamedTuple):
    """The times over which a mean is taken. `Window(6, 12, 3)` holds three whole cycles; 0 is for none."""

    start: float
    end: float
    cycles: int = 0

    @classmethod
    def last_tenth(cls, t: Signal) -> "Window":
        """Of a record at the times `t`: 9 to 10, for `Window.last_tenth(np.linspace(0, 10))`."""
        return cls(float(0.1 * t[0] + 0.9 * t[-1]), float(t[-1]))

    @property
    def frequency(self) -> float | None:
        """In cycles per unit of time."""
        return self.cycles / (self.end - self.start) if self.cycles else None

    def __str__(self) -> str:
        # A short restart late in a long run needs more digits.
        digits = 4 + int(np.log10(max(abs(self.end) / (self.end - self.start), 1))) if self.end > self.start else 6
        part = f"{self.cycles} whole cycles" if self.cycles else "the run's last tenth"
        return f"from t={self.start:.{digits}g} to {self.end:.{digits}g} ({part})"

    def _cut(self, t: Signal, values: Signal) -> tuple[Signal, Signal]:
        times = np.concatenate([[self.start], t[(t > self.start) & (t < self.end)], [self.end]])
        return times, np.interp(times, t, values)

    def mean(self, t: Signal, values: Signal) -> float:
        """Of `values` at the times `t`, as in `window.mean(t, drag)`."""
        times, inside = self._cut(t, values)
        return float(np.trapezoid(inside, times) / (self.end - self.start) if self.end > self.start else inside[-1])

    def amplitude(self, t: Signal, values: Signal) -> float:
        """Half the range of `values` at the times `t`, as in `window.amplitude(t, lift)`."""
        return float(np.ptp(self._cut(t, values)[1]) / 2)


def second_half(t: Signal) -> Bool[np.ndarray, " record"]:
    """Which of the times `t` lie in it: `lift[second_half(t)]`."""
    return t >= (t[0] + t[-1]) / 2


def _is_sustained(swings: Float[np.ndarray, " swing"], periods: Float[np.ndarray, " cycle"]) -> bool:
    """A swing goes from a peak to the next trough, or back."""
    few = len(periods) < 2 * MANY_CYCLES
    if np.ptp(periods) > (0.1 if few else 0.2) * periods.mean() or (few and swings.max() > 1.5 * swings.min()):
        return False
    first, middle, last = np.array_split(swings, 3)
    change = last.mean() / middle.mean()
    dies = last.max() < first.min() and change < 0.98
    grows = last.min() > first.max() and change > 1.1
    return not (dies or grows)


def sustained_cycles(t: Signal, values: Signal) -> Window | None:
    """The last whole cycles in the second half of `values`, if they are regular and neither die away nor grow.

    Example: `sustained_cycles(t, np.sin(2 * np.pi * t)).frequency` is 1. A signal and its negative give the same.
    """
    late = second_half(t)
    t, wave = t[late], values[late] - (values[late].max() + values[late].min()) / 2
    before = np.flatnonzero(np.diff(wave > 0))
    before = before[1 - len(before) % 2 :]  # an odd number of crossings holds whole cycles
    cycles = len(before) // 2
    if cycles < 2 or before[-1] - before[0] < LEAST_RECORDS_PER_CYCLE * cycles:
        return None
    crossings = t[before] - wave[before] * (t[before + 1] - t[before]) / (wave[before + 1] - wave[before])
    periods = crossings[2:] - crossings[:-2]
    peaks = np.maximum.reduceat(np.abs(wave), before + 1)[:-1]
    lasts_to_the_end = t[-1] - crossings[-1] < periods.mean()
    if not (lasts_to_the_end and _is_sustained(peaks[1:] + peaks[:-1], periods)):
        return None
    return Window(float(crossings[0]), float(crossings[-1]), cycles)


def flicker(t: Signal, values: Signal) -> float:
    """By how much `values` flip from one record to the next in their second half, or 0 if they do not.

    Example: `flicker(t, 0.5 * (-1) ** np.arange(len(t)))` is 1.
    """
    bends = np.diff(values[second_half(t)], 2)  # these are blind to a trend
    flips = bends[1:] * bends[:-1] < 0
    # Flips may set in late, and noise makes three in four by chance.
    for count in (len(flips), max(32, len(flips) // 5)):
        if len(flips) >= 8 and flips[-count:].mean() > 0.9:
            return float(np.median(np.abs(bends[-count:])) / 2)
    return 0.0
