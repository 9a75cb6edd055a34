"""`ssm.param` declares a parameter, and `ParameterSpace` maps all of them to one real vector."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree
from numpyro.distributions.transforms import biject_to

from ssm_jax.core import laws
from ssm_jax.core.sites.learned_prior import LearnedPrior, level
from ssm_jax.dist import noise as forms
from ssm_jax.dist.diffuse import diffuse_base
from ssm_jax.errors import ModelError, suggest
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced

Params = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Identity:
    """Its `id` shows which `Param`s are copies of one. All compare equal, so none recompiles."""


class Param(eqx.Module):
    """A field that is estimated. Made by `param`."""

    prior: nd.Distribution | Callable[..., nd.Distribution]
    given: dict[str, "Param"]
    init: Any
    name: str | None = eqx.field(static=True)
    by_site: bool = eqx.field(static=True)
    centred: bool = eqx.field(static=True)
    identity: Identity = eqx.field(static=True, repr=False)


class _PooledPrior(eqx.Module):
    """The prior of one site's value: normal about the typical value, on the unconstrained scale."""

    support: nd.constraints.Constraint

    def __call__(self, typical: Array, spread: Array) -> nd.Distribution:
        link = biject_to(self.support)
        return nd.TransformedDistribution(nd.Normal(link.inv(typical), spread), link)


def as_arrays(tree: PyTree) -> PyTree:
    """Turn the Python numbers in a tree into arrays, so that a new value never recompiles."""
    return jax.tree.map(lambda x: np.asarray(x, float) if type(x) in (int, float) else x, tree)


def param(
    prior: nd.Distribution | Callable[..., nd.Distribution],
    *,
    name: str | None = None,
    init: ArrayLike | None = None,
    given: Mapping[str, Any] | None = None,
    sites: Literal["shared", "separate", "pooled"] = "shared",
    spread: nd.Distribution | None = None,
    centred: bool = False,
    like: PyTree = None,
) -> Any:
    """Mark a field as estimated.

    The transform to an unconstrained scale follows from the prior's support, and the shape from
    the prior's shape. Put the same `param` in several fields to tie them.

    Args:
        prior: A continuous distribution. With `given`, a function of those values that returns one.
        name: By default the field's name, prefixed by its owner if two would clash.
        init: Where the search for a start is centred. By default, a typical value of the prior.
        given: For a hierarchical prior, the parameters that it takes, by keyword:
            `param(dist.Normal, given={"loc": mu, "scale": tau})`.
        sites: With many sites, one value for all (`"shared"`), one each (`"separate"`), or
            `"pooled"`: `link(value) ~ Normal(link(NAME_typical), NAME_spread)`, where `prior` is
            the prior of `NAME_typical` and `link` maps its support to the real line.
        spread: The prior of `NAME_spread`; `HalfNormal(1)` by default.
        centred: Sample a hierarchical parameter itself instead of its standardised noise. That
            mixes better when each value is well determined by its own data.
        like: A module, such as an `eqx.nn.MLP`. It is returned with each array of floats
            estimated, under `prior` for each element, and starting from its present value.
    """
    if diffuse_base(prior) is not None:
        raise ModelError(
            "dist.Diffuse is only for an initial state. Give the parameter a proper prior, or make "
            "it a part of the state that never changes."
        )
    if like is not None:
        return jax.tree.map(
            lambda leaf: (
                param(prior.expand(leaf.shape), init=leaf, sites=sites, spread=spread)  # type: ignore[union-attr]
                if eqx.is_inexact_array(leaf)
                else leaf
            ),
            like,
        )
    if sites not in ("shared", "separate", "pooled"):
        raise ModelError(f"sites={sites!r} is unknown. {suggest(sites, ['separate', 'pooled'])}")
    if spread is not None and sites != "pooled":
        raise ModelError('spread= applies only with sites="pooled".')
    if given:
        if isinstance(prior, nd.Distribution) or not all(map(is_param, given.values())):
            raise ModelError("given= takes ssm.param objects, and a function of them as the prior.")
    elif not isinstance(prior, nd.Distribution):
        raise ModelError(f"ssm.param takes a prior such as dist.Normal(0, 1), not {prior!r}.")
    elif prior.is_discrete:
        raise ModelError(
            f"A parameter needs a continuous prior, not {type(prior).__name__}. "
            "Make a discrete unknown part of the state."
        )
    else:
        _require_valid(prior, init)
    if sites == "pooled":
        if not isinstance(prior, nd.Distribution) or prior.support is None:
            raise ModelError('A prior with given= is already hierarchical: use sites="separate".')
        spread = nd.HalfNormal(1.0) if spread is None else spread
        given = {"typical": param(prior, init=init), "spread": param(spread)}
        prior, init = _PooledPrior(prior.support), None
    init = None if init is None else np.asarray(init, float)
    by_site = sites != "shared"
    return Param(as_arrays(prior), dict(given or {}), init, name, by_site, centred, Identity())


