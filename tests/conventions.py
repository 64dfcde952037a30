"""What every result does."""

import json

import pandas as pd

from bayesddc.api.files import as_json


def unlabelled(figure):
    """The axes that show numbers and do not say what they are."""
    figure.draw_without_rendering()
    found = []
    for axes in figure.axes:
        for axis, shared in (
            (axes.xaxis, figure.get_supxlabel()),
            (axes.yaxis, figure.get_supylabel()),
        ):
            ticks = [tick.get_text().replace("−", "-") for tick in axis.get_ticklabels()]
            numbers = pd.to_numeric(pd.Series(ticks, dtype=object), errors="coerce").notna()
            if numbers.any() and numbers.all() and not (axis.get_label_text() or shared):
                found.append(f"{axis.axis_name} of '{axes.get_title()}'")
    return found


def check_conventions(result):
    assert isinstance(result.to_frame(), pd.DataFrame)
    assert isinstance(json.loads(as_json(result.to_dict())), dict)
    assert all(isinstance(note, str) for note in result.warnings)
    assert "object at 0x" not in repr(result)
    assert "<table" in result._repr_html_()
    if hasattr(result, "plot"):
        assert unlabelled(figure := result.plot()) == []
        assert all(one.get_window_extent().width <= figure.bbox.width for one in figure.legends)
