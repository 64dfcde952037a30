"""Everything public says what it takes and what it returns, to a reader and to a type checker."""

import dataclasses
import functools
import inspect
import itertools
import re
import typing

import pytest

import bayesddc as bd


def public_objects(module=bd, prefix="bd"):
    """Each public function and class by its dotted name, those of public modules included."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_objects(value, f"{prefix}.{name}")
        elif callable(value):
            yield f"{prefix}.{name}", value


def public_members(kind):
    """Each public method and property that a class has from this package, as a plain function."""
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        is_property = isinstance(member, property | functools.cached_property)
        for wrapper in ("fget", "func", "__func__"):
            member = getattr(member, wrapper, member)
        ours = inspect.isfunction(member) and member.__module__.startswith("bayesddc.")
        if ours and not name.startswith("_"):
            yield name, member, is_property


OBJECTS = dict(public_objects())
CLASSES = {name: value for name, value in OBJECTS.items() if inspect.isclass(value)}
FUNCTIONS = {name: value for name, value in OBJECTS.items() if name not in CLASSES}
PROPERTIES = {}
for class_name, kind in CLASSES.items():
    for name, member, is_property in public_members(kind):
        (PROPERTIES if is_property else FUNCTIONS)[f"{class_name}.{name}"] = member


def section(thing, title):
    """The lines of one section of a NumPy-style docstring, or none if there is no such section."""
    text = inspect.cleandoc(thing.__doc__ or "")
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", text, flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    return sections.get(title, "").strip("\n").splitlines()


def described(thing, title):
    """The names in a section that have a description under them."""
    lines = section(thing, title)
    names = set()
    for line, below in itertools.pairwise(lines):
        if line[:1].strip() and below.startswith(" "):
            names |= {name.strip(" *\\") for name in line.partition(":")[0].split(",")}
    return names


def arguments(thing):
    return set(inspect.signature(thing).parameters) - {"self", "cls"}


def return_type(function):
    return typing.get_type_hints(function).get("return", typing.Any)


def test_the_walk_reaches_every_kind_of_public_name():
    assert {"bd.fit", "bd.datasets.load", "bd.Fit.summary", "bd.Model.to_dict"} <= FUNCTIONS.keys()
    assert {"bd.Fit.partial", "bd.Fit.idata"} <= PROPERTIES.keys()
    assert {"bd.Model", "bd.demand.Storable"} <= CLASSES.keys()
    assert "executor" in arguments(bd.fit)  # a decorator has not hidden the signature


def test_every_function_describes_exactly_its_arguments():
    wrong = {
        name: sorted(difference)
        for name, function in FUNCTIONS.items()
        if (difference := arguments(function) ^ described(function, "Parameters"))
    }
    assert not wrong


def test_every_function_that_returns_something_says_what():
    silent = [
        name
        for name, function in FUNCTIONS.items()
        if return_type(function) is not type(None) and len(section(function, "Returns")) < 2
    ]
    assert not silent


def test_every_function_and_property_has_a_docstring_and_a_real_return_type():
    vague = (typing.Any, object)
    wrong = [
        name
        for name, function in (FUNCTIONS | PROPERTIES).items()
        if return_type(function) in vague or not function.__doc__
    ]
    assert not wrong


@pytest.mark.parametrize("kind", [bd.Model, bd.State, bd.demand.Storable, bd.demand.Durable])
def test_a_class_that_users_make_describes_exactly_its_arguments(kind):
    assert described(kind, "Parameters") == arguments(kind)


def test_a_result_describes_each_of_its_public_fields():
    missing = {}
    for name, kind in CLASSES.items():
        if dataclasses.is_dataclass(kind):
            fields = {field.name for field in dataclasses.fields(kind) if field.name[0] != "_"}
            if absent := fields - described(kind, "Attributes") - described(kind, "Parameters"):
                missing[name] = sorted(absent)
    assert not missing
