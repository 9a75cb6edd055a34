"""Plots the diagnostics of data cloning, a method of maximum likelihood."""

from typing import TYPE_CHECKING, Literal

from ssm_jax.errors import ModelError
from ssm_jax.maximum_likelihood.result import MaximumLikelihood
from ssm_jax.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NORMALITY = {"mean_squared_error": "mean squared error", "r_squared": "1 \N{MINUS SIGN} r²"}
_MOST_PARAMETERS = 7


def cloning(
    result: MaximumLikelihood,
    diagnostic: Literal["variance", "normality"] = "variance",
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Data cloning's diagnostics against the number of clones `K` (Lele, Nadeem & Schmuland 2010).

    Args:
        result: From `ssm.mle(..., "cloning")`.
        diagnostic: `"variance"` draws the largest eigenvalue and each variance, as shares of their
            first values; those of estimable parameters fall as `1 / K`. Of many parameters, the
            seven that fall least are drawn. `"normality"` draws two distances of the posterior from
            a normal, which should approach 0.
        ax: By default, a new pyplot figure's.
    """
    if (table := getattr(result, "cloning", None)) is None:
        raise ModelError('These diagnostics come from ssm.mle(model, data, "cloning").')
    diagnostic = style.choose("diagnostic", diagnostic, ("variance", "normality"))
    ax, by = style.axes(ax), dict(list(table.set_index("clones").groupby("statistic")))
    if diagnostic == "variance":
        largest, variances = by["largest_eigenvalue"], by["variance"].groupby("parameter")["value"]
        ax.plot(largest["expected"], color="#c5cace", linewidth=6, label="as 1/K")
        ax.plot(largest["value"], color=style.INK, linewidth=2, label="largest eigenvalue")
        slowest = variances.last().nlargest(_MOST_PARAMETERS).index
        lines = {name: variances.get_group(name) for name in slowest}
        ax.set(yscale="log", ylabel="variance, relative to the first")
    else:
        lines = {label: by[name]["value"] for name, label in _NORMALITY.items()}
        ax.set_ylabel("distance from normal")
    for number, (label, values) in enumerate(lines.items()):
        options = {"marker": style.MARKERS[number], "markersize": 4.5, **style.line(number)}
        ax.plot(values, linewidth=1.1, label=style.literal(label, wrap=24), **options)
    if diagnostic == "normality":
        ax.set_ylim(bottom=0)
    clones = sorted(set(table["clones"]))
    ax.set(xscale="log", xlabel="clones, K")
    ax.set_xticks(clones, [f"{count:g}" for count in clones])
    ax.set_xticks([], minor=True)
    style.plain_numbers(ax.yaxis)
    style.legend(ax, loc="lower left" if diagnostic == "variance" else "best")
    return ax
