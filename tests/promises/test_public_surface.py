"""Whatever release 1bdaa19 let a user type is still accepted."""

import argparse
import json
from pathlib import Path

import pytest

from tests.promises.public_surface import arguments_of, broken_promises, flags_of, surface

RELEASE = json.loads(Path(__file__).with_name("release_1bdaa19.json").read_text("utf-8"))


def test_the_surface_of_the_release_is_kept():
    assert not list(broken_promises(RELEASE, surface()))


@pytest.mark.parametrize(
    "name", ["ssm.fit", "ssm.dist.Normal", "ssm.Fit.save", "ssm.Fit.doubts", "ssm-jax demo --seed"]
)
def test_a_removal_is_caught(name):
    without = {other: about for other, about in RELEASE.items() if other != name}
    assert list(broken_promises(RELEASE, without)) == [f"{name} is gone"]


@pytest.mark.parametrize(
    ("later", "complaint"),
    [
        (lambda a, b=1, new=0, *, newer=0, key: None, None),
        (lambda a=0, b=1, *, key=0: None, None),
        (lambda b=1, a=0, *, key: None, "the positional arguments have moved"),
        (lambda a, new=0, b=1, *, key: None, "the positional arguments have moved"),
        (lambda a, b=1: None, "key is gone"),
        (lambda a, b=2, *, key: None, "b has another kind or default"),
        (lambda a, b, *, key: None, "b has another kind or default"),
        (lambda a, /, b=1, *, key: None, "a has another kind or default"),
        (lambda a, b=1, *, key, new: None, "new is new and required"),
    ],
)
def test_arguments_may_only_be_added(later, complaint):
    promised = {"f": arguments_of(lambda a, b=1, *, key: None)}
    found = list(broken_promises(promised, {"f": arguments_of(later)}))
    assert found == ([f"f: {complaint}"] if complaint else [])


def test_choices_may_only_be_added():
    def with_choices(choices):
        (parser := argparse.ArgumentParser()).add_argument("--error", choices=choices)
        return flags_of(parser, "run")

    promised = with_choices(["a", "b"])
    assert not list(broken_promises(promised, with_choices(["c", "b", "a"])))
    assert list(broken_promises(promised, with_choices(["a"]))) == [
        "run --error: the choice b is gone"
    ]
    assert list(broken_promises(with_choices(None), promised))
