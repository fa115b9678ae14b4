"""The public names, arguments and flags of the installed packages, as plain data."""

import dataclasses
import inspect

import typer.main

import gradnet_core
import gradnet_platform
from gradnet_platform._cli import app


def surface():
    """For each callable its arguments, for each class its members, for each command its flags."""
    found = {"arguments": {}, "members": {}, "flags": dict(_flags(typer.main.get_command(app)))}
    for package in (gradnet_core, gradnet_platform):
        for name in package.__all__:
            thing, name = getattr(package, name), f"{package.__name__}.{name}"
            found["arguments"][name] = _arguments(thing)
            if inspect.isclass(thing):
                found["members"][name] = members = _members(thing)
                for member in members:
                    if inspect.isroutine(method := getattr(thing, member, None)):
                        found["arguments"][f"{name}.{member}"] = _arguments(method)
    return found


def _arguments(function):
    """As Python writes them, but a default is only said to exist: `a b= * c= **d`."""
    if hasattr(function, "model_fields"):
        return " ".join(["*", *(f"{name}=" for name in function.model_fields)])
    try:
        signature = inspect.signature(function)
    except ValueError:  # an exception with Python's own constructor
        return "*args"
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else None)
        for p in signature.parameters.values()
    ]
    return str(inspect.Signature(bare))[1:-1].replace("=None", "=").replace(",", "")


def _members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("gradnet")]
    names = {name for base in ours for name in vars(base)} | set(getattr(cls, "model_fields", ()))
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def _flags(command, name="gradnet"):
    yield name, [flag for p in command.params for flag in (*p.opts, *p.secondary_opts)]
    for word, inner in getattr(command, "commands", {}).items():
        yield from _flags(inner, f"{name} {word}")
