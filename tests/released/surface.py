"""The installed version's public names, arguments and flags, as plain JSON values."""

import dataclasses
import importlib
import inspect

import typer

import bayesddc as bd


def _parameters(function):
    found, parameters = {}, inspect.signature(function).parameters.values()
    for place, one in enumerate(one for one in parameters if one.name != "self"):
        if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):  # no caller can use their names
            found["*" if one.kind is one.VAR_POSITIONAL else "**"] = {}
            continue
        default = "required" if one.default is one.empty else repr(one.default)
        found[one.name] = {"kind": one.kind.name.lower(), "default": default}
        if one.kind is not one.KEYWORD_ONLY:
            found[one.name]["position"] = place
    return found


def _members(kind):
    """Methods with their parameters; properties and fields alike as attributes."""
    names = set(dir(kind))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    found = {}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(kind, name, None)
        found[name] = _parameters(member) if callable(member) else "attribute"
    return found


def _described(value):
    if inspect.ismodule(value):
        return {name: _described(getattr(value, name)) for name in value.__all__}
    if inspect.isfunction(value):
        return _parameters(value)
    if not inspect.isclass(value):
        return dict.fromkeys(value, True)  # a tuple of names, which may grow
    if issubclass(value, Exception):
        return {"bases": {base.__name__: True for base in value.__mro__[1:]}}
    found = {"members": _members(value)}
    # Users make these. The constructors of results take inner objects, and only verbs call them.
    if value in (bd.Model, bd.State, bd.demand.Storable, bd.demand.Durable):
        found["constructor"] = _parameters(value)
    return found


def _takes(command):
    """A command's arguments by position, and its options by flag."""
    found, position = {}, 0
    for one in command.params:
        about = {"required": one.required, "default": repr(one.default), "values": one.nargs}
        if one.param_type_name == "argument":
            position += 1
            found[f"argument {position}"] = about
        else:
            about |= {"switch": one.is_flag, "repeats": one.multiple}
            found |= dict.fromkeys([*one.opts, *one.secondary_opts], about)
    return found


def _program():
    """The Typer application, from whichever of the command line's modules holds it."""
    main = importlib.import_module("bayesddc.cli").main
    values = vars(inspect.getmodule(main)).values()
    return typer.main.get_command(next(one for one in values if isinstance(one, typer.Typer)))


def surface():
    """Everything that a script or a shell command may rely on."""
    program = _program()
    commands = {name: _takes(command) for name, command in program.commands.items()}
    return {
        "python": _described(bd),
        "examples": dict.fromkeys(bd.examples(), True),
        "commands": {"bayesddc": _takes(program), **commands},
    }
