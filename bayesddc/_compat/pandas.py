"""pandas' internals.

- ``StataReader._fmtlist`` and ``_lbllist`` have each column's display format and the name of its
  set of value labels. No public route gives them, and without them dates and labelled numbers
  would be misread. So their loss is an error.
"""

from typing import Any

import pandas as pd

from bayesddc.errors import DataError


def stata_columns(reader: Any, columns: pd.Index) -> tuple[dict[str, str], dict[str, str]]:
    """Each column's display format, and the name of its labels, from a reader that has read."""
    try:
        formats = dict(zip(columns, reader._fmtlist, strict=True))
        label_names = dict(zip(columns, reader._lbllist, strict=True))
    except (AttributeError, TypeError, ValueError):
        raise DataError(
            f"pandas {pd.__version__} does not give the formats and labels of a Stata file. "
            "Reinstall bayesddc to get a version that does, or export the data as CSV."
        ) from None
    return formats, label_names
