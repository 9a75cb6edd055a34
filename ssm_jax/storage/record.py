"""What a fit holds, as plain data: the part of `Fit` that is saved, exported and updated."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import PyTree

from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.sites import learned_prior
from ssm_jax.errors import ModelError
from ssm_jax.numerics import trees
from ssm_jax.storage import ragged
from ssm_jax.storage.draws import Sample, final_state


class _States:
    """A field that takes paths in either form, and gives them padded."""

    def __get__(self, record: Any, owner: type | None = None) -> PyTree:
        if record is None:
            raise AttributeError("The field has no default.")
        return ragged.padded(record.paths)

    def __set__(self, record: Any, paths: Any) -> None:
        vars(record)["states"] = paths


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Record:
    """A `Sample` with the model and table that it belongs to. `Fit` describes the fields."""

    # What a saved file says that it holds.
    kind: ClassVar[str] = "posterior"

    model: Model | None
    data: Data
    params: Params
    states: PyTree = _States()
    final_state: PyTree
    method: str
    stats: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    by_site: tuple[str, ...] = ()
    defaults_until: float | tuple[float, ...] | None = None
    notes: dict[str, Any] = dataclasses.field(default_factory=dict)
    # Whether the model's default priors are those of `migrations.with_wide_priors`.
    wide_defaults: bool = False

    @classmethod
    def of_sample(
        cls,
        problem: Problem,
        method: str,
        sample: Sample,
        doubts: Sequence[str],
        keeps_paths: bool = True,
    ) -> Self:
        """Wrap a method's output."""
        model = problem.model
        if learned_prior.SETTING in sample.settings and not model.learned_shares:
            model = model.with_learned_shares(sample.settings[learned_prior.SETTING])
        learned = {
            name: np.asarray(x).tolist() for name, x in (problem.model.learned_shares or {}).items()
        }
        return cls(
            model=model,
            data=problem.data,
            params={name: sample.params[name] for name in problem.model.space.names},
            states=ragged.as_held(sample.states, problem.data.lengths)
            if keeps_paths and sample.has_paths
            else None,
            # A view would hold on to the whole paths.
            final_state=jax.tree.map(np.copy, final_state(problem.model, sample.states)),
            method=method,
            stats=sample.stats,
            settings=sample.settings | ({learned_prior.SETTING: learned} if learned else {}),
            doubts=tuple(doubts),
            log_evidence=sample.log_evidence,
            log_evidence_se=sample.log_evidence_se,
            by_site=site_parameters(problem.model),
        )

    @property
    def paths(self) -> Any:
        """`states` as they are held, which may be `Ragged`."""
        return vars(self)["states"]

    def but(self, **fields: Any) -> Self:
        """`dataclasses.replace`, which would pad the paths."""
        return dataclasses.replace(self, **{"states": self.paths} | fields)

    @property
    def shape(self) -> tuple[int, int]:
        """`(chains, draws)`."""
        return jax.tree.leaves(self.final_state)[0].shape[:2]

    def of_sites(self, sites: np.ndarray) -> Self:
        """The draws of some sites, for the library's own use."""
        own = {name: self.params[name][:, :, sites] for name in self.by_site}
        return dataclasses.replace(
            self,
            model=self.model and self.model.of_sites(sites),
            data=self.data.of_sites(sites.tolist()),
            params=self.params | own,
            final_state=trees.take(self.final_state, np.s_[:, :, sites]),
            states=ragged.padded(self.paths, sites),
        )

    def problem(self) -> Problem:
        """The model bound to the data, for the library's own use."""
        if self.model is None:
            raise ModelError(
                "This fit was loaded without its model: ssm.load(path, model=...). If its separate "
                "sites have models of unlike structure, load one at a time with site=."
            )
        return prepare(self.model, self.data)


def site_parameters(model: Model) -> tuple[str, ...]:
    """The names of the parameters that differ by site."""
    return tuple(entry.name for entry in model.space.entries if entry.by_site)
