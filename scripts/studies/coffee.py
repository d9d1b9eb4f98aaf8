"""What each tool's rule earns on the coffee promotion's test file.

    scripts/with-peers --r -m scripts.studies.coffee

A purchase brings $10 and a promotion costs $0.15. A rule is learned on the training file. Over the
test rows that it would treat, its net revenue is $10 × (promoted purchases − other purchases) less
$0.15 × promoted rows. The peers treat where their predicted lift exceeds 0.015. Each runs at three
sizes of leaf, and all are shown, so their best is chosen with hindsight.
"""

from typing import Any

import numpy as np
import pandas as pd

from hor_spark import HORForest, HORTree
from scripts.studies.peer_models import FORESTS, Frame
from scripts.studies.sheet import Sheet, parser_for, public_file

PRICE, CONTACT, LEAVES = 10.0, 0.15, (5, 500, 2_000)
FEATURES = [f"V{number}" for number in range(1, 8)]
OPTIONS: dict[str, Any] = {"treatment": "Promotion", "outcome": "purchase", "features": FEATURES}
OPTIONS |= {"effect": "profit", "price": PRICE, "contact_cost": CONTACT}


def net_revenue(rows: Frame, treated: Any) -> tuple[float, float]:
    """Return it with its standard error."""
    promoted = rows.Promotion == "Yes"
    by_row = treated * np.where(promoted, PRICE * rows.purchase - CONTACT, -PRICE * rows.purchase)
    return float(by_row.sum()), float(by_row.std() * len(rows) ** 0.5)


def main() -> None:
    sheet = Sheet(parser_for(__doc__).parse_args().output, "coffee")
    train, test = (pd.read_csv(public_file(f"coffee-{part}.csv.gz")) for part in ("train", "test"))
    rules = {"everybody": np.ones(len(test))}
    ours = HORTree(**OPTIONS).fit(train), HORForest(**OPTIONS, id="ID").fit(train)
    for name, model in zip(("tree", "forest"), ours, strict=True):
        scored = model.transform(test, actions=True)
        rules[f"hor-spark's {name}, where the action is treat"] = scored.hor_action == "treat"
        rules[f"hor-spark's {name}, where the gain is above 0"] = scored.hor_gain > 0
    coded = train[FEATURES].assign(t=1 * (train.Promotion == "Yes"), y=train.purchase)
    for name in [name for name in FORESTS if name != "hor-spark"]:
        for leaf in LEAVES:
            lifts = FORESTS[name](coded, test[FEATURES], leaf)
            rules[f"{name}, leaves of {leaf:,}"] = lifts > CONTACT / PRICE
    rows = (
        [name, f"{np.mean(own):.0%}", "{:,.0f} ± {:,.0f}".format(*net_revenue(test, own))]
        for name, own in rules.items()
    )
    sheet.table("Net revenue on the test file, in dollars", ["rule", "treats", "net revenue"], rows)


if __name__ == "__main__":
    main()
