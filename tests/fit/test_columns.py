"""Columns as users bring them: the clean twin's result, or a message that names the cause."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.stats import chi2

from hor_spark import HORTree, InputError, RobustHORTree
from hor_spark.io.tables.opening import to_spark
from tests.samples import fit, found, two_groups

CLEAN = two_groups(np.repeat([0, 1], 600))
SPELLINGS = [(0.0, 1.0), (False, True), ("FALSE", "true"), ("No", " YES"), ("n", "Y"), ("0.0", "1")]


@pytest.mark.parametrize("words", SPELLINGS, ids=str)
def test_spellings_of_yes_and_no(engine, words):
    spelt = CLEAN.assign(t=np.array(words)[CLEAN.t], y=np.array(words)[CLEAN.y])
    assert found(fit(spelt, engine=engine, max_depth=1)) == found(fit(CLEAN, max_depth=1))


def test_an_arm_called_control_needs_no_option():
    summary = fit(CLEAN.assign(t=np.array(["CONTROL", "A"])[CLEAN.t])).summary()
    assert summary["control"] == "CONTROL"
    assert summary["overall"] == [fit(CLEAN).summary()["overall"][0] | {"arm": "A"}]


def test_bands_from_pandas_cut_are_categories():
    frame = two_groups(np.linspace(0, 4, 4_000))
    bands = frame.assign(x=pd.cut(frame.x, [0, 1, 2, 3, 4]))  # 0 itself is in no band
    text = bands.assign(x=[None, *map(str, bands.x[1:])])
    model = fit(bands, ["x"])
    assert model.summary()["splits"]
    assert model.summary()["segments"] == fit(text, ["x"]).summary()["segments"]
    assert model.transform(bands).hor_segment.equals(model.transform(text).hor_segment)


def test_control_can_be_yes():
    flipped, usual = (fit(CLEAN, control=c).summary()["overall"][0] for c in (1, None))
    assert (flipped["arm"], flipped["estimate"]) == ("0", pytest.approx(1 / usual["estimate"]))


def test_rows_without_a_treatment_or_outcome_are_left_out_and_counted(engine):
    extra = pd.DataFrame({"x": [7, 8, 9], "t": [None, None, 1], "y": [0, 1, None]})
    model = fit(pd.concat([CLEAN, extra]), engine=engine)
    assert found(model) == found(fit(CLEAN))
    assert model.summary()["left_out"] == {"no outcome": 1, "no treatment": 2}


unbought, odd = CLEAN.y == 0, CLEAN.index % 2 == 1
MISTAKES = {
    "named arms": (CLEAN.assign(t=np.array(["a", "b"])[CLEAN.t]), {}, "arms 'a', 'b'.*control"),
    "wrong control": (
        CLEAN.assign(t=np.array(["Mail", "None"])[CLEAN.t]),
        {"control": "Non"},
        "mean 'None'",
    ),
    "audit": (CLEAN.assign(t=CLEAN.t.mask(unbought & odd)), {}, "audit sample"),
    "hidden": (CLEAN.assign(t=CLEAN.t.mask(unbought)), {}, "RobustHORTree"),
    "zero filled": (CLEAN.assign(t=CLEAN.t * CLEAN.y), {}, "filled with 0"),
    "other filler": (CLEAN.assign(t=CLEAN.t.mask(unbought, -1)), {}, "filled with -1"),
    "filled with 1": (CLEAN.assign(t=CLEAN.t.mask(unbought, 1)), {}, "filled with 1"),
    "unknown when bought": (CLEAN.assign(t=CLEAN.t.where(unbought)), {}, "every bought row"),
    "letters": (CLEAN.assign(t=np.array(["T", "Y", "N"])[CLEAN.index % 3]), {}, "arms 'N', 'T'"),
    "one arm": (CLEAN.assign(t=1), {}, "one arm only"),
    "no purchases": (CLEAN.assign(y=0), {}, "no purchases"),
    "only purchases": (CLEAN.assign(y=1), {}, "needs unbought rows"),
    "three outcomes": (CLEAN.assign(y=CLEAN.y + odd), {}, "'0', '1', '2'.*difference"),
    "many outcomes": (CLEAN.assign(y=CLEAN.index * 1.5), {}, "difference"),
    "many arms": (CLEAN.assign(t=CLEAN.index), {}, "limit of 50 arms"),
    "doses": (CLEAN.assign(t=CLEAN.t * 1.5 + 0.5), {}, "holds fractions such as"),
    "bad count": (CLEAN.assign(n=-2), {"count": "n"}, "'n' holds -2"),
    "no rows": (CLEAN[:0], {}, "no rows"),
    "misspelt column": (CLEAN.rename(columns={"x": "x1"}), {}, "no column 'x'.*mean 'x1'"),
    "outcome as feature": (CLEAN, {"features": ["x", "y"]}, "'y' is the outcome"),
    "no features": (CLEAN, {"features": None}, "features is required"),
    "nested feature": (CLEAN.assign(x=[[1]] * len(CLEAN)), {}, "cannot serve as feature"),
}


@pytest.mark.parametrize("case", MISTAKES)
def test_mistakes_are_named(engine, case):
    frame, options, message = MISTAKES[case]
    with pytest.raises(InputError, match=message):
        fit(frame, engine=engine, **options)


@pytest.mark.parametrize(
    ("treatment", "message"),
    [
        (0, "no discounts"),
        (1, "Every purchase was discounted"),
        (0.5, "yes/no"),
        (np.nan, "missing on every bought"),
    ],
)
def test_mistakes_of_the_robust_tree(treatment, message):
    with pytest.raises(InputError, match=message):
        fit(CLEAN.assign(t=np.where(unbought, np.nan, treatment)), estimator=RobustHORTree)


def test_all_mistakes_in_options_come_together():
    with pytest.raises(InputError, match=r"(?s)mean 'max_depth'.*p_max=2"):
        HORTree(maxdepth=2, p_max=2)
    with pytest.raises(InputError, match=r"'gamma'.*RobustHORTree"):
        HORTree(gamma=0.1)


def test_a_stated_option_overrides_the_preset():
    options = HORTree(preset="paper", min_cell=5).options
    assert (options.min_cell, options.min_ratio, options.corrected) == (5, 1, False)


def test_useless_features_are_left_out_with_a_log_line(engine, caplog):
    rows = np.random.default_rng(0).permutation(len(CLEAN))
    useless = {
        "same": 3,
        "empty": np.nan,
        "row": rows,
        "name": rows.astype(str),
        "user_id": rows * 7,
    }
    model = fit(CLEAN.assign(**useless), "all", engine=engine)
    assert found(model) == found(fit(CLEAN))
    assert all(f"Left out the feature '{name}'" in caplog.text for name in useless)
    assert "features='all' takes 'x', 'same'" in caplog.text


DAY, MOMENT = datetime.date(2018, 3, 11), datetime.datetime(2018, 3, 11, 2, 30)
TICK = datetime.timedelta(microseconds=1)
# The values of the group without an effect, those of the other, and their type.
FEATURES = {
    "nan and infinities": ([-np.inf, np.nan, None], [0.1, np.inf], pa.float64()),
    "missing alone": ([1.5, np.inf], [np.nan, None], pa.float64()),
    "float32": ([0.1], [0.2, None], pa.float32()),
    "decimal": ([Decimal("0.1"), Decimal("19.99")], [Decimal("20.01")], pa.decimal128(38, 18)),
    "above 2^53": ([2**60, 2**60 + 1], [2**60 + 2, None], pa.int64()),
    "unsigned": ([2**60, 2**60 + 1], [2**60 + 2, None], pa.decimal128(20)),
    "date": ([DAY, None], [DAY + datetime.timedelta(1)], pa.date32()),
    "instant": ([MOMENT], [MOMENT + TICK], pa.timestamp("us", "UTC")),
    "boolean": ([True, None], [False], pa.bool_()),
    "text": (["it's", "a\\b", "${x}"], ["<b>", "", "é\n", None], pa.string()),
}


@pytest.mark.parametrize("case", FEATURES)
def test_fit_transform_and_sql_agree(spark, case):
    low, high, dtype = FEATURES[case]
    name = "a.b `c` 'ü'"
    values = [*(low * 600)[:600], *(high * 600)[:600]]
    table = pa.table({name: pa.array(values, dtype), "t": CLEAN.t, "y": CLEAN.y, "group": CLEAN.x})
    frame = to_spark(spark, table)
    model = fit(table, [name], max_depth=1)
    assert fit(frame, [name], max_depth=1).to_json() == model.to_json()
    local = model.transform(table).to_pandas()
    pairs = set(zip(local.group, local.hor_segment, local.hor_effect, strict=True))
    assert len(pairs) == len({segment for _, segment, _ in pairs}) == 2
    by_sql = model.transform(frame).selectExpr("group", model.to_sql(), "hor_effect").distinct()
    assert set(map(tuple, by_sql.collect())) == pairs


def test_many_categories_pool_the_rare_and_the_new(engine):
    rare = [f"rare {n}" for n in range(100_000)]
    model = fit(two_groups([*rare, *[f"common {n % 21}" for n in range(100_000)]]), engine=engine)
    assert len(model.tree.features[0].categories) == 21
    segments = model.transform(pd.DataFrame({"x": ["rare 5", "new", "common 3"]})).hor_segment
    assert segments[0] == segments[1] != segments[2]


def test_zero_cells_and_huge_cells(engine):
    cells = {"x": [0] * 4 + [1] * 4, "t": [0, 0, 1, 1] * 2, "y": [0, 1] * 4}
    counts = np.array([9, 3, 9, 3, 9, 3, 9, 3.0003]) * 10**10
    model = fit(pd.DataFrame(cells | {"n": counts.round()}), count="n", min_ratio=1, engine=engine)
    (split,) = model.summary()["splits"]
    assert split["q"] == pytest.approx(np.log(1.0001) ** 2 / (1 / counts).sum(), rel=1e-6)
    assert split["p_value"] == pytest.approx(chi2.sf(split["q"], 1))
    zero = pd.DataFrame(cells | {"n": [10, 0, 5, 5, 0, 0, 0, 0]})
    assert fit(zero, count="n", engine=engine).summary()["overall"][0]["estimate"] == pytest.approx(
        21
    )


def test_a_treated_majority_keeps_the_direction():
    frame = CLEAN[(CLEAN.t == 1) | (CLEAN.index % 5 == 0)]
    assert fit(frame).summary()["overall"][0]["ci_low"] > 1


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (CLEAN.assign(hor_effect=1), "'hor_effect'.*overwrite"),
        (CLEAN.drop(columns="x"), "needs the column 'x'"),
        (CLEAN.assign(x="a"), "'x' holds 'a', which is not a number"),
        (CLEAN.assign(x=True), "was a number"),
    ],
)
def test_mistakes_in_scoring(engine, frame, message, request):
    data = frame if engine == "local" else request.getfixturevalue("spark").createDataFrame(frame)
    with pytest.raises(InputError, match=message):
        fit(CLEAN).transform(data)


@pytest.mark.parametrize(
    ("frame", "note"),
    [
        (
            CLEAN.assign(t=(CLEAN.t * CLEAN.y).mask(CLEAN.index == CLEAN.y.idxmin(), 1)),
            "nearly always",
        ),
        (
            CLEAN.assign(x=pd.Categorical(["?", *map(str, CLEAN.index[1:] % 20)])),
            "holds '?' among its numbers",
        ),
        (CLEAN.assign(t=np.array(["control", "Mail", "mail"])[CLEAN.index % 3]), "letter case"),
    ],
)
def test_likely_mistakes_get_a_note(frame, note):
    assert note in fit(frame).summary()["notes"][0]


@pytest.mark.parametrize(
    ("values", "dtype"),
    [([0.1, 0.2], "float32"), ([False, True], "str"), (np.uint64([2**60, 2**60 + 1]), "int64")],
)
def test_a_feature_that_comes_back_in_another_type_keeps_its_segments(
    engine, request, values, dtype
):
    frame = CLEAN.assign(x=np.array(values)[CLEAN.x])
    model, changed = fit(frame, engine=engine), frame.astype({"x": dtype})
    if engine == "spark":
        scored = model.transform(
            request.getfixturevalue("spark").createDataFrame(changed)
        ).toPandas()
    else:
        scored = model.transform(changed)
    assert scored.hor_segment.nunique() == 2
    assert (scored.hor_segment == model.transform(frame).hor_segment).all()


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_times_in_a_csv_file_are_times(engine, tmp_path, zone):
    frame = CLEAN.assign(x=pd.date_range("2018-03-11", periods=len(CLEAN), freq="min", tz=zone))
    frame.to_csv(tmp_path / "rows.csv", index=False)
    assert found(fit(tmp_path / "rows.csv", engine=engine)) == found(fit(frame))


def test_transform_keeps_the_table_and_its_index():
    frame = CLEAN.set_index(CLEAN.index[::-1])
    scored = fit(CLEAN).transform(frame)
    pd.testing.assert_frame_equal(scored[frame.columns], frame)
    assert (scored.hor_segment == frame.x).all()
    assert "hor_segment" not in frame


@pytest.mark.parametrize("stated", [None, "ambiguous"])
def test_a_robust_difference_needs_rows_without_an_outcome(stated):
    rows = CLEAN.assign(y=CLEAN.y + 1.5)
    with pytest.raises(InputError, match="never 0"):
        fit(rows, estimator=RobustHORTree, effect="difference", unbought=stated)
