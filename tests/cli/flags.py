"""What a line of flags comes to, up to the point of fitting."""

from ssm_jax.cli import arguments
from ssm_jax.cli.program import analysis_of
from ssm_jax.cli.wording import in_flags


def parse(words):
    return arguments.parse(words, in_flags)


def specs_of(words):
    return analysis_of(parse(words))._specs


def spec_of(words):
    (only,) = specs_of(words)
    return only
