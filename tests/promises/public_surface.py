"""The public names, arguments and flags as plain data, and what a later version may not change.

To take a snapshot, run this file from the root of a release: `PYTHONPATH=. python FILE > OUT.json`.
"""

import argparse
import inspect
import json
import re
import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import ssm_jax as ssm
from ssm_jax.cli import arguments

Entries = dict[str, dict[str, Any]]
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def arguments_of(function: Any) -> dict[str, Any]:
    """Each public argument's name and kind, and its default if it has one."""
    found = []
    for name, argument in inspect.signature(function).parameters.items():
        if name in ("self", "cls") or name.startswith("_"):
            continue
        found.append({"name": name, "kind": argument.kind.name})
        if argument.default is not argument.empty:
            is_simple = isinstance(argument.default, str | int | float | tuple | None)
            found[-1]["default"] = repr(argument.default) if is_simple else "..."
    return {"arguments": found}


def flags_of(parser: argparse.ArgumentParser, command: str) -> Entries:
    """Each subcommand, flag and positional word."""
    found: Entries = {command: {}}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= flags_of(inner, f"{command} {name}")
            continue
        about = {
            "action": type(action).__name__,
            "nargs": action.nargs,
            "default": repr(action.default),
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        found |= {f"{command} {flag}": about for flag in action.option_strings or [action.dest]}
    return found


def _members(kind: type, listed: list[str]) -> Entries:
    section = re.search(r"^Attributes:\n((?:    .*\n?)+)", inspect.getdoc(kind) or "", re.M)
    documented = re.findall(r"^    (\w[\w, ]*):", section[1], re.M) if section else []
    fields = {name for base in kind.__mro__ for name in inspect.get_annotations(base)}
    found: Entries = {}
    for name in [*listed, *(name for names in documented for name in names.split(", "))]:
        member = getattr(kind, name, None)
        if inspect.isfunction(member) or inspect.ismethod(member):
            found[name] = arguments_of(member)
        else:
            # One that only `__init__` sets cannot be seen on the class.
            found[name] = {"declared": True} if hasattr(kind, name) or name in fields else {}
    return found


def surface() -> Entries:
    """All that the API reference and the command line of the imported package promise."""
    api = runpy.run_path(str(Path(ssm.__file__).parents[1] / "docs" / "generate_api.py"))
    found: Entries = {}
    for package in (ssm, *api["SUBPACKAGES"]):
        prefix = package.__name__.replace("ssm_jax", "ssm")
        found |= {f"{prefix}.{name}": {} for name in package.__all__ if hasattr(package, name)}
    for *_, prefix, things in api["sections"]():
        for name, thing in things.items():
            title = name if name in api["UNEXPORTED"] else f"{prefix}.{name}"
            is_class = inspect.isclass(thing)
            is_error = is_class and issubclass(thing, Exception)
            if not (is_error or name in api["NOT_CALLED"] or name in api["ALIASES"]):
                found[title] = arguments_of(thing.__init__ if is_class else thing)
            if is_class and name not in api["ALIASES"]:
                members = _members(thing, api["MEMBERS"].get(name, "").split())
                found |= {f"{title}.{member}": about for member, about in members.items()}
    real = argparse.ArgumentParser.parse_args
    with mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=real
    ) as parse_args:
        arguments.parse(["demo"])
    return found | flags_of(parse_args.call_args.args[0], "ssm-jax")


def broken_promises(promised: Entries, now: Entries) -> Iterator[str]:
    """A sentence for each use that `promised` allows and `now` refuses or reads otherwise."""
    for name, before in promised.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        for aspect, was in before.items():
            found = now[name].get(aspect)
            if aspect == "arguments" and found is not None:
                yield from (f"{name}: {change}" for change in _changed_arguments(was, found))
            elif aspect == "choices" and found is not None and was is not None:
                yield from (f"{name}: the choice {c} is gone" for c in was if c not in found)
            elif found != was and not (aspect in ("choices", "required") and not found):
                yield f"{name}: {aspect} was {was} and is {found}"
    for name in now.keys() - promised.keys():
        if now[name].get("required") and name.rpartition(" ")[0] in promised:
            yield f"{name} is new and required"


def _changed_arguments(before: list[dict], after: list[dict]) -> Iterator[str]:
    old, new = ({each["name"]: each for each in side} for side in (before, after))
    for name, was in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif not was.items() <= new[name].items():
            yield f"{name} has another kind or default"
    for name, argument in new.items():
        if name not in old and "default" not in argument and "VAR" not in argument["kind"]:
            yield f"{name} is new and required"
    first, later = ([n for n in side if side[n]["kind"] in _POSITIONAL] for side in (old, new))
    if later[: len(first)] != first:
        yield "the positional arguments have moved"


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(about)}" for name, about in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
