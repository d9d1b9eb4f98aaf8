"""The paper's voting study: its tree and table, beside the published figures."""

from hor_spark import HORTree
from scripts.studies.sheet import Sheet, parser_for, public_file, shown

FEATURES = ["age", "sex", "g2000", "g2002", "g2004", "p2000", "p2002", "p2004"]
ARMS = ("Civic Duty", "Hawthorne", "Self", "Neighbors")  # the paper calls the second "Monitored"
PUBLISHED = {
    "p2000: Yes": ((1.09, 1.06, 1.13), (1.12, 1.09, 1.16), (1.27, 1.24, 1.31), (1.49, 1.45, 1.53)),
    "p2000: No": ((1.07, 1.03, 1.12), (1.15, 1.10, 1.20), (1.20, 1.15, 1.26), (1.36, 1.30, 1.42)),
}
RULES: dict[str, dict[str, object]] = {
    "paper's rule": {"preset": "paper", "p_max": 0.001},
    "paper's rule, with `hh_size`": {
        "preset": "paper",
        "p_max": 0.001,
        "features": [*FEATURES, "hh_size"],
    },
    "defaults": {},
}


def main() -> None:
    sheet = Sheet(parser_for(__doc__).parse_args().output, "voting")
    columns = {"treatment": "treatment", "outcome": "voted", "features": FEATURES}
    rows: list[list[object]] = [
        ["published", rule, "", *("{:.2f} ({:.2f} to {:.2f})".format(*ends) for ends in arms)]
        for rule, arms in PUBLISHED.items()
    ]
    for number, (name, options) in enumerate(RULES.items()):
        model = HORTree(**columns | options).fit(public_file("voting.csv.gz"))
        for segment in model.summary()["segments"]:
            effects = {effect["arm"]: shown(effect) for effect in segment["effects"]}
            rows.append([name, segment["rule"], f"{segment['rows']:,}", *map(effects.get, ARMS)])
        if number == 0:
            sheet.figure("segments", model.plot())
    sheet.table("Odds ratios of voting", ["tree", "segment", "voters", *ARMS], rows)


if __name__ == "__main__":
    main()
