"""An example of a new section of the report, with its picture."""

from hor_spark.report.sections.section import Section


def sizes(summary):
    rows = [segment.rows for segment in summary.segments]
    return Section(
        "Sizes of the segments",
        [">rows"],
        [[str(size)] for size in rows],
        name="sizes",
        plot=lambda axes: axes.bar(range(len(rows)), rows),
    )
