"""The public names, arguments and flags of the installed package, as plain data."""

import argparse
import dataclasses
import inspect

import sparsemor as sm
from sparsemor.cli.arguments import parser

MODULES = ("", "analysis", "gallery", "interop", "io", "periodic", "plot")


def arguments(function):
    """Name, kind and default of each argument."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception without a constructor of its own
        return []
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in parameters
        if not p.name.startswith("_")
    ]


def names():
    found = {}
    for prefix in MODULES:
        module = getattr(sm, prefix) if prefix else sm
        for name in module.__all__:
            item, path = getattr(module, name), f"{prefix}.{name}".lstrip(".")
            found[path] = arguments(item) if callable(item) else []
            if not inspect.isclass(item):
                continue
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            for member in {*dir(item), *(field.name for field in fields)} - set(dir(Exception)):
                if not member.startswith("_"):
                    value = getattr(item, member, None)
                    is_method = inspect.isfunction(value) or inspect.ismethod(value)
                    found[f"{path}.{member}"] = arguments(value) if is_method else []
    return found


def bases():
    """The classes by which each exception can be caught."""
    classes = (getattr(sm, name) for name in sm.__all__)
    return {
        item.__name__: [base.__name__ for base in item.__mro__]
        for item in classes
        if inspect.isclass(item) and issubclass(item, BaseException)
    }


def flags():
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {
            "choices": list(action.choices or []),
            "default": action.default,
            "nargs": action.nargs,
            "required": action.required,
        }
        for command, sub in commands.choices.items()
        for action in sub._actions
        for flag in action.option_strings or [action.dest]
    }
