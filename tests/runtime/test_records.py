"""Records and their HDF5 files give back what they were given."""

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import rpickle_fd as rp
from rpickle_fd.runtime.files.hdf5 import MappedTable, read_record, write_record
from rpickle_fd.runtime.files.records import TYPE, decode, encode
from rpickle_fd.runtime.mpi import sample_array

keys = st.text(max_size=3) | st.sampled_from([TYPE, "header", ".", "..", "a/b"])
leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
leaves |= arrays(st.sampled_from([float, np.int32, bool]), array_shapes(min_dims=0, min_side=0, max_side=3))
trees = st.recursive(
    leaves,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(keys, inner, max_size=3)
        | st.dictionaries(st.none() | st.integers(), inner, max_size=2)
    ),
)


def through_a_file(value, folder, external=()):
    write_record(folder / "record.h5", encode(value, external))
    return decode(read_record(folder / "record.h5"), external.__getitem__)


@given(trees)
def test_any_tree_of_plain_values_and_arrays_comes_back(tmp_path_factory, tree):
    assert repr(through_a_file(tree, tmp_path_factory.mktemp("record"))) == repr(tree)


def test_objects_keep_their_identity_and_external_ones_are_supplied_again(tmp_path):
    kernel, big = rp.SquaredExponential(2.0, [0.1, 0.2]), np.arange(6.0)
    column = np.array([None, kernel, len, kernel, "a name"], dtype=object)
    back = through_a_file({"column": column, "twice": [big, big], "sparse": sp.eye(3, 4)}, tmp_path, [len])
    assert back["column"].tolist() == column.tolist()
    assert back["column"][1] is back["column"][3]
    assert back["twice"][0] is back["twice"][1]
    assert np.array_equal(back["sparse"].toarray(), np.eye(3, 4))
    with h5py.File(tmp_path / "record.h5") as file:
        assert np.array_equal(file["twice/0"], big)
    with pytest.raises(TypeError, match="cannot be stored"):
        encode({"code": len})


def test_a_large_sample_array_is_written_in_batches_and_mapped(tmp_path, monkeypatch):
    monkeypatch.setattr(sample_array, "MEMORY_BYTES", 1000)
    monkeypatch.setattr(sample_array, "BATCH_BYTES", 300)
    rows = np.random.default_rng(0).random((50, 12))[:, 2:9]
    write_record(tmp_path / "record.h5", encode({"draws": {"rows": rows}, "other": rows + 1}))
    stored = read_record(tmp_path / "record.h5", mapped_group="/draws").arrays
    assert isinstance(stored["/draws/rows"], MappedTable)
    assert np.array_equal(stored["/draws/rows"].open(), rows)
    assert np.array_equal(stored["/other"], rows + 1)
