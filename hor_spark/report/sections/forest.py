"""What a forest has in place of segments: the check of its ranking, and its main features."""

from functools import partial
from typing import TYPE_CHECKING

from hor_spark.report.drawing import draw_bars
from hor_spark.report.formatting import interval_text, p_text
from hor_spark.report.sections.section import Section
from hor_spark.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_FEATURES = 20  # the most important ones, to keep the table and the plot short


def ranking_check(summary: Summary) -> Section:
    """Return the table of each arm's effect in the two halves of the out-of-bag ranking."""
    return Section(
        "Out-of-bag check",
        ["arm", ">ranked lower", ">ranked higher", ">p"],
        [
            [
                check.arm,
                interval_text(check.lower_half),
                interval_text(check.upper_half),
                p_text(check.p_value),
            ]
            for check in summary.reports.out_of_bag or ()
        ],
        f"The observed {summary.scale.label} in each half of the rows, ranked by the trees "
        "that did not draw them. On noise, that tends to reverse the halves.",
    )


def importances(summary: Summary) -> Section:
    """Return the table and the bar chart of a forest's most important features."""
    shares = dict(list((summary.reports.importances or {}).items())[:_MOST_FEATURES])
    caption = "Shares of the splits' evidence. They mean nothing unless the check passes."
    if summary.several_arms:
        caption += " With arms='best' they describe the best arm only."
    return Section(
        "Importances",
        ["feature", ">share"],
        [[name, f"{share:.1%}"] for name, share in shares.items()],
        caption,
        name="importances",
        plot=partial(_draw_importances, shares),
        table_on_page=False,
        in_notebook=True,
    )


def _draw_importances(shares: dict[str, float], axes: "Axes") -> None:
    from matplotlib.ticker import PercentFormatter

    draw_bars({f"{name}: {share:.1%}": share for name, share in shares.items()}, axes)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("share of the splits' evidence")
