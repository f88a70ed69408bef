"""Figures of fits that stay readable."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from reference import brownian_motion

import jaxswitch as jsw
from jaxswitch import calibrate

RNG = np.random.default_rng(0)


def drawn(*columns):
    data = calibrate.Observations(*columns)
    fit = calibrate.fit(brownian_motion(), data, transition="euler")
    return jsw.plot.fit(fit, ax=Figure(layout="constrained").add_subplot())


def test_short_gaps_do_not_swell_the_band():
    gaps = np.r_[0.001, 0.002, RNG.uniform(1, 2, 198)]
    first = RNG.normal(size=200)
    values = np.r_[first, first + gaps**0.5 * RNG.normal(size=200)]
    band = drawn(np.r_[0 * gaps, gaps], values, np.tile(range(200), 2)).collections[0]
    assert np.abs(band.get_paths()[0].vertices[:, 1]).max() < 3.5


def test_dates_are_dates_and_the_legend_covers_neither_title_nor_data():
    dates = pd.date_range("2024-03-01", periods=50, freq="12h")
    ax = drawn(dates, RNG.normal(size=50).cumsum())
    assert (ax.lines[1].get_xdata() == dates.to_numpy()).all()
    title = ax.set_title("A title")
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert not any(legend.overlaps(x.get_window_extent()) for x in (title, *ax.lines))
