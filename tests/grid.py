"""The manual's grid, from the table of capabilities. ``python -m tests.grid`` writes it again."""

import re
from pathlib import Path

from bayesddc.model.capabilities import FEATURES, lacking
from tests.shops import KINDS, model_of

PAGE = Path(__file__).parents[1] / "docs" / "grid.md"
# Methods of results are refused from the same table, but are no commands.
ROWS = [feature for feature in FEATURES if "." not in feature]


def cell(kind, feature):
    missing = lacking(model_of(kind)._primitives, feature)
    return missing.letter if missing else "yes"


def page():
    """The page with its first table as the capabilities give it."""
    lines = [f"| Command or method | {' | '.join(map(str.capitalize, KINDS))} |"]
    lines.append("|---" * (1 + len(KINDS)) + "|")
    for feature in ROWS:
        lines.append(f"| `{feature}` | {' | '.join(cell(kind, feature) for kind in KINDS)} |")
    text = PAGE.read_text("utf-8")
    return re.sub(
        r"^\| Command or method .*?\n\n", "\n".join(lines) + "\n\n", text, flags=re.M | re.S
    )


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
