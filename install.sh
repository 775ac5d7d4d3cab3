#!/usr/bin/env bash
# Installs Firedrake and rpickle_fd, and leaves python, rpickle-fd and mpiexec in this checkout's .venv/bin.
#
# Firedrake is built once, in a cache outside the checkout, because its extensions record the path of the environment
# that built them. Each checkout gets a thin .venv that sees the cached packages and its own rpickle_fd. Finished steps
# are stamped, so running this again resumes where it stopped. docs/installation.md lists the variables that it reads.
set -euo pipefail

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${RPICKLE_FD_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/rpickle_fd}
python=${PYTHON:-python3}
GIGABYTES=6

export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1
unset PETSC_DIR PETSC_ARCH SLEPC_DIR PYTHONPATH PIP_REQUIRE_VIRTUALENV

# Each route gives $shared a Python with petsc4py, slepc4py and the build tools, and sets PETSC_DIR and HDF5_DIR.
source "$checkout/install/conda.sh"
source "$checkout/install/source.sh"

say() { printf 'install: %s\n' "$*" >&2; }
die() { say "error: $*"; exit 1; }
# conda ends with an ordinary failure at a Ctrl-C, which must not start the build from source.
trap 'die "interrupted. Run this again to resume"' INT TERM

# attempt NAME DESCRIPTION COMMAND...: runs COMMAND unless it has finished before, and sets $status.
attempt() {
    local name=$1 description=$2
    shift 2
    status=0 log=$root/logs/$name.log
    [[ ! -e $root/done/$name ]] || return 0
    say "$description"
    set +e
    (set -e; "$@") >"$log" 2>&1
    status=$?
    set -e
    ((status <= 128)) || die "the step '$name' was interrupted. Run this again to resume from it"
    if ((status)); then tail -n 15 "$log" >&2; else touch "$root/done/$name"; fi
}

step() {
    attempt "$@"
    ((!status)) || die "the step '$1' failed; see $log. Run this again to resume from it"
}

