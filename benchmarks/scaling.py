"""A model of a run's time on any number of ranks, made from one short run, and checked on one rank and on two.

.venv/bin/mpiexec -n 2 .venv/bin/python benchmarks/scaling.py

The problem is that of `large.py square`. Both ranks make each serial run, so that the cores are always as busy.
"""

import argparse
import heapq
import math
import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import cycle, islice
from typing import Any
from unittest.mock import patch

import firedrake as fd
import numpy as np
from common import diffusion, markdown_table, measured
from mpi4py.util import pkl5
from waves import matern_field

import rpickle_fd as rp
from rpickle_fd.runtime.mpi import executor, replicas
from rpickle_fd.tools import parse_arguments, print_once

RECORDED_SAMPLES, CHECKED_SAMPLES = 10, 40

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cells", type=int, default=256, help="along a side")
args = parse_arguments(parser)
WORLD = fd.COMM_WORLD
if WORLD.size != 2:
    parser.error("run it on two ranks")


@dataclass
class Record:
    """The seconds of each item of the ``loops`` that a replica group shares, and of the work that is ``dealt`` out."""

    whole: float = 0.0
    loops: list[list[float]] = field(default_factory=list)
    dealt: list[tuple[str | None, list[float]]] = field(default_factory=list)
    sent_bytes: int = 0
    sample_bytes: int = 0

    def run_round(self, work: Callable[[Any], Any], items: Sequence[Any], place: tuple[object, int]) -> list[Any]:
        """As a replica group of one would."""
        if place[1] == 0:
            self.loops.append([])
        with replicas._active_group(None):
            result = timed(work, self.loops[-1])(items[0])
        buffers: list[pickle.PickleBuffer] = []
        self.sent_bytes += len(pickle.dumps(result, 5, buffer_callback=buffers.append))
        self.sent_bytes += sum(buffer.raw().nbytes for buffer in buffers)
        return [result]

    def forecast(self, ranks: int, samples: int) -> dict[str, float]:
        """Seconds, by the way in which they are shared."""
        in_items = sum(map(sum, self.loops)) + sum(sum(times) for _, times in self.dealt)
        rounds = (times[first : first + ranks] for times in self.loops for first in range(0, len(times), ranks))
        sampled = next(times for label, times in self.dealt if label == "samples")
        # A long message reaches any number of ranks in about the time of two, and a short one in that of log₂ ranks.
        hops = math.log2(ranks)
        sending = min(hops, 2) * (self.sent_bytes + samples * self.sample_bytes) / BANDWIDTH
        return {
            "repeated": self.whole - in_items,
            "shared loops": sum(map(max, rounds)),
            "messages": sending + hops * LATENCY * 2 * sum(map(len, self.loops)),
            "starts and checks": sum(last_end(times, ranks) for _, times in self.dealt if times is not sampled),
            "sampling": last_end(sampled, ranks, samples),
        }


def last_end(times: list[float], ranks: int, count: int | None = None) -> float:
    """Each rank takes the next item when it is free. What the first item took longer, each rank spends once."""
    if len(times) < 2:
        return sum(times)
    setup = max(times[0] - np.mean(times[1:]), 0.0)
    ends = [setup] * ranks
    for seconds in islice(cycle([times[0] - setup, *times[1:]]), count or len(times)):
        heapq.heapreplace(ends, ends[0] + seconds)
    return max(ends)


def timed(work: Callable[[Any], Any], times: list[float]) -> Callable[[Any], Any]:
    def with_clock(item: Any) -> Any:
        started = time.perf_counter()
        result = work(item)
        times.append(time.perf_counter() - started)
        return result

    return with_clock


def run(comm: Any, samples: int, cells: int = args.cells) -> float:
    ensemble = fd.Ensemble(comm, 1)
    model = diffusion(fd.UnitSquareMesh(cells, cells, comm=ensemble.comm))
    truth = matern_field(model.parameter_space.points, 1.5, 0.25, 0)
    u_data = measured(model.state_space, model.solve(truth), 200, 0.002, 0)
    y_data = measured(model.parameter_space, truth, 20, 0.05, 1)
    WORLD.Barrier()
    started = time.perf_counter()
    rp.invert(model, y_data, u_data, samples=samples, method="rpickle", ensemble=ensemble)
    return time.perf_counter() - started


def recorded() -> Record:
    record = Record(sample_bytes=2 * 8 * (args.cells + 1) ** 2)
    each = executor.Executor.each

    def run_replicated(comm: Any, work: Callable[[], Any]) -> Any:
        with replicas._active_group(record):
            return work()

    def dealing(self: executor.Executor, work: Any, items: Any, label: str | None = None, **options: Any) -> None:
        record.dealt.append((label, []))
        each(self, timed(work, record.dealt[-1][1]), items, label, **options)

    with patch.object(executor, "run_replicated", run_replicated), patch.object(executor.Executor, "each", dealing):
        record.whole = run(fd.COMM_SELF, RECORDED_SAMPLES)
    return record


def message_seconds(size: int) -> float:
    times: list[float] = []
    for _ in range(9):
        message = np.ones(size // 8)
        WORLD.Barrier()
        timed(pkl5.Intracomm(WORLD).bcast, times)(message)
    return max(WORLD.allgather(float(np.median(times))))


LATENCY, BANDWIDTH = message_seconds(8), 1e7 / message_seconds(10**7)
run(WORLD, 2, cells=40)  # It compiles the forms.
record = recorded()
rows = []
for ranks, samples in ((1, CHECKED_SAMPLES), (2, CHECKED_SAMPLES), (8, 1000), (1000, 1000), (1000, 10_000)):
    parts = record.forecast(ranks, samples)
    taken = f"{run(fd.COMM_SELF if ranks == 1 else WORLD, samples):.1f}" if ranks <= 2 else ""
    whole = sum(parts.values())
    gain = sum(record.forecast(1, samples).values()) / whole
    rows.append([ranks, samples, *(f"{each:.1f}" for each in (*parts.values(), whole)), taken, f"{gain:.1f}"])
print_once(f"A message takes {1e6 * LATENCY:.0f} µs, and a long one goes at {BANDWIDTH / 1e9:.1f} GB/s.")
print_once(markdown_table(["ranks", "samples", *parts, "the model", "measured", "speed-up"], rows))
