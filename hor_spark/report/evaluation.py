"""An evaluation in words and tables."""

from hor_spark.report.decision_sections import spanned
from hor_spark.report.formatting import effect_name, effect_text, p_text
from hor_spark.report.section import Section
from hor_spark.report.summary import Record

_PARTS = {"drift": "The drift test", "qini": "The Qini curve", "policy": "The policy's value"}


def title(found: Record) -> str:
    return f"Model {found['model_id']} on {found['rows']:,} new rows"


def answer(found: Record) -> list[str]:
    def segments(verdict: bool | None) -> str:
        listed = (s for s in found["segments"] if any(e["drift"] is verdict for e in s["effects"]))
        return ", ".join(str(segment["id"]) for segment in listed)

    said = []
    if found["policy"] and (found["policy"]["against_nobody"]["ci_high"] or 0) < 0:
        said.append("The policy now does worse than treating nobody. Fit the model again.")
    if any((curve["area"]["ci_high"] or 0) < 0 for curve in found["qini"] or ()):
        said.append("The model now ranks rows worse than chance.")
    if found["forest"] and found["drift"] is not None:
        verdict = "has drifted" if found["drift"] else "has not drifted beyond chance"
        said.append(f"The overall effect {verdict}. The Qini area tells whether the ranking holds.")
    elif found["drift"]:
        said.append(f"The effect has drifted in segment {segments(True)}. Fit the model again.")
    elif found["drift"] is not None and segments(None):
        said.append(f"Segment {segments(None)} could not be tested. No other effect has drifted.")
    elif found["drift"] is not None:
        said.append("No segment's effect has drifted beyond chance.")
    if found["policy"]:
        policy = found["policy"]
        said.append(
            f"The policy treats {policy['treated_share']:.0%} of rows. Per row, it changes "
            f"{policy['basis']} by {spanned(policy['against_nobody'])} against treating nobody, "
            f"and by {spanned(policy['against_everybody'])} against treating everybody."
        )
    said += [f"{_PARTS[part]} is left out: {why}." for part, why in found["left_out"].items()]
    return [*said, found["assumption"], *found["notes"]]


def sections(found: Record) -> list[Section]:
    several = len(found["overall"]) > 1
    rows = [
        [
            *(str(s["id"]), s["rule"], f"{s['rows']:,}", *[e["arm"]] * several),
            *(
                effect_text(e["fitted"]),
                effect_text(e),
                p_text(e["p_adjusted"]),
                "drift" * bool(e["drift"]),
            ),
        ]
        for s in found["segments"]
        for e in s["effects"]
    ]
    headers = [">id", "rule", ">rows", *["arm"] * several, ">fitted", ">now", ">adjusted p", ""]
    made = [Section(f"The {effect_name(found)}, then and now", headers, rows)]
    if found["qini"]:
        made.append(
            Section(
                "Qini",
                ["arm", ">area over random targeting", ">gain from treating all"],
                [
                    [q["arm"], spanned(q["area"]), f"{q['curve'][-1]['gain']:,.1f}"]
                    for q in found["qini"]
                ],
                "The area is per treated row. Above 0, the model ranks better than chance.",
            )
        )
    return made
