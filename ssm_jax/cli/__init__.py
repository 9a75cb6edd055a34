"""The `ssm-jax` command."""

import gc
import sys

from ssm_jax.cli.arguments import parse
from ssm_jax.cli.wording import in_flags

__all__ = ["main"]


def main(words: list[str] | None = None) -> int:
    """The entry point. Returns 0, 1 after an error, or 130 after Ctrl-C; bad flags exit with 2."""
    is_own_process, words = words is None, sys.argv[1:] if words is None else words
    flags = parse(words, in_flags)
    if is_own_process:
        # Importing and tracing make many objects and little garbage.
        gc.set_threshold(100_000)
    try:
        # Only now, so that help and mistakes do not wait for JAX.
        from ssm_jax.cli.program import carry_out
    except KeyboardInterrupt:
        print("Stopped by Ctrl-C.", file=sys.stderr)
        return 130
    status = carry_out(flags, words)
    if is_own_process:
        gc.freeze()  # Or Python would go through them all again as it exits.
    return status
