"""What a result rests on, in words that an analyst can repeat."""

from typing import Any


def assumption(options: dict[str, Any]) -> str:
    said = [_unknown(options) if options["unbought"] else _known(options)]
    if clusters := options.get("cluster"):
        said.append(f"Rows may be related if they share their {' or '.join(clusters)}.")
    else:
        said.append("Rows are taken as independent.")
    return " ".join(said)


def _known(options: dict[str, Any]) -> str:
    alike = [*options.get("strata", ()), *options.get("confounders", ())]
    among = f"among rows with the same {', '.join(alike)}" if alike else "within each segment"
    weighted = f", once weighted by {options['weight']}" if options.get("weight") else ""
    return (
        f"Effects are causal if the treatment was assigned at random {among}{weighted}, and "
        "associations otherwise."
    )


def _unknown(options: dict[str, Any]) -> str:
    if options["unbought"] == "untargeted":
        return (
            f"This assumes that {options['treated_share']:.1%} of visits were discounted, "
            "whoever looked at what. If discounts were targeted, segments and effects are wrong."
        )
    if options["unbought"] == "audit":
        return (
            "This assumes that the audited visits are a random sample of the unbought ones. "
            + _known(options)
        )
    share = " to ".join(f"{value:.1%}" for value in options.get("share", ()))
    reference = options.get("reference", "paper")
    off = f"give or take {100 * options['gamma']:g} points on average"
    if reference == "flat":
        middle = sum(options["share"]) / len(options["share"])
        belief = f"that every unbought visit had a {middle:.1%} chance of one, {off}"
    elif reference != "paper":
        belief = f"that {reference} is each unbought visit's chance of one, {off}"
    else:
        belief = "that, in each segment, a discount never lowers the chance of a purchase"
        belief = (
            f"{belief}, and that {share} of unbought visits had one" if share else f"only {belief}"
        )
    return f"Discounts on unbought visits are unknown. The ranges assume {belief}."
