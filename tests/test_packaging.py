"""The built package, and what happens where an optional part is not installed."""

import re
import shutil
import sys
import zipfile
from importlib.metadata import version

import firedrake as fd
import numpy as np
import pytest
from problems import ROOT, diffusion, run

import rpickle_fd as rp
from rpickle_fd.runtime.internals.firedrake_internals import basis_vectors, condition_value
from rpickle_fd.supported_versions import SUPPORTED


def test_the_wheel_is_complete_and_leaves_firedrakes_packages_alone(tmp_path):
    assert not any(path.is_symlink() for path in (ROOT / "rpickle_fd").rglob("*"))
    shutil.copytree(ROOT / "rpickle_fd", tmp_path / "rpickle_fd", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    needed = {str(path.relative_to(tmp_path)) for path in (tmp_path / "rpickle_fd").rglob("*") if path.is_file()}
    run("-m", "build", "--no-isolation", cwd=tmp_path)
    wheel = zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl")))
    assert "rpickle_fd/groundwater/site/example/aquifer.msh" in needed and needed <= set(wheel.namelist())
    metadata = wheel.read(next(name for name in wheel.namelist() if name.endswith("METADATA"))).decode()
    assert not re.search(r"^Requires-Dist: (h5py|petsc|slepc|mpi4py|firedrake)", metadata, re.MULTILINE)


def test_without_slepc_the_package_imports_and_says_how_to_get_it():
    script = (
        "import sys; sys.modules['slepc4py'] = None\n"
        "import rpickle_fd as rp, rpickle_fd.cli, rpickle_fd.groundwater, problems\n"
        "case = problems.diffusion(size=2)\n"
        "case.model.solution = None\n"
        "print('imported'); rp.invert(case.model, *case.data)"
    )
    done = run("-c", script, status=1)
    assert "imported" in done.stdout and "--download-slepc" in done.stderr


def test_without_arviz_nuts_stops_before_any_work(monkeypatch, tmp_path):
    case = diffusion(size=2)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        rp.invert(case.model, *case.data, method="nuts", out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "removal",
    [
        "sys.modules['pyop2.global_kernel'] = None",
        "del firedrake.adjoint_utils.blocks.GenericSolveBlock",
        "del sys.modules['firedrake.assemble'].ParloopFormAssembler",
    ],
)
def test_on_a_firedrake_that_lacks_a_name_the_import_names_the_supported_version(removal):
    done = run("-c", f"import sys, firedrake; {removal}; import rpickle_fd", status=1)
    assert (
        "rpickle_fd supports the releases firedrake 2026.10 with pyadjoint-ad 2026.10" in done.stderr.splitlines()[-1]
    )


def test_so_does_a_call_that_meets_a_missing_attribute():
    basis = fd.VectorSpaceBasis(constant=True, comm=fd.COMM_WORLD)
    del basis._vecs
    with pytest.raises(ImportError, match="supports the releases firedrake 2026.10.*_vecs"):
        basis_vectors(basis)


def test_a_renamed_attribute_of_a_condition_is_not_taken_for_a_fixed_value(monkeypatch):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    bc = fd.DirichletBC(V, 2 * fd.Function(V), 1)
    bc.renamed = vars(bc).pop("_function_arg_update")
    monkeypatch.setattr(fd.DirichletBC, "function_arg", property(lambda bc: bc.renamed()))
    with pytest.raises(ImportError, match="_function_arg_update"):
        condition_value(bc)


def test_a_missing_dependency_is_not_blamed_on_firedrake():
    done = run("-c", "import sys; sys.modules['tqdm'] = None; import rpickle_fd", status=1)
    assert "tqdm" in done.stderr and "rpickle_fd supports" not in done.stderr


def test_the_versions_agree():
    assert rp.__version__ == version("rpickle_fd")
    assert f"\nversion: {rp.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    pins = dict(re.findall(r"^([\w-]+)==(.*)", (ROOT / "install/constraints.txt").read_text(), re.MULTILINE))
    assert all(pins[name].startswith(f"{release}.") for name, release in SUPPORTED.items())
    conda = dict(re.findall(r"^([\w-]+) ([\d.]+)\.\*", (ROOT / "install/conda-packages.txt").read_text(), re.MULTILINE))
    assert all(pins[name] == conda[name] for name in ("numpy", "mpi4py", "petsc", "petsc4py", "slepc4py"))


def test_plots_need_no_import_of_their_own():
    run("-c", "import sys, rpickle_fd as rp; assert 'rpickle_fd.plots' not in sys.modules; rp.plots.maps")


def test_a_posterior_and_a_figure_show_themselves_in_a_notebook():
    case = diffusion(size=2)
    case.y.rename("<k>")
    posterior = rp.invert(case.model, *case.data, samples=4, method="laplace")
    posterior.diagnostics.warnings.append("a <b> in a name")
    page = posterior._repr_html_()
    assert "4 laplace samples" in page and "a &lt;b&gt; in a name" in page and "<k>" not in page
    assert rp.plots.maps(posterior.parameter)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.skipif(not fd.PETSc.Sys.hasExternalPackage("hypre"), reason="the build from source has no hypre")
def test_hypre_preconditions_an_inversion():
    case = diffusion(size=6)
    options = {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": 1e-12}
    with_hypre = rp.Model(case.F, case.y, case.u, case.bcs, solver_parameters=options)
    prior = rp.GaussianPrior(rp.Matern(2.5, 1.0, 0.4), 0.0)
    direct, iterative = (
        rp.invert(model, *case.data, prior=prior, samples=4, method="rpickle") for model in (case.model, with_hypre)
    )
    assert np.allclose(iterative.parameter.values.mean, direct.parameter.values.mean, atol=1e-3)