def bounds(prior: nd.Distribution) -> tuple[Any, Any]:
    """The ends of a prior's support, for each element. They are infinite if it has none."""
    support = prior.support
    while isinstance(support, nd.constraints.independent):
        support = support.base_constraint
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _require_valid(prior: nd.Distribution, init: ArrayLike | None) -> None:
    family = type(forms.unwrap(prior)).__name__
    if is_traced((ends := bounds(prior), init)):
        return
    low, high = map(np.asarray, ends)
    if not np.all(low < high):
        raise ModelError(
            f"The prior {family} runs from {low} to {high}; the lower end comes first."
        )
    if init is None:
        return
    if np.shape(init) not in ((), (1,), prior.shape()):
        raise ModelError(f"init has shape {np.shape(init)}, but the prior has {prior.shape()}.")
    if not np.all((low < np.asarray(init)) & (np.asarray(init) < high)):
        raise ModelError(f"init={init} is not inside the prior {family}, from {low} to {high}.")


def is_param(leaf: object) -> bool:
    """Whether `leaf` marks an estimated field."""
    return isinstance(leaf, Param)


class Entry(eqx.Module):
    """One named parameter. `given` maps its prior's keywords to the names of earlier entries.

    `own` holds the numbers of `(prior, init)` that differ by site, stacked, if any defaults do.
    `learned_shares` holds the shares by which a learned prior reshapes this one.
    """

    prior: nd.Distribution | Callable[..., nd.Distribution]
    init: Any
    name: str = eqx.field(static=True)
    given: tuple[tuple[str, str], ...] = eqx.field(static=True)
    by_site: bool = eqx.field(static=True)
    centred: bool = eqx.field(static=True)
    own: Any = None
    learned_shares: Any = None

    def at_site(self, own: Any) -> "Entry":
        """With one site's slice of `own` put in."""
        if own is None:
            return self
        prior, init = eqx.combine(own, (self.prior, self.init))
        return dataclasses.replace(self, prior=prior, init=init, own=None)

    def law(self, known: Params) -> nd.Distribution:
        """The prior, given the values of earlier entries."""
        law = self.prior
        if not isinstance(law, nd.Distribution):
            law = law(**{keyword: known[name] for keyword, name in self.given})
        return law if self.learned_shares is None else LearnedPrior(law, self.learned_shares)


