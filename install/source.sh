# The other route of install.sh: PETSc and SLEPc built from source, on Debian's compilers, MPI and libraries.

APT_PACKAGES=(
    build-essential cmake git gfortran libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev
    libmumps-dev libscalapack-openmpi-dev libptscotch-dev libsuitesparse-dev libmetis-dev libhwloc-dev
    zlib1g-dev pkg-config ninja-build bison flex patchelf python3 python3-dev python3-venv
    libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 # Gmsh links to these
)

install_system_packages() {
    command -v dpkg-query >/dev/null ||
        die "the build from source needs Debian's packages. Install Firedrake yourself, and run 'pip install .'"
    local missing=() package sudo=()
    for package in "${APT_PACKAGES[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        command -v sudo >/dev/null ||
            die "the build from source needs this, as root: apt-get install --no-install-recommends ${missing[*]}"
        sudo=(sudo)
    fi
    say "installing with apt: ${missing[*]}"
    "${sudo[@]}" apt-get update -qq &&
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" \
            >"$root/logs/apt.log" || die "the step 'apt' failed; see $root/logs/apt.log"
}

require_python() {
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || die "$python is older than 3.11: set PYTHON"
    "$python" -c 'import ensurepip, os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
        die "$python lacks venv or its C headers (python3-venv, python3-dev)"
}

create_venv() {
    "$python" -m venv --clear "$shared"
    install_build_tools
}

build_petsc() {
    local options=(
        --with-fortran-bindings=0 --with-x=0 --with-cudac=0 "--with-make-np=$(env -u OMP_NUM_THREADS nproc)"
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 "--with-hdf5-dir=$HDF5_DIR" --with-zlib=1
        --with-suitesparse=1 --with-suitesparse-include=/usr/include/suitesparse
        "--with-suitesparse-lib=[-lumfpack,-lklu,-lcholmod,-lbtf,-lccolamd,-lcolamd,-lcamd,-lamd,-lspqr,-lsuitesparseconfig]"
        --with-mumps=1 --with-mumps-include=/usr/include
        "--with-mumps-lib=[-ldmumps,-lzmumps,-lsmumps,-lcmumps,-lmumps_common,-lpord]"
        --with-scalapack=1 --with-scalapack-lib=-lscalapack-openmpi
        --with-ptscotch=1 --with-ptscotch-include=/usr/include/scotch
        "--with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lscotch,-lscotcherr]"
    )
    PETSC_CONFIGURE_OPTIONS="${options[*]}" pip_build petsc
}

build_slepc4py() { SLEPC_DIR=$("$shared/bin/python" -c 'import slepc; print(slepc.get_slepc_dir())') pip_build slepc4py; }

prepare_source() {
    if [[ ! -e $root/done/slepc4py ]]; then
        say "building PETSc, SLEPc and Firedrake from source in $root: 10 to 20 minutes on 2 cores"
        install_system_packages
        require_python
    fi
    HDF5_DIR=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
    export HDF5_DIR
    step tools "Python build tools" create_venv
    step petsc "PETSc, the longest step" build_petsc
    PETSC_DIR=$("$shared/bin/python" -m petsc --prefix)
    export PETSC_DIR CFLAGS="-O1 -g0"
    step petsc4py "petsc4py" pip_build petsc4py
    step slepc "SLEPc" pip_build slepc
    step slepc4py "slepc4py" build_slepc4py
}
