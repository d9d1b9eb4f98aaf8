"""From the lift to the net gain: a waterfall for all rows, and each segment's returns."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hor_spark.model.estimates import Interval
from hor_spark.policy.returns import Returns, Steps
from hor_spark.report.drawing import GREEN, GREY, INK, RED, label_lines, mark_lines
from hor_spark.report.formatting import in_currency, spanned
from hor_spark.report.sections.section import Section
from hor_spark.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def returns(summary: Summary) -> Section | None:
    """Return the table of returns with the waterfall, if switching was measured."""
    if not (summary.net and summary.net.net and summary.steps):
        return None
    named: list[tuple[str, Returns | None]] = [("everybody", summary.net)]
    named += [
        (f"segment {segment.id}", segment.net) for segment in summary.segments if summary.splits
    ]
    figures = [name for name, figure in vars(summary.net).items() if figure]
    rows = [
        [who, *(spanned(getattr(own, name) or Interval()) for name in figures)]
        for who, own in named
        if own
    ]
    return Section(
        "From the lift to the net gain",
        ["who", *(f">{name}" for name in figures)],
        rows,
        "Extra sales at regular prices, for each 1 of markdown. Revenue grows where the net is "
        "above 1.",
        name="net",
        plot=partial(_draw_waterfall, summary.steps, summary.currency),
    )


def _lost_or_won(loss: float) -> str:
    return "lost" if loss > 0 else "gained"


def _draw_waterfall(steps: Steps, currency: str | None, axes: "Axes") -> None:
    """Draw each step as a bar that starts where the last one ended, and then the gain."""
    changes = {
        "extra sales of the discounted product": steps.lift,
        f"sales {_lost_or_won(steps.switched)} on other products": -steps.switched,
        f"sales {_lost_or_won(steps.borrowed)} in later weeks": -steps.borrowed,
        "cost of the extra goods": -steps.goods,
        "the discount itself": -1.0,
        "cost of contacting": -steps.contacts,
    }
    changes = {name: change for name, change in changes.items() if change}
    sizes = np.array(list(changes.values()))
    basis = "profit" if steps.is_profit else "revenue"
    gain, low, high = steps.gain.values

    def money(value: float) -> str:
        return in_currency(f"{value:.2f}", currency)

    # The steps are the gaps between rounded totals, so that a reader's own sums come out.
    totals = np.r_[sizes.cumsum()[:-1], gain].round(2)
    labels = [
        f"{name}: {money(change)}" + f" (total so far: {money(left)})" * (0 < step < len(sizes) - 1)
        for step, (name, change, left) in enumerate(
            zip(changes, np.diff(totals, prepend=0), totals, strict=True)
        )
    ]
    label_lines(
        axes, [*labels, f"change in {basis}: {money(gain)} (likely {money(low)} to {money(high)})"]
    )
    colours = [INK if size > 0 else GREY for size in sizes]
    axes.barh(range(len(sizes)), sizes, 0.25, sizes.cumsum() - sizes, color=colours)
    axes.barh(len(sizes), gain, 0.25, color=GREEN if low > 0 else RED if high < 0 else GREY)
    axes.plot([low, high], [len(sizes)] * 2, color=INK, marker="|")
    axes.use_sticky_edges = False
    mark_lines(axes, 0, len(sizes) + 1)
    axes.set_xlabel(f"for each {in_currency('1', currency)} of discount")
