"""The Complete Journey's mailer, hidden on unbought visits and read off others' purchases.

source scripts/env journey
python -m scripts.studies.journey
"""

from typing import Any

from hor_spark import RobustHORTree
from scripts.studies.hidden_answers import mailer_visits, with_products
from scripts.studies.sheet import Sheet, parser_for, shown

FULL_DATA, WITHIN = 1.645, 0.05  # the risk ratio within products, with every mailer known


def _shown(effect: dict[str, Any]) -> str:
    if effect["estimate"] is not None and effect["ci_high"] is None:
        return "{estimate:.2f} ({ci_low:.2f} to no upper bound)".format(**effect)
    return shown(effect)


def main() -> None:
    sheet = Sheet(parser_for(__doc__).parse_args().output, "journey")
    rows = with_products(mailer_visits())
    tree = RobustHORTree(
        unbought="witness",
        user="household_id",
        item="product_id",
        time="time",
        treatment="t",
        outcome="y",
        features="department,brand",
    )
    summary = tree.fit(rows.assign(t=rows.t.mask(rows.y == 0))).summary()
    instrument, overall = summary["instrument"], summary["overall"][0]
    if not instrument["usable"]:
        raise SystemExit(f"The fit declined: {instrument}")
    error = overall["estimate"] / FULL_DATA - 1
    sheet.table(
        f"Mailers, hidden on unbought visits: {len(rows):,} rows",
        ["full data", "read off the shelf", "off by", "visits with a reading", "corrected for"],
        [
            [
                FULL_DATA,
                _shown(overall),
                f"{error:+.1%}",
                f"{instrument['coverage']:.0%}",
                "peaks" if instrument.get("is_near_changes") else "nothing",
            ]
        ],
    )
    segments = [[s["rule"], _shown(s["effects"][0])] for s in summary["segments"]]
    sheet.table("Segments", ["rule", "risk ratio"], segments)
    if abs(error) > WITHIN:
        raise SystemExit(f"Missed: the estimate is not within {WITHIN:.0%} of {FULL_DATA}.")


if __name__ == "__main__":
    main()
