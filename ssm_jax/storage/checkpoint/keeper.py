"""Saving the stages of a running fit, and giving them back."""

import contextlib
import json
import operator
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from ssm_jax.core import retries
from ssm_jax.core.problem import Problem
from ssm_jax.errors import DataError, InPython, Message
from ssm_jax.numerics import trees
from ssm_jax.numerics.mesh import from_first_process, is_first_process
from ssm_jax.storage import table_record
from ssm_jax.storage.checkpoint import identity as identities
from ssm_jax.storage.checkpoint.encoding import decode, encode
from ssm_jax.storage.checkpoint.folder import Folder
from ssm_jax.storage.checkpoint.identity import Identity
from ssm_jax.storage.draws import Draws, Stage, by_chain

# The seconds between saves, unless a call says otherwise.
INTERVAL = 60.0
# The loop that holds the draws of an earlier release or try, while the fit starts afresh.
_EARLIER = "earlier"


class Checkpoint:
    """The latest saved stage of each of a fit's loops, which are numbered as they begin."""

    def __init__(
        self, folder: Folder, index: dict[str, Any], problem: Problem, every: float, writes: bool
    ) -> None:
        self.path, self._folder, self._index = folder.path, folder, index
        # The method whose draws come next, if it is not the one that the fit began with.
        self.method: str | None = None
        self._problem = problem
        self._templates = {
            "process": problem.model.process,
            "observations": problem.model.observations,
            "auxiliary": problem.model.auxiliary,
            "own": problem.model.own,
            "state": problem.traits.state,
        }
        self._every, self._writes, self._saved_at = every, writes, -np.inf
        # The stage that is on disk, with its loop's number and its entry in the index.
        self._last: tuple[int, Stage, dict[str, Any]] | None = None

    @property
    def holds_work(self) -> bool:
        return bool(self._index["loops"].keys() - {_EARLIER})

    def expect(self, state: Any) -> None:
        """Let stages hold pytrees shaped like this one, whatever its classes."""
        self._templates["kernel"] = state

    def restore(self, loop: int) -> Stage | None:
        """Where a loop had got to, if it had begun."""
        if (entry := self._index["loops"].get(str(loop))) is None:
            return None
        content = self._folder.get(entry["state"])
        try:
            state = decode(content, self._templates)
        except ValueError as error:
            raise _refusal(self.path, [str(error)]) from error
        shape = jax.tree.structure(self._templates["state"])
        blocks = [
            # Chains that draw no paths, as in data cloning, have no states.
            block._replace(states=jax.tree.unflatten(shape, block.states) if block.states else None)
            for block in _blocks(self._folder, entry)
        ]
        stage = Stage(state, tuple(blocks), entry["finished"])
        self._last, self._saved_at = (loop, stage, entry), time.monotonic()
        return stage

    def is_due(self) -> bool:
        """Whether the interval has passed."""
        return time.monotonic() - self._saved_at >= self._every

    def save(self, loop: int, stage: Stage, is_aside: bool = False) -> None:
        """Write the state, and the draws that are not on disk yet. `read` skips those set aside."""
        if not self._writes:
            return
        pieces, blocks = [], stage.blocks
        if self._last is not None and self._last[0] == loop:
            _, before, entry = self._last
            if before is stage:
                return
            count = len(before.blocks)
            if count <= len(blocks) and all(map(operator.is_, before.blocks, blocks)):
                pieces, blocks = entry["draws"], blocks[count:]
        if blocks:
            new = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
            content = encode(new._asdict() | {"states": jax.tree.leaves(new.states)}, {})
            pieces = [*pieces, self._folder.put("draws", content)]
        state = self._folder.put("state", encode(stage.state, self._templates))
        entry = {"state": state, "draws": pieces, "finished": stage.finished}
        entry |= {"aside": True} if is_aside else {}
        index = self._index | {"loops": self._index["loops"] | {str(loop): entry}}
        if blocks and self.method and not is_aside:
            index["table"] = self._folder.put(
                "table", encode(_about(self._problem, self.method), {})
            )
            self.method = None
        # Should this be interrupted, the old entry's pieces may be gone.
        self._last = None
        _commit(self._folder, index)
        self._index, self._last, self._saved_at = index, (loop, stage, entry), time.monotonic()


def require_path(checkpoint: object) -> None:
    """Refuse a `checkpoint=` that is neither `None` nor a path."""
    if not isinstance(checkpoint, str | os.PathLike | None) or checkpoint == "":
        raise TypeError(f"checkpoint must be the path of a folder, not {checkpoint!r}.")