class ParameterSpace(eqx.Module):
    """A model's parameters, by name or as one unconstrained vector (a "position").

    A parameter that differs by site has a leading site axis.
    """

    entries: tuple[Entry, ...]
    num_sites: int | None = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the estimated parameters, in the order of a position."""
        return tuple(entry.name for entry in self.entries)

    @property
    def site_axes(self) -> dict[str, int | None]:
        """The `in_axes` with which to `vmap` the parameters over sites."""
        return {entry.name: 0 if entry.by_site else None for entry in self.entries}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter's value."""
        return {name: shapes[0] for name, shapes in self._shapes().items()}

    @property
    def free_shapes(self) -> dict[str, tuple[int, ...]]:
        """The unconstrained shape of each parameter, in the order of a position."""
        return {name: shapes[1] for name, shapes in self._shapes().items()}

    @property
    def size(self) -> int:
        """The length of a position."""
        return sum(math.prod(shape) for shape in self.free_shapes.values())

    def _shapes(self) -> dict[str, tuple[tuple[int, ...], tuple[int, ...]]]:
        found: dict[str, tuple[tuple[int, ...], tuple[int, ...]]] = {}

        def measure(entry: Entry, law: nd.Distribution) -> None:
            lead = (self.num_sites or 1,) if entry.by_site else ()
            free = biject_to(law.support).inverse_shape(law.shape())
            found[entry.name] = (*lead, *law.shape()), (*lead, *free)

        def trace() -> None:
            values: Params = {}
            for entry in self.entries:
                one_site = {e.name: values[e.name][0] for e in self._by_site(values)}
                measure(entry, entry.law(values | one_site))
                values[entry.name] = jnp.ones(found[entry.name][0])

        if any(entry.given for entry in self.entries):
            jax.eval_shape(trace)
        else:
            for entry in self.entries:
                measure(entry, entry.law({}))
        return found

    def _by_site(self, values: Params) -> list[Entry]:
        return [entry for entry in self.entries if entry.by_site and entry.name in values]

    def _walk(
        self, visit: Callable[[Entry, nd.Distribution, Any], tuple[Array, Any]], inputs: Params
    ) -> tuple[Params, Params]:
        """Call `visit(entry, prior, input) -> (value, extra)` in order, once for each site."""
        values: Params = {}
        extras: Params = {}
        for entry in self.entries:

            def one(known: Params, given: Any, own: Any, entry: Entry = entry) -> tuple[Array, Any]:
                entry = entry.at_site(own)
                return visit(entry, entry.law(known), given)

            if entry.by_site:
                axes = {name: self.site_axes[name] for name in values}
                one = jax.vmap(one, (axes, 0, 0), axis_size=self.num_sites or 1)
            values[entry.name], extras[entry.name] = one(values, inputs.get(entry.name), entry.own)
        return values, extras

    def _join(self, pieces: Params) -> Float[Array, " size"]:
        return trees.flatten([pieces[name] for name in self.names])

    def split(self, position: Float[Array, " size"]) -> Params:
        """Cut a position into each parameter's unconstrained value."""
        dtype = jnp.result_type(float)
        like = [jax.ShapeDtypeStruct(shape, dtype) for shape in self.free_shapes.values()]
        return dict(zip(self.names, trees.unflatten(position, like), strict=True))

    def constrain(self, position: Float[Array, " size"]) -> tuple[Params, Float[Array, ""]]:
        """The parameters at a position, and the prior's log-density of that position.

        The log-density includes the Jacobian. It is -inf where it would be NaN or +inf, as happens
        when a value underflows to a pole of its prior.
        """

        def visit(entry: Entry, law: nd.Distribution, free: Array) -> tuple[Array, Array]:
            if _is_standardised(entry, law):
                value = forms.from_noise(_base_prior(law), free.ravel())
                log_density = jnp.sum(nd.Normal().log_prob(free))
                if isinstance(law, LearnedPrior):
                    log_density += jnp.sum(law.log_ratio(value))
                return value, log_density
            link = biject_to(law.support)
            value = link(free)
            jacobian = jnp.sum(link.log_abs_det_jacobian(free, value))
            return value, jnp.sum(law.log_prob(value)) + jacobian

        values, terms = self._walk(visit, self.split(position))
        total = jnp.sum(trees.flatten(terms))
        return values, jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def unconstrain(self, params: Params) -> Float[Array, " size"]:
        """The position of parameter values."""

        def visit(entry: Entry, law: nd.Distribution, value: Array) -> tuple[Array, Array]:
            return value, _to_free(entry, law, value)

        return self._join(self._walk(visit, jax.tree.map(jnp.asarray, params))[1])

    def log_prior(self, params: Params) -> Float[Array, ""]:
        """The prior's log-density of parameter values, with no Jacobian."""
        _, terms = self._walk(lambda _, law, value: (value, laws.log_prob(law, value)), params)
        return jnp.sum(trees.flatten(terms))

    def levels(self, params: Params) -> Params:
        """Where each value lies in its prior before learning, from 0 to 1, if that is known."""
        found = self._walk(lambda _, law, x: (x, level(_base_prior(law), x)), params)[1]
        return {name: level for name, level in found.items() if level is not None}

    def sample(self, key: PRNGKeyArray, fixed: Params | None = None) -> Params:
        """One draw from the prior, with any `fixed` values standing in for their own draws."""
        keys = {entry.name: random.keys_at(key, i) for i, entry in enumerate(self.entries)}
        for entry in self._by_site(keys):
            keys[entry.name] = random.keys_at(keys[entry.name], jnp.arange(self.num_sites or 1))

        def visit(_: Entry, law: nd.Distribution, own: tuple) -> tuple[Array, None]:
            return laws.sample(law, own[0]) if own[1] is None else jnp.asarray(own[1]), None

        return self._walk(visit, {n: (key, (fixed or {}).get(n)) for n, key in keys.items()})[0]

    def typical(self) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        """A central position, and a spread for each coordinate that suits a first search."""

        def visit(entry: Entry, law: nd.Distribution, _: None) -> tuple[Array, tuple[Array, Array]]:
            law = _base_prior(law)
            link = biject_to(law.support)
            fallback = link(jnp.zeros(link.inverse_shape(law.shape())))
            value = _moment(lambda: forms.noise_free(law), fallback)
            if entry.init is not None:
                value = jnp.broadcast_to(entry.init, law.shape())
            free = _to_free(entry, law, value)
            spread = jnp.ones_like(free)
            if not _is_standardised(entry, law) and free.shape == value.shape:
                scale = jnp.broadcast_to(getattr(forms.unwrap(law), "scale", 1.0), value.shape)
                sd = _moment(lambda: jnp.sqrt(law.variance), scale)
                slope = jnp.abs(jax.jvp(link, (free,), (jnp.ones_like(free),))[1])
                is_real = isinstance(link, nd.transforms.IdentityTransform)
                spread = sd if is_real else jnp.clip(jnp.nan_to_num(sd / slope, nan=1.0), 1e-9, 1.5)
            return value, (free, spread)

        extras = self._walk(visit, {})[1]
        centre, spread = ({name: pair[i] for name, pair in extras.items()} for i in (0, 1))
        return self._join(centre), self._join(spread)


