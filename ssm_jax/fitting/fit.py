"""`ssm.fit`: choose a method, run it, and say what is in doubt."""

import contextlib
import dataclasses
import numbers
import os
from typing import Literal

import numpy as np

from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.retries import retrying
from ssm_jax.core.sites.unlinking import unlinked
from ssm_jax.errors import DataError, InPython, Message, require_count, warn
from ssm_jax.filters import numerical_failures
from ssm_jax.fitting import batch_width, choice, linked_sites, own_code
from ssm_jax.fitting.independent import series_table
from ssm_jax.fitting.independent.batched_importance import EachSeries
from ssm_jax.fitting.independent.shared_importance import SharedImportance
from ssm_jax.fitting.methods import convergence
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.method import Method
from ssm_jax.fitting.result import Fit
from ssm_jax.models.defaults import is_noise_free
from ssm_jax.numerics import hardware, random
from ssm_jax.numerics.compile import require_untransformed
from ssm_jax.numerics.mesh import Devices, as_mesh, is_first_process
from ssm_jax.progress import Progress
from ssm_jax.storage.checkpoint import identity, keeper

_UNDER_A_TRANSFORM = (
    "Call ssm.posterior there, which is its default engine as a pure function. To fit many series "
    'in one call, give the model sites="separate".'
)


@retrying
def fit(
    model: Model,
    data: Data,
    method: str | Method = "auto",
    *,
    draws: int | None = None,
    chains: int | None = None,
    keep: Literal["paths", "final"] = "paths",
    devices: Devices = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: float = keeper.INTERVAL,
    progress: bool = True,
    key: random.KeyLike,
) -> Fit:
    """Draw from the posterior of the parameters and the states, `p(theta, x[1:T] | y[1:T])`.

    A doubtful fit raises a `ReliabilityWarning` that says what to do, and keeps it in `doubts`.
    Ctrl-C returns the draws made so far, if there are any, with `settings["interrupted"]` set.
    Sites that share no parameter are fitted as independent series, by default with 4 chains of
    500 draws each, and those in doubt are run again: see `Fit.by_series`.

    Args:
        model: The model. Fields that hold an `ssm.param` are estimated.
        data: The table.
        method: `"auto"`, the name of a method, or an object such as `ssm.HMC(warmup=1000)`.
            For a kernel of your own, give an instance of a subclass of `ssm.MCMC`.
            `"auto"` tries `"importance"` where the step is smooth or the state is finite.
            Otherwise, or if that falls short, it uses gradients where the model has them, and
            particles where it does not.
            `"importance"`, `"smc"` and `"smc2"` also estimate the evidence.
        draws: Draws for each chain, after any warm-up; 1,000 by default. Markov chains double that
            default up to three times, until R-hat and the effective sample size are well within
            bounds. For SMC, the particles of each run; the default is moved more instead.
        chains: 8 by default. They run as one batch, so more cost less than in proportion.
        keep: `"final"` keeps of each path only its last state, which is all that forecasts,
            partitions and scenarios need. `states` is then `None`.
        devices: The devices that share the chains, or SMC's particles: `"all"`, a number, a
            sequence of them or a mesh. `chains` must be a multiple of their number, except for
            SMC; the default is rounded up to one. By default a GPU, unless the work is too narrow.
        checkpoint: A folder in which to keep the work. After a crash or Ctrl-C the same call goes
            on from there, and gives the same draws as an unbroken run. Any other call is refused.
        checkpoint_every: The seconds between saves.
        progress: Show a bar, and say which method `"auto"` chose.
        key: A JAX key or an integer seed.
    """
    for name, size in (("draws", draws), ("chains", chains)):
        if size is not None:
            require_count(name, size)
    if keep not in ("paths", "final"):
        raise ValueError(f'keep is "paths" or "final", not {keep!r}.')
    keeper.require_path(checkpoint)
    if not (isinstance(checkpoint_every, numbers.Real) and checkpoint_every >= 0):
        raise ValueError(f"checkpoint_every must be 0 or more seconds, not {checkpoint_every!r}.")
    require_untransformed("ssm.fit", _UNDER_A_TRANSFORM, model, data, key)
    data, blank = series_table.without_blanks(model, data)
    key, mesh, problem = random.as_key(key), as_mesh(devices), prepare(model, data)
    require_observations(problem)
    as_written, problem = problem, unlinked(problem)
    with Progress(progress and is_first_process()) as bar, contextlib.ExitStack() as stack:
        is_auto = isinstance(method, str) and method == "auto"
        if is_auto:
            chosen, why = linked_sites.suited(as_written, problem, *choice.by_default(problem))
            bar.say(f'Fitting by "{chosen.name}": {why}.')
        else:
            chosen = choice.by_name(problem, method)
        if isinstance(chosen, EachSeries | SharedImportance):
            chosen = dataclasses.replace(chosen, keeps_paths=keep == "paths")
        (problem, own), kept = own_code.traced(problem, chosen), None
        if checkpoint is not None:
            call = identity.of_fit(problem, chosen, own.digest, draws, chains, key, mesh)
            kept = stack.enter_context(
                keeper.opened(checkpoint, checkpoint_every, problem, chosen.name, call, mesh)
            )
            kept.expect(own.state)
            if kept.holds_work:
                bar.say(f"Resuming from the checkpoint {checkpoint}.")
        width = batch_width.of_method(problem, chosen, chains)
        stack.enter_context(hardware.placed(width, devices, mesh, bar.say))
        context = FitContext(bar, mesh, kept, gives_up=is_auto, devices=devices)
        sample = context.interruptibly(lambda: chosen.run(problem, draws, chains, key, context))
    as_sampled = problem, sample
    problem, sample = series_table.without_failures(
        as_written, linked_sites.by_site(as_written, sample), blank
    )
    doubts = list(convergence.doubts_of(problem.model, sample))
    if doubts and not problem.data.sites:
        doubts[:0] = _columns_without_error(problem)
    probed, drawn = as_sampled if as_written.traits.links else (problem, sample)
    if not sample.settings.get("interrupted") and (
        cut := numerical_failures.around(probed, drawn.params)
    ):
        doubts.append(cut)
    for doubt in doubts:
        warn(doubt)
    return Fit.of_sample(problem, sample.method or chosen.name, sample, doubts, keep == "paths")


def _columns_without_error(problem: Problem) -> list[str]:
    """The likely cause of a fit's doubts, where more draws would not help."""
    model, data = problem.model, problem.data
    return [
        Message(
            f"The values of {stream!r} never change, or follow a line or a cycle exactly. An "
            "error's sd then falls to 0 without limit, so fix it, or give its prior a lower bound.",
            kind="no error",
        )
        for stream, own in problem.traits.streams.items()
        if own.values != "count" and is_noise_free(model.observed(stream, data), data)
    ]


def require_observations(problem: Problem) -> None:
    """Refuse to fit a table that observes nothing."""
    columns = [c for stream in problem.model.streams for c in problem.model.columns_of(stream)]
    if all(np.isnan(problem.data[column]).all() for column in columns):
        named = " and ".join(map(repr, columns)) or "y"
        raise DataError(
            Message(
                f"There is nothing to fit: every value of {named} is missing.",
                InPython(" To draw from the prior, use ssm.simulate."),
            ),
            column=columns[0] if len(columns) == 1 else None,
        )
