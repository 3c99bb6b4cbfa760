"""Run the chains piece by piece, on threads or on a user's executor."""

import pickle
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr

from ...files.container import Groups
from ...support import checks
from ...support.interruption import holding_ctrl_c, poll
from ...support.machine import one_blas_thread, progress_bar, threads_for
from ...support.tasks import stoppable_pool
from .markov import Piece, Position, Sampler

# Seconds of work in one piece, which is the most that a stop or a lost worker can cost.
_LOCAL_PIECE, _REMOTE_PIECE = 0.25, 1.0


class Record(dict[int, list[Piece]]):
    """The pieces that each chain has made."""

    def position(self, chain: int) -> Position:
        """Return where a chain stands."""
        return self[chain][-1].position if chain in self else Position(chain)

    def add(self, piece: Piece) -> None:
        """Append a piece to its chain, in one assignment so that Ctrl-C cannot split it."""
        chain = piece.position.chain
        earlier = self.get(chain, [])
        self[chain] = [*([_joined(earlier)] if len(earlier) > 256 else earlier), piece]

    def columns(self, chain: int) -> dict[str, np.ndarray]:
        """Return the kept samples of a chain."""
        return _joined(self[chain]).columns if chain in self else {}

    def stacked(self, draws: list[int]) -> dict[str, np.ndarray]:
        """Return each column as ``[chain, draw, ...]``, with NaN where a chain is shorter."""
        made = [(self.columns(chain), count) for chain, count in enumerate(draws)]
        chains = [{name: v[:n] for name, v in columns.items()} for columns, n in made if columns]
        stacked = {}
        for name, first in (chains[0] if chains else {}).items():
            longest = max(len(columns["cost"]) for columns in chains)
            stacked[name] = np.full(
                (len(chains), longest, *first.shape[1:]), np.nan, np.result_type(first, float)
            )
            for row, columns in zip(stacked[name], chains, strict=True):
                row[: len(columns["cost"])] = columns.get(name, np.nan)
        return stacked

    def encode(self) -> Groups:
        """Write out every chain."""
        groups = {}
        for chain in self:
            (_, step, vectors), columns = _joined(self[chain])
            variables: dict[str, Any] = {
                name: (("draw", *(f"{name}_{k}" for k in range(1, v.ndim))), v)
                for name, v in columns.items()
            }
            variables["vectors"] = (("site", "state"), vectors)
            groups[f"chain{chain}"] = xr.Dataset(variables, attrs={"chain": chain, "step": step})
        return groups

    @classmethod
    def decode(cls, groups: Groups) -> "Record":
        """Undo `encode`."""
        record = cls()
        for group in groups.values():
            columns = {str(name): array.values for name, array in group.items()}
            position = Position(
                int(group.attrs["chain"]), int(group.attrs["step"]), columns.pop("vectors")
            )
            record.add(Piece(position, columns))
        return record


def _joined(pieces: list[Piece]) -> Piece:
    filled = [piece.columns for piece in pieces if piece.columns]

    def column(name: str) -> np.ndarray:
        # The samples of an earlier release may lack a monitor, which is one number a sample.
        parts = [part.get(name, np.nan * part["cost"]) for part in filled]
        return np.concatenate(parts)

    return Piece(pieces[-1].position, {name: column(name) for name in pieces[-1].columns})


def pool_of(executor: Any, workers: Any) -> Executor | None:
    """Return a user's `executor` in the form of `concurrent.futures`, or None to work locally."""
    if workers is not None:
        checks.integer("workers", workers, 1)
    if executor is None:
        return None
    if workers is not None:
        raise ValueError(
            f"workers={workers} has no effect with an executor. Give one or the other."
        )
    if hasattr(executor, "get_executor"):  # a Dask Client
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}. "
            "For a number of local cores, use workers=."
        )
    return executor


def _check_sendable(on_step: Callable[..., Any], executor: Executor) -> None:
    """Refuse an `on_step` that Dask or a process pool cannot pickle. Others are not checked."""
    packages = {kind.__module__.partition(".")[0] for kind in type(executor).__mro__}
    dumps: Callable[[Any], bytes]
    if "distributed" in packages:
        dumps, remedy = import_module("cloudpickle").dumps, "that holds no lock or open file"
    elif isinstance(executor, ProcessPoolExecutor):
        dumps, remedy = pickle.dumps, "defined at the top of a module"
    else:
        return
    try:
        dumps(on_step)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            "on_step would run on the executor's workers, so it must be a function that pickle "
            f"can send, {remedy}: {error}"
        ) from None


def run_chains(
    sampler: Sampler,
    record: Record,
    stops: list[int],
    executor: Executor | None,
    workers: int | None,
    heartbeat: Callable[[], None],
) -> None:
    """Extend each chain of `record` until it has made its number of METTS in `stops`."""
    pool: AbstractContextManager[Executor]
    if executor:
        if sampler.settings.on_step:
            _check_sendable(sampler.settings.on_step, executor)
        pool, seconds = nullcontext(executor), _REMOTE_PIECE
    else:
        # The kernels release the GIL. Threads need no main guard, start at once and compile nothing
        # twice. They have ended on exit.
        pool, seconds = stoppable_pool(min(threads_for(workers), len(stops))), _LOCAL_PIECE
    pending: set[Future[Piece]] = set()
    with (
        holding_ctrl_c(),  # until `poll`: inside a future's lock, it would leave a thread stuck
        one_blas_thread(),
        pool as team,
        progress_bar(sampler.settings.progbar, sum(stops), "METTS") as bar,
    ):
        try:
            idle = list(range(len(stops)))
            while True:
                for chain in idle:
                    if (at := record.position(chain)).step < stops[chain]:
                        pending.add(team.submit(sampler.sample, at, stops[chain], seconds))
                made = (min(record.position(k).step, stop) for k, stop in enumerate(stops))
                bar.update(sum(made) - bar.n)
                if not pending:
                    return
                poll()
                heartbeat()
                # An executor that cancels a waiting future wakes nobody, so look as well.
                wait(pending, timeout=0.5, return_when=FIRST_COMPLETED)
                idle = []
                for future in [future for future in pending if future.done()]:
                    pending.remove(future)
                    record.add(piece := future.result())
                    idle.append(piece.position.chain)
        finally:
            for future in pending:
                if not future.cancel() and future.done() and not future.exception():
                    record.add(future.result())
