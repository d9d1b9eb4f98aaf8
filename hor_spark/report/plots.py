"""Plots of a summary or an evaluation, as Matplotlib figures. They read without colour."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from hor_spark.errors import InputError, suggestion
from hor_spark.report.formatting import effect_name, ends, no_effect
from hor_spark.report.summary import Record

_INK, _GREY, _LINES = "#1d2733", "#8a939e", ("-", "--", ":", "-.")
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,  # users' text stays text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "hor-spark",
}
_SMALLEST_P = 1e-12


class Plot(Figure):
    """A figure that shows itself in a notebook. `savefig(path)` stores it."""

    def _repr_svg_(self) -> str:
        text = io.StringIO()
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the viewer's fonts draw the text
            unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
            self.savefig(text, format="svg", metadata=unsigned)
        return text.getvalue()[text.getvalue().index("<svg") :]


def _label(text: str, most: int = 48) -> str:
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else text[: most - 1] + "…"


def _listed(axes: Axes, labels: list[str]) -> None:
    axes.figure.set_size_inches(7, 0.9 + 0.25 * len(labels))  # type: ignore[union-attr]
    axes.set_yticks(range(len(labels)), [_label(label) for label in labels])
    axes.set_ylim(len(labels) - 0.4, -0.6)


def _segments(axes: Axes, summary: Record) -> None:
    groups = summary["segments"] or [{"id": "", "rule": "everybody", "effects": summary["overall"]}]
    rows = [(group, effect) for group in groups for effect in group["effects"]]
    arm = ", {}" if len(summary["overall"]) > 1 else ""
    _listed(axes, [f"{g['id']}{arm.format(e['arm'])}: {g['rule']}".lstrip(",: ") for g, e in rows])
    neutral = no_effect(summary)
    # A range without an upper bound runs past all other figures, and past "no effect".
    figures = [neutral, *(end for _, effect in rows for end in ends(effect) if end is not None)]
    beyond = 3 * max(figures) if neutral else max(figures) + (max(figures) - min(figures) or 1)
    for place, (_, effect) in enumerate(rows):
        low, high = ends(effect)
        if low is not None and high is not None:
            axes.plot([low, high], [place] * 2, color=_INK, marker="|")
        elif low is not None:
            axes.plot([low, beyond], [place] * 2, color=_INK, marker="|", markevery=[0])
            axes.plot(beyond, place, ">", color=_INK)
            axes.set_title("arrow: no upper bound", loc="left", fontsize=9)
        if (fitted := effect.get("fitted", {}).get("estimate")) is not None:
            axes.plot(fitted, place, "o", color=_GREY, fillstyle="none")
            axes.set_title("squares: now; circles: fitted", loc="right", fontsize=9)
        if effect["estimate"] is not None:
            axes.plot(effect["estimate"], place, "s", color=_INK, markersize=5)
    axes.axvline(neutral, color=_GREY, linestyle="--", linewidth=1)
    if neutral:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("{x:g}" if high < 10 * low else NullFormatter())
    axes.set_xlabel(effect_name(summary))


def _gamma(axes: Axes, summary: Record) -> None:
    split = next(s for s in summary["splits"] + summary["undone"] if s.get("gamma_curve"))
    gammas = [point["gamma"] for point in split["gamma_curve"]]
    for key, label, line in (
        ("p_any", "any assignment", "-"),
        ("p_sampled", "sampled scenarios", "--"),
    ):
        p_values = [max(point[key], _SMALLEST_P) for point in split["gamma_curve"]]
        axes.semilogy(gammas, p_values, line, color=_INK, label=label)
    axes.axhline(split["level"], color=_GREY, linewidth=1, label="fails above this")
    axes.axvline(summary["gamma"], color=_GREY, linestyle=":", label="the budget")
    breaks = split["breakdown_gamma"]
    axes.plot(breaks, split["level"], "o", color=_INK, label=f"breaks at {breaks:.3g}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="gamma: distance from the reference", ylabel="worst adjusted p")
    axes.figure.legend(loc="outside lower center", ncols=2)


def _calibration(axes: Axes, summary: Record) -> None:
    groups = summary["score_model"]["calibration"]
    predicted, observed = ([group[key] for group in groups] for key in ("predicted", "observed"))
    axes.axline((predicted[0], predicted[0]), slope=1, color=_GREY, linestyle="--", label="perfect")
    axes.plot(predicted, observed, "o", color=_INK, label="purchases with similar scores")
    axes.set(xlabel="predicted to be discounted", ylabel="were discounted")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    axes.legend()


def _importances(axes: Axes, summary: Record) -> None:
    shares = dict(list(summary["importances"].items())[:20])
    _listed(axes, list(shares))
    axes.barh(range(len(shares)), list(shares.values()), color=_INK)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("share of the splits' evidence")


def _qini(axes: Axes, evaluation: Record) -> None:
    for place, arm in enumerate(evaluation["qini"]):
        share, gain = ([point[key] for point in arm["curve"]] for key in ("share", "gain"))
        axes.plot(share, gain, _LINES[place % 4], color=_INK, label=f"arm {_label(arm['arm'])}")
        axes.plot(
            [0, 1], [0, gain[-1]], color=_GREY, linewidth=1, label="" if place else "at random"
        )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="rows targeted", ylabel="extra outcomes among the treated")
    axes.legend()


_KINDS: dict[str, tuple[Callable[[Axes, Record], None], Callable[[Record], object]]] = {
    "segments": (_segments, lambda found: True),
    "gamma": (
        _gamma,
        lambda found: any(
            s.get("gamma_curve") for key in ("splits", "undone") for s in found.get(key, ())
        ),
    ),
    "calibration": (_calibration, lambda found: found.get("score_model", {}).get("calibration")),
    "importances": (_importances, lambda found: found.get("importances")),
    "qini": (_qini, lambda found: found.get("qini")),
}


def plot(found: Record, kind: str) -> Plot:
    available = [name for name, (_, has_data) in _KINDS.items() if has_data(found)]
    if kind not in available:
        raise InputError(f"This result has no plot {kind!r}. {suggestion(kind, available)}")
    with matplotlib.rc_context(_STYLE):
        figure = Plot(figsize=(4.2, 3.3), layout="constrained")
        _KINDS[kind][0](figure.add_subplot(), found)
    return figure
