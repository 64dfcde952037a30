import itertools

import matplotlib as mpl
import matplotlib.style
import numpy as np
import pytest
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

import bayesddc as bd
from tests.machines import machine

# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
BLINDNESS = {
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


def drawn():
    states = {"site": bd.State(range(4), next="site")}
    model = machine(states=machine().to_dict()["states"] | states)
    return bd.solve(model, {"price": 3, "upkeep": 0.6}).plot().axes[0]


@pytest.mark.parametrize("kind", BLINDNESS)
def test_lines_stay_apart_for_colour_blind_readers(kind):
    colours = np.array([to_rgb(line.get_color()) for line in drawn().lines])
    seen = np.clip(colours**2.2 @ np.transpose(BLINDNESS[kind]), 0, 1) ** (1 / 2.2)
    assert len(seen) == 4
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(seen, 2)) > 0.15


def test_the_users_own_settings_win_and_are_left_alone():
    before = dict(mpl.rcParams)
    assert drawn().xaxis.label.get_fontsize() == 9
    assert dict(mpl.rcParams) == before
    with mpl.rc_context({"font.size": 14, "axes.prop_cycle": mpl.cycler(color=["red", "black"])}):
        axes = drawn()
    assert axes.xaxis.label.get_fontsize() == 14
    assert to_hex(axes.lines[0].get_color()) == "#ff0000"


def test_the_users_own_figures_can_take_the_style():
    ours = drawn()
    with matplotlib.style.context("bayesddc.style"):
        (line,) = Figure().add_subplot().plot([0, 1])
        assert to_hex(line.get_color()) == to_hex(ours.lines[0].get_color()) == "#0072b2"


def test_a_long_legend_stays_inside_its_figure():
    values = {"monopoly": 1.2, "competition": -2.4, "entry": -0.2}
    figure = bd.solve(bd.example("duopoly"), values).plot()
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert len(figure.legends[0].texts) == 5
    assert 0 <= box.x0 < box.x1 <= figure.bbox.width
