"""Every public name explains its arguments and its result, and its example runs."""

import doctest
import inspect
import json
import pydoc
import re

import numpy as np
import pandas as pd
import pytest

import hor_spark
from hor_spark import HORForest, HORTree, RobustHORTree, ml
from hor_spark.options import FitOptions, StoreOptions
from hor_spark.results import Evaluation, Policy
from tests.samples import store_in

NAMES = {name: getattr(hor_spark, name) for name in hor_spark.__all__}
NAMES |= {name: getattr(ml, name) for name in ("HOREstimator", "HORModel", "QiniEvaluator")}
NAMES |= {"Evaluation": Evaluation, "Policy": Policy}


def public():
    """The classes and functions, and the methods and properties that we define on the classes."""
    found = dict(NAMES)
    for kind in filter(inspect.isclass, NAMES.values()):
        for base in (base for base in kind.__mro__ if base.__module__.startswith("hor_spark")):
            for name, member in vars(base).items():
                member = member.fget if isinstance(member, property) else member
                if inspect.isfunction(member) and not name.startswith("_"):
                    found[member.__qualname__] = member
    return found


PUBLIC = public()


@pytest.fixture(scope="module")
def given():
    """What the examples take for granted: the README's rows, as logs too, and their model."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.integers(18, 80, 50_000), "mailed": rng.integers(0, 2, 50_000)})
    rows["bought"] = rng.random(50_000) < 0.05 + 0.05 * rows.mailed * (rows.age < 40)
    logs = rows.assign(mailed=rows.mailed.where(rows.bought), row=rows.index)
    model = HORTree(treatment="mailed", outcome="bought", features=["age"]).fit(rows)
    return NAMES | {"rows": rows, "logs": logs, "model": model, "json": json}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_explains_its_arguments_and_result(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__)
    if inspect.isclass(thing):
        assert "Args:" in text
        return
    signature = inspect.signature(thing)
    for argument in signature.parameters.keys() - {"self"}:
        assert re.search(rf"^ +\**{argument}: ", text, re.MULTILINE), argument
    assert signature.return_annotation is None or re.search("Returns:|Raises:", text)


def with_its_needs(name):
    needs_spark = re.search(r"\bframe\b|\.sessionize\(", PUBLIC[name].__doc__)
    return pytest.param(name, marks=[pytest.mark.spark] if needs_spark else [])


@pytest.mark.parametrize("name", list(map(with_its_needs, PUBLIC)))
def test_its_example_runs(name, given, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = PUBLIC[name].__doc__, dict(given)
    if re.search(r"\bframe\b", text):
        names["frame"] = request.getfixturevalue("spark").createDataFrame(given["rows"])
    if "data/demo" in text:
        store_in("data/demo", StoreOptions(clicks=5_000))
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("estimator", [HORTree, RobustHORTree, HORForest])
def test_help_explains_each_option(estimator):
    shown = " ".join(re.sub(r"\n \|", " ", pydoc.plain(pydoc.render_doc(estimator))).split())
    options = inspect.signature(estimator).parameters
    assert len(options) > 25
    for name in options:
        assert f"{name}: {FitOptions.model_fields[name].description}" in shown
