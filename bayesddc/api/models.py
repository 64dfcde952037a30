"""Model files of every kind."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from bayesddc.errors import ModelError, suggestion
from bayesddc.model.described import Described, read_description
from bayesddc.model.description import Description, override
from bayesddc.model.model import Model

if TYPE_CHECKING:
    from bayesddc.demand.described import DemandModel


def of_any_kind(description: Description, folder: Path | None) -> Described:
    """The model that a description's ``kind`` calls for."""
    if "kind" not in description:
        return Model._made(description, folder)
    return demand_model(description, folder)


def demand_model(description: Description, folder: Path | None) -> "DemandModel":
    """The model of demand that a description's ``kind`` names."""
    from bayesddc.demand import Durable, Storable

    kinds: dict[str, type[DemandModel]] = {"storable": Storable, "durable": Durable}
    kind = str(description["kind"])
    if kind not in kinds:
        raise ModelError(
            f"kind: Unknown kind '{kind}'. {suggestion(kind, kinds)} Any other model has no 'kind'."
        )
    return kinds[kind]._made(description, folder)


def load_model(path: str | os.PathLike[str], *, set: Mapping[str, Any] | None = None) -> Model:
    """Read a model file. The file is data: nothing in it is ever run.

    Parameters
    ----------
    path
        A TOML file.
    set
        Values or priors that replace those in the file, as in ``Model.with_parameters``.

    Returns
    -------
    Model
        Or, if the file has a ``kind``, a model from ``bayesddc.demand``. A type checker cannot see
        into the file, so tell it of such a model with ``typing.cast``.

    Examples
    --------
    >>> import tempfile, bayesddc as bd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model = bd.load_model(bd.copy_example("fdi", folder), set={"wto_gain": 0})
    >>> model.free_parameters
    ('entry_cost', 'profit[1]', 'profit[2]', 'profit[3]')
    """
    file = Path(path)
    description = override(read_description(file), set or {})
    return cast(Model, of_any_kind(description, file.resolve().parent))
