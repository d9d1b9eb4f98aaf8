"""What the studies share: seeded runs on all cores, and rates judged with their margin."""

import argparse
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import numpy as np
from scipy.stats import binomtest

Trial = Callable[[Any], Any]  # of a generator, or in a `Panel` of the shared result


@dataclass(frozen=True)
class Rate:
    """A case whose trial gives yes or no, or several of them, such as one for each segment.

    With `beside`, the trial gives a tuple: its own answer, then one for each of those labels.
    """

    name: str
    trial: Trial
    low: float = 0.0
    high: float = 1.0
    beside: tuple[str, ...] = ()

    def judge(self, results: list[Any], confidence: float = 0.95) -> tuple[list[str], bool]:
        """The table's cells, and whether the rate's margin reaches the target."""
        own, *others = zip(*results, strict=True) if self.beside else [results]
        hits = np.hstack(own).astype(bool)
        margin = binomtest(int(hits.sum()), len(hits)).proportion_ci(confidence)
        target = f"{self.low:.0%} to {self.high:.0%}"
        if self.low == 0 or self.high == 1:
            target = (
                f"≥ {self.low:.0%}" if self.low else f"≤ {self.high:.0%}" if self.high < 1 else ""
            )
        shown = f"{hits.mean():.1%} ({margin.low:.1%} to {margin.high:.1%})"
        for label, other in zip(self.beside, others, strict=True):
            shown += f"; {label} {np.hstack(other).mean():.1%}"
        return [target, shown], margin.high >= self.low and margin.low <= self.high


@dataclass(frozen=True)
class WorstRate(Rate):
    """A trial gives an answer for each of several settings, and the worst setting is shown."""

    def judge(self, results: list[Any], confidence: float = 0.95) -> tuple[list[str], bool]:
        settings = {name: [result[name] for result in results] for name in results[0]}
        rates = {name: np.hstack(own).mean() for name, own in settings.items()}
        worst = (min if self.low else max)(rates, key=rates.__getitem__)
        (target, shown), met = super().judge(settings[worst], confidence)
        return [target, f"{shown}, the worst of {len(settings)}: {worst}"], met


@dataclass(frozen=True)
class Median:
    """A case whose trial gives an estimate, or None if it has none, and the truth."""

    name: str
    trial: Trial
    within: float | None = None

    def judge(self, results: list[Any], confidence: float = 0.95) -> tuple[list[str], bool]:
        target = "" if self.within is None else f"within {self.within:.0%}"
        given = np.array([result for result in results if result[0] is not None])
        lacking = f"{len(results) - len(given)} of {len(results)} without an estimate"
        if not len(given):
            return [target, lacking], self.within is None
        estimate, truth = np.median(given, axis=0)
        error = float(np.median(given[:, 0] / given[:, 1])) - 1
        shown = f"{estimate:.3f} against {truth:.3f} ({error:+.1%}); {lacking}"
        return [target, shown], self.within is None or abs(error) <= self.within


@dataclass(frozen=True)
class ErrorRatio:
    """A case whose trial gives our error, then those of rivals. The best rival's mean counts."""

    name: str
    trial: Trial
    high: float
    most_runs: int = 20

    def judge(self, results: list[Any], confidence: float = 0.95) -> tuple[list[str], bool]:
        ours, *rivals = np.mean(results, axis=0)
        ratio = ours / min(rivals)
        return [
            f"≤ {self.high}",
            f"{ratio:.2f} ({ours:.3f} against {min(rivals):.3f})",
        ], ratio <= self.high


Case = Rate | Median | ErrorRatio


@dataclass(frozen=True)
class Panel:
    """Several measures of one costly trial, with a row for each.

    A measure's own `trial` takes the shared trial's result, and picks its answer from it.
    """

    name: str
    trial: Trial
    measures: Sequence[Case]


def judged(case: Case | Panel, results: list[Any]) -> Iterator[tuple[str, list[str], bool]]:
    """Yield each of the case's rows: its name, its cells, and whether it meets its target."""
    if isinstance(case, Panel):
        for measure in case.measures:
            answers = [measure.trial(result) for result in results]
            yield f"{case.name}: {measure.name}", *measure.judge(answers)
    else:
        yield case.name, *case.judge(results)


def run_once(case: Case | Panel, number: int) -> Any:
    """The seed follows from the case's name and the run's number alone."""
    return case.trial(np.random.default_rng([crc32(case.name.encode()), number]))


def start_worker() -> None:
    from threadpoolctl import threadpool_limits

    logging.getLogger("hor_spark").setLevel(logging.ERROR)
    threadpool_limits(1)


def main(cases: Sequence[Case | Panel], description: str | None, runs: int = 400) -> None:
    """Print a Markdown table, and fail if a target is missed."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs, help="data sets for each case")
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    missed = []
    print("| case | target | measured (95% margin) |\n|---|---|---|", flush=True)
    with ProcessPoolExecutor(arguments.workers, initializer=start_worker) as pool:
        for case in (case for case in cases if arguments.only in case.name):
            runs = min(arguments.runs, getattr(case, "most_runs", arguments.runs))
            results = list(pool.map(run_once, [case] * runs, range(runs)))
            for name, cells, met in judged(case, results):
                print(f"| {name} | {' | '.join(cells)}{'' if met else ' **missed**'} |", flush=True)
                missed += [] if met else [name]
    if missed:
        raise SystemExit(f"Missed: {'; '.join(missed)}")
