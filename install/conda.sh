# The usual route of install.sh: Python, compilers, MPI, PETSc and SLEPc from conda-forge. It needs no root.

conda_program() {
    local program
    for program in "${MAMBA_EXE:-}" micromamba mamba "${CONDA_EXE:-}" conda; do
        command -v "$program" && return
    done
}

create_with_rattler() {
    local library=$root/rattler pip=("$python" -m pip)
    if ! "${pip[@]}" --version; then
        "$python" -m venv --clear "$root/pip" ||
            die "$python has neither pip nor venv. Install one of them, or put conda, mamba or micromamba on PATH"
        pip=("$root/pip/bin/python" -m pip)
    fi
    "${pip[@]}" install --upgrade --only-binary :all: --target "$library" "py-rattler==0.25.0"
    PYTHONPATH=$library "$python" "$checkout/install/create_environment.py" "$shared" "$@" "$CONDA_PKGS_DIRS"
}

create_environment() {
    local program channel=${RPICKLE_FD_CHANNEL:-conda-forge} packages=$checkout/install/conda-packages.txt
    export CONDA_PKGS_DIRS=$root/downloads
    rm -rf "$shared" "$CONDA_PKGS_DIRS"/*/ # An interrupted run may have unpacked half of a package.
    if program=$(conda_program); then
        "$program" create --yes --prefix "$shared" --override-channels --channel "$channel" --file "$packages"
    else
        create_with_rattler "$channel" "$packages"
    fi
    rm -rf "$CONDA_PKGS_DIRS"
}

# PyOP2 calls the mpicc that PETSc names, and mpicc the compiler that its own file names. Both get full paths, so that
# they work with nothing activated, and beside another MPI. PyOP2 knows GCC's flags only under the names gcc and g++.
name_compilers_by_path() {
    local wrappers=$shared/share/openmpi
    sed -i -E "s#^(CC|CXX) = (mpicc|mpicxx)\$#\1 = $shared/bin/\2#" "$shared/lib/petsc/conf/petscvariables"
    sed -i "s#^compiler=.*#compiler=$shared/bin/gcc#" "$wrappers/mpicc-wrapper-data.txt"
    sed -i "s#^compiler=.*#compiler=$shared/bin/g++#" "$wrappers/mpicxx-wrapper-data.txt"
}

# Looking for libfabric's networks adds a second to every start, so Debian's Open MPI leaves it out too. The default
# test of which interfaces reach each other prints errors in virtual machines.
configure_mpi() {
    local settings=$shared/etc/openmpi-mca-params.conf
    sed -i -E '/^(mtl|btl|reachable) =/d' "$settings"
    printf '%s\n' "mtl = ^ofi" "btl = ^ofi,uct" "reachable = weighted" >>"$settings"
}

# A wheel from PyPI that is imported first would load the system's C++ library, which may be too old for conda's.
preload_cxx_library() {
    echo "import ctypes; ctypes.CDLL('$shared/lib/libstdc++.so.6')" >"$(site_packages "$shared")/libstdcxx.pth"
}

configure_environment() {
    preload_cxx_library
    name_compilers_by_path
    configure_mpi
}

prepare_conda() {
    [[ -e $root/done/settings ]] || say "this PETSc has ParMETIS, which is not free for commercial use:" \
        "see docs/installation.md"
    step settings "settings of that environment" configure_environment
    step tools "Python build tools" install_build_tools
    # The flags and compilers of a cluster's modules are for other libraries than these.
    unset CXXFLAGS CPPFLAGS FFLAGS LDFLAGS CPATH LIBRARY_PATH PKG_CONFIG_PATH OMPI_CC OMPI_CXX OMPI_FC
    export PATH=$shared/bin:$PATH PETSC_DIR=$shared HDF5_DIR=$shared
}
