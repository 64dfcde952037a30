"""The ready-made models."""

import tomllib
from pathlib import Path
from typing import Literal, overload

import bayesddc as bd  # names the models' classes without waiting for them to be imported
from bayesddc.api.files import Place, replacing
from bayesddc.errors import InputError, suggestion

_PACKAGE = Path(__file__).parents[1]
# The wheel holds them inside the package, and a checkout beside it.
_FOLDER = _PACKAGE / "_models" if (_PACKAGE / "_models").is_dir() else _PACKAGE.parent / "models"


def examples() -> dict[str, str]:
    """The name and the title of each ready-made model.

    Returns
    -------
    dict
        Each model's title, by the name that ``example`` takes.

    Examples
    --------
    >>> import bayesddc as bd
    >>> "bus" in bd.examples()
    True
    """
    files = sorted(_FOLDER.glob("*.toml"))
    return {file.stem: tomllib.loads(file.read_text("utf-8"))["title"] for file in files}


def example_file(name: str) -> Path:
    """Where a ready-made model's file is."""
    if name not in (known := examples()):
        raise InputError(f"Unknown example '{name}'. {suggestion(name, known)}")
    return _FOLDER / f"{name}.toml"


@overload
def example(name: Literal["storable"]) -> "bd.demand.Storable": ...  # type: ignore[overload-overlap]
@overload
def example(name: Literal["durable"]) -> "bd.demand.Durable": ...  # type: ignore[overload-overlap]
@overload
def example(name: str) -> "bd.Model": ...
def example(name: str) -> "bd.Model | bd.demand.Storable | bd.demand.Durable":
    """A ready-made model. ``read_panel``, ``maximize`` and ``fit`` find its data by themselves.

    Parameters
    ----------
    name
        One of those that ``examples`` lists.

    Returns
    -------
    Model
        Or, for ``"storable"`` and ``"durable"``, a model from ``bayesddc.demand``.

    Examples
    --------
    >>> import bayesddc as bd
    >>> bd.example("bus").free_parameters
    ('RC', 'theta')
    """
    from bayesddc.api.models import load_model  # slow to import, and not needed to list or copy

    return load_model(example_file(name))


def copy_example(name: str, folder: Place = ".") -> Path:
    """Copy a ready-made model, with any data that it ships with.

    A file that is already there and differs is never overwritten.

    Parameters
    ----------
    name
        One of those that ``examples`` lists.
    folder
        Where to put the files.

    Returns
    -------
    pathlib.Path
        The copy of the model file.

    Examples
    --------
    >>> import tempfile, bayesddc as bd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bd.copy_example("fdi", folder).name
    'fdi.toml'
    """
    file = example_file(name)
    data = tomllib.loads(file.read_text("utf-8")).get("data", {}).get("file")
    names = [file.name, data] if data else [file.name]
    copies = {Path(folder) / name: (_FOLDER / name).read_bytes() for name in names}
    for path, content in copies.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise InputError(
                f"{path} is already there, and differs. Move it, or use another folder."
            )
    for path, content in copies.items():
        with replacing(path) as temporary:
            temporary.write_bytes(content)
    return Path(folder) / file.name
