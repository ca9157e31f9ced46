"""The users' rates on the textbook network, with learnt and with known statistics."""

import warnings
from pathlib import Path

import torchgevd as tg
from tests.cases import edge_rates, shuffled, worst_tenth
from torchgevd.lightning.figures import FONT, chart, logarithmic, method_style, with_legend

from .tables import header, row

FIGURE = Path("logs/cell_edge.png")
DRAWN = {"Auto (the default)": tg.AutoCovariance(), "Likelihood (no array)": tg.LikelihoodCovariance()}
ESTIMATORS = DRAWN | {"Auto, ports shuffled": shuffled(tg.AutoCovariance())}


def rates() -> None:
    """uplink bit/s/Hz of 160 users with S-MMSE, from 100 blocks; the figure goes to logs/"""
    warnings.simplefilter("ignore", tg.EstimationWarning)
    figure, charts = chart("Rate with known statistics (bit/s/Hz)", "Share kept when learnt", len(DRAWN), panels=2)
    header("Pilots", "Statistics", "Mean", "Worst tenth", "Its share of known", "Worst user")
    for axes, schedule in zip(charts, ("random", "orthogonal"), strict=True):
        known, *learnt = edge_rates(ESTIMATORS.values(), schedule)
        for name, x in zip(("Known", *ESTIMATORS), (known, *learnt), strict=True):
            share = f"{worst_tenth(x) / worst_tenth(known):.0%}"
            row(schedule.capitalize(), name, f"{x.mean():.2f}", f"{worst_tenth(x):.2f}", share, x.min().item())
        for index, (name, x) in enumerate(zip(DRAWN, learnt, strict=False)):
            axes.plot(known, x / known, label=name, **method_style(index, name) | {"linestyle": "", "markersize": 2})
        axes.set_title(f"{schedule.capitalize()} pilots", fontsize=FONT)
        axes.set_ylim(0, 1.1)
    logarithmic(charts[-1], "x")
    FIGURE.parent.mkdir(exist_ok=True)
    with_legend(figure, charts[0]).savefig(FIGURE)
