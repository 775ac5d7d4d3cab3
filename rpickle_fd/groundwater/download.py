"""Fetches the published Hanford files and checks them.

They were published under the MIT licence by Y. Zong, Y.-H. Yeung, D. Barajas-Solano and A. Tartakovsky, from
the calibration of Cole et al. (2001).
"""

import hashlib
import http.client
import os
import urllib.request
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

from rpickle_fd import InputError
from rpickle_fd.tools import Executor, write_atomically

SOURCE = (
    "https://raw.githubusercontent.com/geekyifei/Bayesian_PICKLE_Hanford/"
    "8a4914df61e3344294eb3155bf233c23541bd437/test/data"
)

CHECKSUMS = {
    "RF1/conduct_log_RF1_16x.mat": "bf6885e79383371cded90e09e4ab89e8383ae9b09b1a43378aba3cca56351dae",
    "RF1/conduct_log_RF1_1x.mat": "2dbbd8a069cbefa4e90a331206c115e08a971ad0ab140d6d9bfbc1c272c04809",
    "RF1/conduct_log_RF1_4x.mat": "4fa8e04ed17d83449dccb85c58023c07fb6ce062cee1da4657e95a208fb20bac",
    "bc/bc_16x.mat": "f4f07c81cf5aba34c01645ce0e1a59ff4f456172a4b05467d4c51c3e83a11367",
    "bc/bc_1x.mat": "ac7c7b39ca4c480472bbfedfda2ad3e12943c972f81bfdbeeba34e11dad23e49",
    "bc/bc_4x.mat": "dbdfa867962e4d170d8a86cb528a2eb207c78c061c189de072af75969a19299f",
    "geom/geom_16x.mat": "8175ccb96eaa3dce57e1a0659e5cc5ef96a148dcccfd99ee1b5390deed93e22d",
    "geom/geom_1x.mat": "2ba1a46fa459ee6225881a256826be2f85b1539afdf8e248d09305f83fc4a998",
    "geom/geom_4x.mat": "797408a7c1ae1d8a182201876f2276fd70a4e96c2693b0f296ffdb6671e94aa7",
    "well_cells/well_cells_16x.mat": "f9a6cca0d1d16f9144ef36833c06fcddfefed81391f4977f80f2b70f4dda765c",
    "well_cells/well_cells_1x.mat": "4e75bbdc9d8f435377664a5f954100299e96d6be586a52a5cb83942e7eb17f7b",
    "well_cells/well_cells_4x.mat": "8ff9bc8ee97c844190179b2d57ebc2802b900ae68dc13d507b698fa8bc4a01b4",
    "yobs/Y_smooth.out": "74cb1b2aa30713fa9095aa0dc4aeeffc99e8148f7f2c85a3c3488d9278bf4bc1",
    "yobs/yobs_100_16x.npy": "575ddc023c9bf320dd0ae24a4b9cba3b73aca20320434ec9a3a3aed2f516f488",
    "yobs/yobs_100_1x.npy": "5d0f1a77701362fc65d59ab9f147aec24b12e0190ae7421810436223a83cf124",
    "yobs/yobs_100_4x.npy": "79586fddb325ce396a2137fe6f3f5f5af6d0e42b7ce211f2e87fac40202d9858",
    "yobs/yobs_10_1x.npy": "8889d12bd4db5600964419ddac81f250b09f8657664da1eb97f2011b38617c09",
    "yobs/yobs_200_1x.npy": "b78bc2aabcec398c438fa152505bed82485c4b5a47246fd5d41455f3d5f25575",
    "yobs/yobs_25_1x.npy": "e5707a0487a30192a2b8694a225cbf0a342f65e9867dd1d6717f5b768b3416c6",
    "yobs/yobs_50_1x.npy": "baf91cef11f898de8c6d641c70a3721e2d3d278f815a2ad1da5bc38cdeb1ff33",
}


def cache_folder() -> Path:
    """Return the folder in which the downloaded files are kept."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rpickle_fd"
    return Path(os.environ.get("RPICKLE_FD_CACHE") or default) / "hanford"


def download_hanford(
    folder: Path | None = None,
    source: str = SOURCE,
    checksums: Mapping[str, str] = CHECKSUMS,
    comm: MPI.Comm = MPI.COMM_SELF,
) -> Path:
    """Fetch each of the Hanford files that is missing or damaged, and return their folder. Collective.

    Args:
        folder: where the files are kept, by default in the user's cache.
        source: the address of the published data.
        checksums: the SHA-256 of each file, by its path. A file that fails its checksum is not kept.
        comm: the ranks that make the call. The first one fetches.

    Raises:
        InputError: if a file cannot be fetched, or fails its checksum.

    Example:
        >>> site = Hanford.read(download_hanford())
    """
    return Executor(comm).on_root(lambda: _fetch(cache_folder() if folder is None else Path(folder), source, checksums))


def _fetch(folder: Path, source: str, checksums: Mapping[str, str]) -> Path:
    """Do the work of :func:`download_hanford` on one rank."""
    for name, expected in checksums.items():
        path = folder / name
        if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == expected:
            continue
        try:
            with urllib.request.urlopen(f"{source}/{name}", timeout=60) as response:
                content = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise InputError(
                f"could not download {source}/{name}: {error}. Try again, or fetch the files and give their folder"
            ) from None
        if hashlib.sha256(content).hexdigest() != expected:
            raise InputError(f"the download of {name} does not match its SHA-256 checksum and was not kept")
        write_atomically(path, content)
    return folder
