"""Priors written as text, such as `Normal(0, 1)`, which is how a saved fit holds them."""

import ast
import math

from numpyro.distributions import Distribution

from ssm_jax import dist
from ssm_jax.errors import Message, ModelError, Option, suggest


def parse_prior(name: str, text: str) -> Distribution | float:
    """A number, or a distribution written as in Python with numbers for arguments. Runs no code."""

    def refusal(reason: str) -> ModelError:
        return ModelError(Message(Option("prior", {name: text}), f": {reason}"))

    try:
        node = ast.parse(text, mode="eval").body
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            if not math.isfinite(number := float(ast.literal_eval(node))):
                raise OverflowError
            return number
        arguments = [float(ast.literal_eval(each)) for each in node.args]
        keywords = {str(each.arg): float(ast.literal_eval(each.value)) for each in node.keywords}
    # Python's parser answers deep nesting with the last two.
    except (SyntaxError, ValueError, TypeError, OverflowError, MemoryError, RecursionError):
        raise refusal('write a number, or a prior such as "Normal(0, 1)".') from None
    families = {family.lower(): family for family in dist.__all__ if family[0].isupper()}
    if (family := families.get(node.func.id.lower())) is None:
        advice = suggest(node.func.id, families.values())
        raise refusal(f"there is no distribution {node.func.id!r}. {advice}")
    try:
        return getattr(dist, family)(*arguments, **keywords)
    except (TypeError, ValueError, AssertionError, AttributeError) as error:
        raise refusal(str(error)) from None
