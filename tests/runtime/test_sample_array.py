"""Samples that are too many for memory, and are kept on disk."""

import firedrake as fd
import numpy as np
import pytest
from problems import source_problem

import rpickle_fd as rp
from rpickle_fd.runtime.mpi import sample_array

PRIOR = rp.GaussianPrior(rp.Matern(2.5, 0.5, 0.4))


@pytest.mark.filterwarnings("ignore::rpickle_fd.InversionWarning")
@pytest.mark.parametrize("method", ["rpickle", "metropolis", "laplace", "nuts"])
def test_samples_on_disk_give_the_same_posterior(method, tmp_path, monkeypatch):
    case = source_problem(fd.UnitIntervalMesh(10), 4, 0.02)
    options = {"prior": PRIOR, "samples": 12, "method": method}
    options["method_options"] = {"chains": 2, "warmup": 10} if method == "nuts" else {}
    expected = rp.invert(case.model, None, case.data, **options)
    monkeypatch.setattr(sample_array, "MEMORY_BYTES", 100)
    monkeypatch.setattr(sample_array, "BATCH_BYTES", 500)
    for posterior in (rp.invert(case.model, None, case.data, out=tmp_path, **options), rp.load(tmp_path)):
        assert isinstance(posterior.coefficients, np.memmap) and isinstance(posterior.state.coefficients, np.memmap)
        assert np.array_equal(posterior.coefficients, expected.coefficients)
        assert np.allclose(posterior.state.values.std, np.std(expected.state.coefficients, axis=0, ddof=1))
    assert not list(tmp_path.glob(".rpickle_fd*"))
    content = bytearray((tmp_path / "posterior.h5").read_bytes())
    content[content.index(expected.state.coefficients[5].tobytes()) + 20] ^= 1
    (tmp_path / "posterior.h5").write_bytes(content)
    with pytest.raises(rp.StorageError, match="damaged"):
        rp.load(tmp_path)
