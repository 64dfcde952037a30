"""Commands that read payoffs, costs and shocks off the choice probabilities."""

from typing import Any

import bayesddc as bd
from bayesddc.cli import options as o
from bayesddc.cli.program import Group, load, show

group = Group("Closed forms")
Recorder = o.text("The state that records the last action.")
_REVEALED = {
    "first_stage": o.text("frequency, the default; logit; or auto, to shrink one to the other."),
    "degree": o.Degree,
    **o.BOOTSTRAP,
}

group.verb(
    "payoffs",
    "Payoffs from choice probabilities, under a normalisation.",
    action=o.Action,
    value=o.text("That action's payoff: a number or an expression. By default 0."),
    **_REVEALED,
)
group.verb(
    "entry_costs",
    "What is identified of entry cost, fixed cost and scrap value.",
    profit=o.text("The known variable profit."),
    exit_action=o.text("The action of leaving or staying out."),
    time_to_build=o.flag("--time-to-build", "Choices take a period."),
    state=Recorder,
    **_REVEALED,
)


@group.command(
    symmetric=o.flag("--symmetric", "Both directions cost the same."),
    known=o.pairs("--known", "ACTION=COST", "A known cost of switching to it."),
    state=Recorder,
    **_REVEALED,
    compare_methods=o.flag("--compare-methods", "Add methods A and B, and their test."),
)
def switching_costs(
    model: o.ModelFile,
    data: o.DataFile = None,
    settings: o.Settings = None,
    plot: o.Plot = None,
    json: o.Json = False,
    **options: Any,
) -> None:
    """Sunk and switching costs, with no discount factor needed."""
    both = options.pop("compare_methods", False)
    result = bd.switching_costs(load(model, settings), data, **options)
    show(result, json, plot, methods=result.compare_methods() if both else None)


group.verb(
    "shock_distribution",
    "The distribution of the shocks, against a logit.",
    profit=o.required(o.text("An expression in the states that one action earns.")),
    by=o.text("A state by which agents differ."),
    **o.BOOTSTRAP,
)
