"""The replicas of an ensemble divide the loops of one piece of work, and get the result of a single replica."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
from problems import diffusion, run

import rpickle_fd as rp
from rpickle_fd.inference import reduced as loss
from rpickle_fd.linalg import distributed
from rpickle_fd.runtime.mpi import replicas
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.runtime.mpi.replicas import parallel_map

WORLD = fd.COMM_WORLD


def squares(done, count, *sync_keys):
    return list(parallel_map(lambda item: done.append(item) or item**2, range(count), *sync_keys))


@pytest.mark.parallel(2)
def test_each_item_is_done_once_and_a_loop_within_one_is_its_own():
    done = []
    assert Executor(WORLD).cooperatively(lambda: squares(done, 7)) == [0, 1, 4, 9, 16, 25, 36]
    assert WORLD.allgather(done) == [[0, 2, 4, 6], [1, 3, 5]]
    nested = Executor(WORLD).cooperatively(lambda: list(parallel_map(lambda item: sum(squares([], item)), [3, 4, 5])))
    assert nested == [5, 14, 30]


@pytest.mark.parallel(2)
@pytest.mark.parametrize("loops", [(3, 3), (1, 3), (3, 1)])
def test_a_member_that_is_out_of_sync_has_no_part_in_the_result(loops):
    def work():
        found = squares([], 4)
        for _ in range(loops[WORLD.rank] - 1):
            shift = 1e-15 * WORLD.rank
            found += parallel_map(lambda item: item + shift, range(3), np.array([shift]))  # noqa: B023
        return found

    assert Executor(WORLD).cooperatively(work) == [0, 1, 4, 9] + [0, 1, 2] * (loops[0] - 1)


@pytest.mark.parallel(2)
def test_a_member_whose_vector_differs_in_its_last_digits_has_no_part_in_a_product():
    rng = np.random.default_rng(0)
    whole = rng.standard_normal((140_000, 32))
    matrix = distributed.compact_matrix(lambda columns: whole[:, columns], whole.shape, 16, fd.COMM_SELF)
    for values in rng.standard_normal((20, len(whole))):
        expected = matrix.transposed_times(values)
        if WORLD.rank:
            values[::140] = np.nextafter(values[::140], np.inf)
        assert np.array_equal(Executor(WORLD).cooperatively(partial(matrix.transposed_times, values)), expected)


@pytest.mark.parallel(2)
def test_an_array_that_takes_several_messages_arrives_whole(monkeypatch):
    monkeypatch.setattr(replicas, "MESSAGE_BYTES", 100)
    arrays = Executor(WORLD).cooperatively(lambda: list(parallel_map(np.arange, [3, 70, 41, 0])))
    assert [each.tolist() for each in arrays] == [list(range(count)) for count in (3, 70, 41, 0)]


@pytest.mark.parallel(2)
def test_an_error_in_an_item_is_raised_where_one_member_would_meet_it():
    def item(number):
        if number >= 3:
            raise rp.SolveError(f"item {number}")

    def work():
        try:
            list(parallel_map(item, range(6)))
        except rp.SolveError as error:
            return str(error), squares([], 3)

    assert Executor(WORLD).cooperatively(work) == ("item 3", [0, 1, 4])


@pytest.mark.parallel(2)
@pytest.mark.parametrize("rank", [0, 1])
def test_an_error_of_one_member_between_loops_is_raised_on_all(rank):
    def work():
        squares([], 4)
        if WORLD.rank == rank:
            raise MemoryError("only here")
        return squares([], 4)

    with pytest.raises(MemoryError, match="only here"):
        Executor(WORLD).cooperatively(work)


@pytest.mark.parallel(2)
def test_the_hyperparameters_and_the_map_are_shared_and_keep_every_digit(monkeypatch, capfd):
    monkeypatch.setattr(distributed, "BLOCK_COLUMNS", 2)
    columns, pulled = [], loss.ReducedLinearization.state_vjp

    def counted(point, weights, entries=None):
        columns.append(weights.shape[1] if weights.ndim == 2 else 0)
        return pulled(point, weights, entries)

    def found(ensemble, comm):
        case = diffusion(comm, size=32, nonlinear=True)
        problem = rp.pose(case.model, *case.data, ensemble=ensemble, starts=0)
        estimate = rp.find_map(problem, ensemble=ensemble, solver_parameters={"tao_monitor": None})
        counts = WORLD.allgather(sum(columns))
        columns.clear()
        return estimate.coefficients, counts, capfd.readouterr().out

    monkeypatch.setattr(loss.ReducedLinearization, "state_vjp", counted)
    expected, (alone, _), monitored = found(None, fd.COMM_SELF)
    ensemble = fd.Ensemble(WORLD, 1)
    ours, shares, printed = found(ensemble, ensemble.comm)
    assert np.array_equal(ours, expected) and max(shares) < 0.6 * alone
    assert monitored and printed == ("" if WORLD.rank else monitored)


@pytest.mark.slow
def test_members_whose_meshes_are_split_differently_give_the_serial_samples():
    assert run("tests/two_splits.py", ranks=4).returncode == 0


@pytest.mark.slow
def test_the_ranks_of_a_mesh_leave_a_replica_group_together_however_uneven_their_rows():
    assert run("tests/uneven_rows.py", ranks=4).returncode == 0
