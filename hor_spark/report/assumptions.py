"""What a result rests on, in words that an analyst can repeat."""

from typing import Any


def assumption(options: dict[str, Any]) -> str:
    said = [_unknown(options) if options["unbought"] else _known(options)]
    if clusters := options.get("cluster"):
        said.append(f"Rows may be related if they share a {' or a '.join(clusters)}.")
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
    return (
        "Discounts on unbought visits are unknown. The ranges assume only that a discount never "
        "lowers the chance of a purchase."
    )