def _base_prior(law: nd.Distribution) -> nd.Distribution:
    return law.base if isinstance(law, LearnedPrior) else law


def _is_standardised(entry: Entry, law: nd.Distribution) -> bool:
    """Whether the parameter is non-centred: its position is the noise of a hierarchical normal."""
    law = _base_prior(law)
    base = law.base_dist if isinstance(law, nd.TransformedDistribution) else law
    is_normal = isinstance(forms.unwrap(base), nd.Normal) and base.shape() == law.shape()
    is_plain = not any(forms.is_rewritten(forms.unwrap(each), "log_prob") for each in (law, base))
    return bool(entry.given) and not entry.centred and is_normal and is_plain


def _to_free(entry: Entry, law: nd.Distribution, value: Array) -> Array:
    if not _is_standardised(entry, law):
        return jnp.asarray(biject_to(law.support).inv(value))
    law = _base_prior(law)
    if isinstance(law, nd.TransformedDistribution):
        value = jnp.asarray(nd.transforms.ComposeTransform(law.transforms).inv(value))
        law = law.base_dist
    return (value - law.mean) / jnp.sqrt(law.variance)


def _moment(compute: Callable[[], Array], fallback: Array) -> Array:
    """`compute()`, or `fallback` where the distribution has no such moment."""
    try:
        value = jnp.broadcast_to(compute(), fallback.shape)
    except NotImplementedError:
        return fallback
    return jnp.where(jnp.isfinite(value), value, fallback)
