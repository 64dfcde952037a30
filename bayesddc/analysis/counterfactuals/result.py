"""The outcomes of some changes, as a result: points if identified, and otherwise bounds."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, listing, suggestion

NUMBERS: tuple[str, ...] = (
    "identified",
    "baseline",
    "estimate",
    "set_lower",
    "set_upper",
    "lower",
    "upper",
)
NUMBERS += ("taylor", "taylor_lower", "taylor_upper", "all_lower", "all_upper", "equilibria")
TITLES = {
    "choices": "choice probabilities",
    "shares": "long-run shares",
    "path": "path over time",
    "value": "change in the agent's value",
}
_MEASURES = {
    "choices": "probability",
    "shares": "share, or number",
    "path": "share, number or mean",
    "value": "change in value",
}


class Asked(NamedTuple):
    """How to read a change's tables."""

    along: str | None  # the column in which it has a range
    differences: bool
    uniform: list[str]  # the states over which its path starts evenly

    @property
    def remarks(self) -> list[str]:
        """The same in words, where it is not plain from the tables."""
        start = f"The path starts evenly over {listing(self.uniform)}, which 'initial' leaves out"
        less = "Every number is a difference from the baseline"
        return [less] * self.differences + [start] * bool(self.uniform)


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactuals(Displayed):
    """The outcomes of each change. ``counterfactual`` makes one.

    ``baseline`` and ``estimate`` are at the point estimate. Where a row is not identified, that
    estimate is only one point of its set, so report ``set_lower`` and ``set_upper`` instead.
    ``lower`` and ``upper`` hold the whole set with probability ``prob``.

    Attributes
    ----------
    reasons
        For each change with an outcome that is only bounded, why.
    folded
        In a game, for each change, the share of draws in which the data's equilibrium folds on
        the way. With no draws it is 0 or 1, for the estimate.
    """

    _tables: dict[str, dict[str, pd.DataFrame]]  # by change and kind of outcome
    _asked: dict[str, Asked]
    reasons: dict[str, str]
    prob: float
    warnings: tuple[str, ...]
    folded: dict[str, float]
    seed: int | None = None

    @property
    def outcomes(self) -> dict[str, dict[str, bool]]:
        """For each change and each of its outcomes, whether all rows are identified."""
        return {
            name: {kind: bool(table["identified"].all()) for kind, table in own.items()}
            for name, own in self._tables.items()
        }

    @property
    def identified(self) -> dict[str, bool]:
        """For each change, whether its choice probabilities are identified."""
        return {name: own["choices"] for name, own in self.outcomes.items()}

    def to_frame(self, outcome: str = "choices") -> pd.DataFrame:
        """One outcome of each change: ``choices``, ``shares``, ``path`` or ``value``."""
        if outcome not in TITLES:
            raise InputError(f"Unknown outcome '{outcome}'. {suggestion(outcome, TITLES)}")
        if not (tables := {k: own[outcome] for k, own in self._tables.items() if outcome in own}):
            raise InputError(f"That outcome was not computed. Ask for it: outcomes=['{outcome}'].")
        table = pd.concat(tables, names=["counterfactual", None]).droplevel(1)
        return table[sorted(table, key=lambda name: name in NUMBERS)]

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc counterfactual --json`` prints."""
        result = {}
        for name, own in self._tables.items():
            parts = {}
            for kind, table in own.items():
                rows = table.to_dict("records")
                for row in rows:
                    row["set"] = [row.pop("set_lower"), row.pop("set_upper")]
                parts[kind] = {"identified": self.outcomes[name][kind], "rows": rows}
            about: dict[str, Any] = {"reason": self.reasons.get(name), "warnings": self.warnings}
            about |= {"differences": self._asked[name].differences, "seed": self.seed}
            about |= {"folded": self.folded[name]} if name in self.folded else {}
            result[name] = parts.pop("choices") | parts | about
        return result

    def plot(
        self, name: str | None = None, action: str | None = None, outcome: str = "choices"
    ) -> Any:
        """One outcome of one change, by default the first. Choices are those of one ``action``."""
        from bayesddc.display.change_plots import draw

        name = next(iter(self._tables)) if name is None else name
        if name not in self._tables:
            raise InputError(f"Unknown counterfactual '{name}'. {suggestion(name, self._tables)}")
        if outcome not in self._tables[name]:
            raise InputError(
                f"'{name}' has no outcome '{outcome}'. {suggestion(outcome, self._tables[name])}"
            )
        rows, title = self._tables[name][outcome], TITLES[outcome].capitalize()
        if outcome == "choices":
            actions = rows["action"].unique()
            if (action := actions[-1] if action is None else action) not in actions:
                raise InputError(f"Unknown action '{action}'. {suggestion(action, actions)}")
            rows, title = rows[rows["action"] == action].drop(columns="action"), f"P({action})"
        if outcome == "path" and len(self._first_action(name)):
            rows = rows[~rows["quantity"].str.endswith(self._first_action(name))]
        along = "period" if outcome == "path" else self._asked[name].along
        labels = [column for column in rows if column not in NUMBERS]
        less = self._asked[name].differences and outcome != "value"
        measure = _MEASURES[outcome] + ", less the baseline's" * less
        return draw(rows, labels, along, measure, f"{title} under {name}", self.prob)

    def _first_action(self, name: str) -> tuple[str, ...]:
        """How the quantities end that count the first of two actions, which mirrors the other."""
        actions = self._tables[name]["choices"]["action"].unique()
        return (f"] = {actions[0]}", f"players taking {actions[0]}") if len(actions) == 2 else ()

    def _heading(self) -> list[str]:
        def verdicts(own: dict[str, bool]) -> str:
            return listing(
                f"{TITLES[k]} {'identified' if v else 'only bounded'}" for k, v in own.items()
            )

        lines = [f"{name}: {verdicts(own)}" for name, own in self.outcomes.items()]
        for k, (name, own) in enumerate(self._tables.items()):
            if own["choices"]["estimate"].isna().all():
                lines[k] = f"{name}: the data's equilibrium folds on the way"
        remarks = (f"{name}: {line}" for name, own in self._asked.items() for line in own.remarks)
        return ["Counterfactuals", *lines, *remarks]

    def _more(self) -> dict[str, pd.DataFrame]:
        kinds = dict.fromkeys(kind for own in self._tables.values() for kind in own)
        return {TITLES[kind].capitalize(): self.to_frame(kind) for kind in list(kinds)[1:]}