site_packages() { "$1/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }

# -I keeps out the packages in ~/.local.
pip_install() { "$shared/bin/python" -I -m pip install --constraint "$checkout/install/constraints.txt" "$@"; }
pip_build() { pip_install --no-deps --no-build-isolation --no-cache-dir --force-reinstall "$@"; }

install_build_tools() {
    pip_install pip setuptools wheel cython pybind11 pkgconfig scikit-build-core \
        numpy mpi4py petsctools rtree firedrake-rtree
}

# h5py only wraps HDF5, so it loses no speed at -O0.
build_h5py() { CC=mpicc HDF5_MPI=ON CFLAGS="-O0 -g0" pip_build --no-binary h5py h5py; }
build_libsupermesh() { CC=gcc CXX=g++ FC=gfortran CFLAGS= pip_build libsupermesh; }
build_firedrake() { CC=mpicc CXX=mpicxx CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0" pip_build firedrake; }

requirements() {
    "$shared/bin/python" - "$checkout/pyproject.toml" <<'PY'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    project = tomllib.load(file)["project"]
extras = (name for group in project["optional-dependencies"].values() for name in group)
print("\n".join(sorted({*project["dependencies"], *extras})))
PY
}

install_requirements() {
    requirements >"$root/requirements.txt"
    pip_install firedrake --requirement "$root/requirements.txt"
}

link_checkout() {
    mkdir -p "$venv" && touch "$venv/made-by-install"
    "$shared/bin/python" -m venv --without-pip "$venv"
    cat >"$(site_packages "$venv")/firedrake-cache.pth" <<PTH
# The cached packages.
import site; site.addsitedir('$(site_packages "$shared")')
# One thread for each rank, as Firedrake asks.
import os; os.environ.setdefault('OMP_NUM_THREADS', '1')
# Scripts find this build's mpiexec.
import os, sys; os.environ['PATH'] = sys.prefix + '/bin:' + os.environ.get('PATH', os.defpath)
# Firedrake refuses to start if these name another PETSc.
import os; [os.environ.pop(name, None) for name in ('PETSC_DIR', 'PETSC_ARCH', 'SLEPC_DIR')]
PTH
    "$venv/bin/python" -m pip install --no-deps --no-build-isolation --editable "$checkout"
    mkdir -p "$root/kernels" && ln -sfn "$root/kernels" "$venv/.cache" # Firedrake's compiled kernels
    ln -sf "$shared/bin/ruff" "$venv/bin/ruff"
    printf '#!/bin/sh\nexec "$(dirname "$0")/python" -m pip "$@"\n' >"$venv/bin/pip"
    cat >"$venv/bin/mpiexec" <<SH
#!/bin/sh
# The launcher of this build's MPI. It also runs as root, as in a container, and with more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1
export PRTE_MCA_rmaps_default_mapping_policy=\${PRTE_MCA_rmaps_default_mapping_policy-:oversubscribe}
exec "$(dirname "$(command -v mpicc)")/mpiexec" "\$@"
SH
    chmod +x "$venv/bin/mpiexec" "$venv/bin/pip"
    echo "$link_key" >"$venv/linked"
}

# Other pinned versions get another folder, since a build cannot be upgraded in place.
use_route() {
    root=$cache/$1-$(uname -m)-$(grep -hv '^#' "$checkout"/install/*.txt | cksum | cut -d' ' -f1)
    shared=$root/environment
    mkdir -p "$root/done" "$root/logs" || die "cannot write to $cache: set RPICKLE_FD_CACHE"
    exec 9>"$root/lock"
    flock -n 9 || { say "waiting for another install that uses $root"; flock 9; }
    local free
    free=$(df -Pk "$root" | awk 'NR == 2 {print $4}')
    [[ -e $root/done/tools ]] || ((free > GIGABYTES * 1000000)) ||
        die "the install needs $GIGABYTES GB in $cache, which has $((free / 1000)) MB: set RPICKLE_FD_CACHE"
}

prepare() {
    local route=${RPICKLE_FD_ROUTE:-}
    [[ $route =~ ^(conda|source|)$ ]] || die "RPICKLE_FD_ROUTE must be conda or source, not '$route'"
    if [[ -z $route ]] && grep -qsF "$cache/source-" "$venv/linked"; then
        route=source # A checkout keeps the route that it has.
    fi
    if [[ $route != source ]]; then
        use_route conda
        [[ -e $root/done/firedrake ]] || say "installing Firedrake in $root: a few minutes, once"
        attempt conda "compilers, MPI, PETSc and SLEPc from conda-forge" create_environment
        if ((!status)); then prepare_conda; return; fi
        [[ $route != conda ]] || die "the step 'conda' failed; see $log"
        say "conda-forge's packages could not be had; see $log. Going on with the build from source"
    fi
    use_route "source-$("$python" -c 'import sys; print("py%d.%d" % sys.version_info[:2])')"
    prepare_source
}

main() {
    venv=$checkout/.venv
    [[ ! -e $venv || -e $venv/made-by-install ]] || die "$venv was not made by this script: move it away first"
    [[ $cache == /* ]] || cache=$PWD/$cache
    [[ $cache != *[[:space:]]* ]] || die "PETSc cannot be used from a path with spaces: set RPICKLE_FD_CACHE"
    prepare
    # The two sides of this pipe run at the same time. Unlike a job in the background, both get a Ctrl-C.
    step h5py "h5py with MPI" build_h5py | {
        step libsupermesh "libsupermesh" build_libsupermesh
        step firedrake "Firedrake" build_firedrake
    }
    step "requirements-$(requirements | cksum | cut -d' ' -f1)" "Python dependencies" install_requirements
    link_key="$checkout $shared $(cat "$checkout/pyproject.toml" "$checkout/install.sh" | cksum)"
    if [[ ! -e $venv/linked || $(<"$venv/linked") != "$link_key" ]]; then
        if [[ -e $venv/linked && $(<"$venv/linked") != "$checkout $shared "* ]]; then
            say "$venv belongs to another build or path, and is kept as $venv.old. Add your own packages again"
            rm -rf "$venv.old" && mv "$venv" "$venv.old"
        fi
        rm -f "$root/done/link"
        step link "linking $venv to the cached packages" link_checkout
    fi
    say "ready: $venv/bin/python"
}

main "$@"; exit
