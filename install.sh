#!/usr/bin/env bash
# Installs Firedrake and rpickle_fd on Debian 12 or 13, and leaves .venv/bin/python in this checkout.
#
# Firedrake is built once, in a cache outside the checkout, because its extensions record the path of
# the environment that built them. Each checkout gets a thin .venv that sees the cached packages and
# its own rpickle_fd. Finished steps are stamped, so running this again resumes where it stopped.
#
#   RPICKLE_FD_CACHE   where to build (default: ~/.cache/rpickle_fd)
#   PYTHON             the interpreter to build for (default: python3; 3.11 or later)
set -euo pipefail

PETSC=3.26.0
FIREDRAKE=2026.10.0
APT_PACKAGES=(
    build-essential cmake git gfortran libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev
    libmumps-dev libscalapack-openmpi-dev libptscotch-dev libsuitesparse-dev libmetis-dev libhwloc-dev
    zlib1g-dev pkg-config ninja-build bison flex patchelf python3 python3-dev python3-venv
    libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 # Gmsh links to these
)

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${RPICKLE_FD_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/rpickle_fd}
python=${PYTHON:-python3}

export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1
unset PETSC_DIR PETSC_ARCH SLEPC_DIR PYTHONPATH

say() { printf 'install: %s\n' "$*"; }
die() { printf 'install: error: %s\n' "$*" >&2; exit 1; }

install_system_packages() {
    command -v dpkg-query >/dev/null ||
        die "this script needs Debian 12 or 13. Elsewhere, install Firedrake yourself and run 'pip install .'"
    local missing=() package sudo=()
    for package in "${APT_PACKAGES[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "will install with apt (about 2 minutes): ${missing[*]}"
    say "then, unless it is cached in $cache, will build Firedrake (about 20 minutes on 2 cores)"
    if ((EUID != 0)); then
        command -v sudo >/dev/null || die "as root, run: apt-get install --no-install-recommends ${missing[*]}"
        sudo=(sudo)
    fi
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        "${missing[@]}" >/dev/null
}

check_prerequisites() {
    local tool free
    for tool in gcc g++ gfortran mpicc mpicxx mpifort mpiexec make cmake ninja bison flex patchelf pkg-config; do
        command -v "$tool" >/dev/null || die "$tool is not on PATH"
    done
    pkg-config --exists hdf5-openmpi || die "pkg-config does not find parallel HDF5 (libhdf5-openmpi-dev)"
    "$python" -c 'import ensurepip, os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
        die "$python lacks venv or its C headers (python3-venv, python3-dev)"
    [[ $root != *[[:space:]]* ]] || die "PETSc cannot be built in a path with spaces: set RPICKLE_FD_CACHE"
    free=$(df -Pk "$root" | awk 'NR == 2 {print $4}')
    ((free > 4000000)) || die "the build needs 4 GB in $root, which has $((free / 1000)) MB: set RPICKLE_FD_CACHE"
}

# step STAMP DESCRIPTION COMMAND...: runs COMMAND unless it has finished before.
step() {
    local stamp=$root/done/$1 log=$root/logs/$1.log description=$2 status
    shift 2
    [[ -e $stamp ]] && return 0
    say "$description"
    set +e
    (set -e; "$@") >"$log" 2>&1
    status=$?
    set -e
    if ((status)); then
        tail -n 30 "$log" >&2
        die "that step failed; see $log. Run this again to resume from it"
    fi
    touch "$stamp"
}

pip_install() { "$shared/bin/python" -m pip install "$@"; }
pip_build() { pip_install --no-deps --no-build-isolation --no-cache-dir "$@"; }
hdf5_dir() { echo "/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi"; }
use_petsc() { PETSC_DIR=$("$shared/bin/python" -m petsc --prefix); export PETSC_DIR CFLAGS="-O1 -g0"; }

build_tools() {
    "$python" -m venv --clear "$shared"
    pip_install --upgrade pip
    pip_install numpy scipy cython setuptools wheel mpi4py pkgconfig pybind11
}

build_petsc() {
    local options=(
        --with-fortran-bindings=0 --with-x=0 --with-cudac=0 "--with-make-np=$(nproc)"
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 "--with-hdf5-dir=$(hdf5_dir)" --with-zlib=1
        --with-suitesparse=1 --with-suitesparse-include=/usr/include/suitesparse
        "--with-suitesparse-lib=[-lumfpack,-lklu,-lcholmod,-lbtf,-lccolamd,-lcolamd,-lcamd,-lamd,-lspqr,-lsuitesparseconfig]"
        --with-mumps=1 --with-mumps-include=/usr/include
        "--with-mumps-lib=[-ldmumps,-lzmumps,-lsmumps,-lcmumps,-lmumps_common,-lpord]"
        --with-scalapack=1 --with-scalapack-lib=-lscalapack-openmpi
        --with-ptscotch=1 --with-ptscotch-include=/usr/include/scotch
        "--with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lscotch,-lscotcherr]"
    )
    PETSC_CONFIGURE_OPTIONS="${options[*]}" pip_build "petsc==$PETSC"
}

