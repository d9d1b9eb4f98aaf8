"""Timing contenders in turn, and judging pairs of them."""

import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Pair:
    """`ours` may take at most `most` times as long as the fastest of `rivals`, if that is set."""

    ours: str
    rivals: tuple[str, ...]
    most: float | None

    def row(self, seconds: dict[str, float]) -> tuple[str, bool]:
        rival = min(self.rivals, key=seconds.__getitem__)
        ratio = seconds[self.ours] / seconds[rival]
        target, found = f"≤ {self.most:g}× the time" if self.most else "none", f"{ratio:.2f}×"
        if self.most and self.most <= 1:
            target, found = f"≥ {1 / self.most:.3g}× as fast", f"{1 / ratio:.2f}×"
        met = not self.most or ratio <= self.most
        times = [f"{name}: {seconds[name]:.3g} s" for name in (self.ours, rival)]
        return f"| {' | '.join(times)} | {target} | {found}{'' if met else ' **missed**'} |", met


@dataclass
class Race:
    """Each contender takes `small`, for a warm-up on little data. It checks its own result."""

    contenders: dict[str, Callable[[bool], None]]
    pairs: list[Pair]
    seconds: dict[str, list[float]] = field(default_factory=dict)

    def run(self, repeats: int) -> dict[str, float]:
        for contender in self.contenders.values():
            contender(True)
        for _ in range(repeats):
            for name, contender in self.contenders.items():
                started = time.perf_counter()
                contender(False)
                self.seconds.setdefault(name, []).append(time.perf_counter() - started)
                print(f"{name}: {self.seconds[name][-1]:.2f} s", file=sys.stderr, flush=True)
        return {name: statistics.median(times) for name, times in self.seconds.items()}


def require(holds: bool, what: str) -> None:
    if not holds:
        raise SystemExit(f"The times do not compare: {what}.")
