"""The parts of an evolution by themselves, for a program that takes the steps in a loop of its own."""

from dataclasses import replace

import numpy as np

from rpickle_fd.forward.compiler.equation_subgraph import EquationTrack
from rpickle_fd.forward.equations.variables import Moment
from rpickle_fd.forward.graph.graph import Chain, Link, Series, Step, Value
from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.runtime.arrays import Array


class Stepping:
    """``track`` is the only one of its ``chain``."""

    def __init__(self, track: EquationTrack, chain: Chain) -> None:
        self._track = track
        self._unknowns = list(chain.unknowns.of)
        self._start = Value(track.own.series)

    def values(self, y: Array) -> Array:
        """The initial state."""
        return ForwardSolution(Chain(self._unknowns, [self._start]), y).u

    def step(self, y: Array, before: Array, end: float, length: float, guess: Array) -> ForwardSolution:
        """Its parameter is y, the state ``before``, and the end and the length, by which nothing is differentiated."""
        track = self._track
        moment = Moment(end, length, recurs=False)
        boundary = self._made_by(track.boundary_step(1), moment)
        first = track.step(1)
        links = {**first.links, track.equation.boundary: Link({boundary: 1.0})}
        after = self._made_by(replace(first, links=links, place=f"in the step to time {end:g}, "), moment)
        chain = Chain([*self._unknowns, self._start, Value(Series(2))], [after])
        return ForwardSolution(chain, np.concatenate([y, before, [end, length]]), guess)

    def _made_by(self, step: Step, moment: Moment) -> Value:
        """A new value, which ``step`` makes at another moment."""
        series = Series(step.output.series.size, lambda _: replace(step, output=value, moment=moment, start=None))
        value = Value(series)
        return value