build_petsc4py() { use_petsc; pip_build "petsc4py==$PETSC"; }
build_slepc() { use_petsc; pip_build "slepc==$PETSC"; }

build_slepc4py() {
    use_petsc
    SLEPC_DIR=$("$shared/bin/python" -c 'import slepc; print(slepc.get_slepc_dir())') pip_build "slepc4py==$PETSC"
}

build_h5py() {
    pip_install "setuptools>=77.0.3" # Python 3.11 comes with one that is too old for h5py and Firedrake.
    CC=mpicc HDF5_MPI=ON HDF5_DIR=$(hdf5_dir) CFLAGS="-O1 -g0" pip_build --no-binary h5py h5py
}

build_firedrake() {
    use_petsc
    pip_install firedrake-rtree libsupermesh rtree petsctools
    CC=mpicc CXX=mpicxx HDF5_DIR=$(hdf5_dir) pip_build "firedrake==$FIREDRAKE"
    # Its dependencies come separately, because those without a wheel need build isolation.
    pip_install "firedrake==$FIREDRAKE"
}

requirements() {
    "$python" - "$checkout/pyproject.toml" <<'PY'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    project = tomllib.load(file)["project"]
extras = (name for group in project["optional-dependencies"].values() for name in group)
print("\n".join(sorted({*project["dependencies"], *extras})))
PY
}

install_requirements() { requirements >"$root/requirements.txt"; pip_install -r "$root/requirements.txt"; }

link_checkout() {
    local venv=$checkout/.venv purelib='import sysconfig; print(sysconfig.get_path("purelib"))' key
    key="$checkout $shared $(cksum <"$checkout/pyproject.toml")"
    [[ -e $venv/linked && $(<"$venv/linked") == "$key" ]] && return 0
    [[ ! -e $venv || -e $venv/made-by-install ]] || die "$venv was not made by this script: move it away first"
    say "linking $venv to the cached packages"
    rm -rf "$venv" && mkdir "$venv" && touch "$venv/made-by-install"
    "$shared/bin/python" -m venv --without-pip "$venv"
    # The first line sees the cached packages. The second gives each rank one thread, as Firedrake asks.
    printf '%s\n' "import site; site.addsitedir('$("$shared/bin/python" -c "$purelib")')" \
        "import os; os.environ.setdefault('OMP_NUM_THREADS', '1')" \
        >"$("$venv/bin/python" -c "$purelib")/firedrake-cache.pth"
    "$venv/bin/python" -m pip install -q --no-deps --no-build-isolation -e "$checkout" >"$root/logs/link.log" 2>&1 ||
        die "could not install the checkout; see $root/logs/link.log"
    mkdir -p "$root/kernels" && ln -s "$root/kernels" "$venv/.cache" # Firedrake's compiled kernels
    ln -s "$shared/bin/ruff" "$venv/bin/ruff"
    echo "$key" >"$venv/linked"
}

main() {
    install_system_packages
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || die "$python is older than 3.11: set PYTHON"
    root=$cache/firedrake-$FIREDRAKE-$("$python" -c 'import sys; print("py%d.%d" % sys.version_info[:2])')
    shared=$root/venv
    mkdir -p "$root/done" "$root/logs"
    exec 9>"$root/lock"
    flock -n 9 || { say "waiting for another install that uses $root"; flock 9; }

    if [[ ! -e $root/done/firedrake ]]; then
        say "will build PETSc and SLEPc $PETSC, parallel h5py and Firedrake $FIREDRAKE in $root"
        say "this takes about 20 minutes on 2 cores and 4 GB, once; if interrupted, run it again to resume"
        check_prerequisites
    fi
    step tools "[1/8] Python build tools (1 minute)" build_tools
    step petsc "[2/8] PETSc (8 minutes)" build_petsc
    step petsc4py "[3/8] petsc4py (3 minutes)" build_petsc4py
    step slepc "[4/8] SLEPc (1 minute)" build_slepc
    step slepc4py "[5/8] slepc4py (1 minute)" build_slepc4py
    step h5py "[6/8] h5py with MPI (2 minutes)" build_h5py
    step firedrake "[7/8] Firedrake (3 minutes)" build_firedrake
    step "requirements-$(requirements | cksum | cut -d' ' -f1)" "[8/8] Python dependencies (1 minute)" \
        install_requirements
    link_checkout
    say "ready: $checkout/.venv/bin/python"
}

main "$@"; exit
