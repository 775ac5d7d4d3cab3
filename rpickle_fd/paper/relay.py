"""Lets each rank of a split mesh work on its own item, though assembly needs all of them.

Dense algebra, not assembly, is the cost of a sample. So the ranks that share a mesh each solve their own
samples. When one needs an assembly it posts a request, and all of them carry out the posted requests in turn.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from firedrake import Ensemble

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.mpi.abort import all_or_abort
from rpickle_fd.runtime.mpi.executor import Executor


class Relay:
    """Relays the calls of a steady model's equation, which are collective over its mesh.

    Attributes:
        equation: the equation, which each worker of the :meth:`executor` may call by itself.
    """

    def __init__(self, model: ForwardModel) -> None:
        steady = model.steady
        if steady is None:
            raise InputError("an expanded state needs one steady Model")
        self._comm = model.comm
        self._target = steady.evaluator
        self._independent = False
        self.equation = steady.with_dispatcher(self.call)

    def executor(self, ensemble: Ensemble | None) -> Executor:
        """Return the executor in which every rank is a worker."""
        return Executor(self._comm, ensemble, while_apart=self.independently)

    def call(self, method: str, *arguments: Any) -> Any:
        """Call a ``method`` of the equation, with the help of the other ranks, and return its result."""
        if self._comm.size == 1:
            return getattr(self._target, method)(*arguments)
        if not self._independent:
            return self._run(method, arguments)
        outcome = self._serve(self._comm.allgather((method, arguments)))
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    @contextmanager
    def independently(self) -> Iterator[None]:
        """Let the ranks make different calls in the block. One that leaves serves the others until all have left."""
        self._independent = True
        try:
            yield
        finally:
            while self._comm.size > 1:
                requests = self._comm.allgather(None)
                if not any(requests):
                    break
                self._serve(requests)
            self._independent = False

    def _run(self, method: str, arguments: tuple[Any, ...]) -> Any:
        """Make one call together. An error on only some ranks ends them all."""
        with all_or_abort(self._comm):
            return getattr(self._target, method)(*arguments)

    def _serve(self, requests: list[Any]) -> Any:
        """Carry out each rank's request in turn. Return the result of this rank's own, or its exception."""
        mine = None
        for rank, request in enumerate(requests):
            if request is None:
                continue
            try:
                outcome = self._run(*request)
            except Exception as error:
                outcome = error
            if rank == self._comm.rank:
                mine = outcome
        return mine