@contextlib.contextmanager
def opened(
    path: str | os.PathLike,
    every: float,
    problem: Problem,
    method: str,
    identity: Identity,
    mesh: Mesh | None,
) -> Iterator[Checkpoint]:
    """Begin a checkpoint, or take up one of the same fit. Either way it is written to at once."""
    folder = Folder(Path(path).absolute())
    writes = mesh is None or not mesh.is_multi_process or is_first_process()
    with contextlib.ExitStack() as stack:
        index = None
        if writes:
            folder.require_fit_for_use()
            stack.enter_context(folder.locked())
            index = _resumable(folder, identity, problem)
            if not index["loops"]:
                index["table"] = folder.put("table", encode(_about(problem, method), {}))
            _commit(folder, index)
        # These two calls also wait for every process, so the others read while nothing is written.
        expected = from_first_process(_outline(index), mesh)
        index = index or _resumable(folder, identity, problem)
        if _outline(index) != expected:
            raise DataError(
                f"Process {jax.process_index()} does not see what the first process sees in "
                f"{folder.path}. Put the checkpoint on a file system that every host shares."
            )
        from_first_process(expected, mesh)
        checkpoint = Checkpoint(folder, index, problem, every, writes)
        # Those draws may be credited to a method that this one handed over to.
        checkpoint.method = method if _EARLIER in index["loops"] else None
        yield checkpoint


def read(path: Path) -> tuple[dict[str, Any], Draws, Identity]:
    """A checkpoint's table and names, its latest draws by chain, and what it is a fit of."""
    folder = Folder(path)
    if (index := folder.index()) is None:
        raise DataError(f"{path} is a folder, but no checkpoint. Name the file of a saved fit.")
    if not (entries := _with_draws(index)):
        raise DataError(
            f"The checkpoint {path} holds no posterior draws yet. Call ssm.fit as before to go on."
        )
    about = decode(folder.get(index["table"]), {})
    return about, by_chain(_blocks(folder, entries[-1])), index["fit"]


def _resumable(folder: Folder, identity: Identity, problem: Problem) -> dict[str, Any]:
    index = folder.index()
    # One that holds no work, as after a fit that could not start, is simply replaced.
    if index is None or not index["loops"]:
        return {"fit": identity, "loops": {}}
    before = index["fit"]
    if identities.is_of_another_release(before, identity):
        changes = identities.differences_of_call(before, identity)
        changes += _differences_from_stored(decode(folder.get(index["table"]), {}), problem)
    elif before["call"].get("try") != identity["call"].get("try"):
        if not retries.is_second_try():
            raise retries.NumericalFailure
        changes = identities.differences(identities.what_was_asked(before), identity)
    elif not (changes := identities.differences(before, identity)):
        return index
    if changes:
        raise _refusal(folder.path, changes)
    # The fit starts afresh. `read` gives the old draws until there are new ones.
    latest = [(_EARLIER, entry) for entry in _with_draws(index)[-1:]]
    return index | {"fit": identity, "loops": dict(latest)}


def _differences_from_stored(about: dict[str, Any], problem: Problem) -> list[str]:
    """Without digests, which another release computes in its own way, and on its own rows."""

    def is_same(name: str) -> bool:
        old, new = about["groups"]["columns"].get(name, np.empty(0)), np.asarray(problem.data[name])
        return np.array_equal(old[~np.isnan(old)], new[~np.isnan(new)])

    columns = [name for name in problem.rows.columns if name != problem.data.time]
    found = [f"the table differs in its column {name!r}" for name in columns if not is_same(name)]
    if set(about["params"]) != set(problem.model.space.names):
        found.append("the model differs in its parameters")
    return found


def _with_draws(index: dict[str, Any]) -> list[dict[str, Any]]:
    """The loops that hold draws of the whole fit, the latest last."""
    return [each for each in index["loops"].values() if each["draws"] and "aside" not in each]


def _outline(index: dict[str, Any] | None) -> np.uint32:
    return np.uint32(zlib.crc32(json.dumps(index and index["loops"]).encode()))


def _blocks(folder: Folder, entry: dict[str, Any]) -> list[Draws]:
    """A loop's draws, with the states as a list of leaves."""
    return [Draws(**decode(folder.get(name), {})) for name in entry["draws"]]


def _about(problem: Problem, method: str) -> dict[str, Any]:
    """All that `ssm.load` needs besides the draws."""
    header, groups = table_record.of(problem.data)
    header["wide_defaults"] = False
    return {
        "header": json.dumps(header | {"own_defaults": problem.model.own is not None}),
        "groups": groups,
        "method": method,
        "params": list(problem.model.space.names),
        "by_site": [entry.name for entry in problem.model.space.entries if entry.by_site],
        "states": list(trees.named_leaves(problem.traits.state, "state")),
        "bare_state": isinstance(problem.traits.state, jax.ShapeDtypeStruct),
    }


def _commit(folder: Folder, index: dict[str, Any]) -> None:
    named = (name for each in index["loops"].values() for name in (each["state"], *each["draws"]))
    folder.commit(index, {index["table"], *named})


def _refusal(path: Path, changes: list[str]) -> DataError:
    start_again = InPython(
        "name another folder to start again. ssm.load opens any draws that it holds.",
        otherwise="delete it to start again.",
    )
    refused = f"The checkpoint {path} cannot resume this fit: {'; '.join(changes)}."
    return DataError(Message(refused, " Undo that, or ", start_again), option="checkpoint")
