"""Creates a conda environment with py-rattler, for machines that have no conda program. Runs on Python 3.8 or later.

python create_environment.py PREFIX CHANNEL PACKAGE_LIST PACKAGE_CACHE
"""

import asyncio
import sys
from pathlib import Path

import rattler


async def create(prefix: str, channel: str, package_list: str, package_cache: str) -> None:
    specs = [line for line in Path(package_list).read_text().splitlines() if not line.startswith("#")]
    gateway = rattler.Gateway(cache_dir=Path(package_cache, "index"))
    records = await rattler.solve([channel], specs, gateway, virtual_packages=rattler.VirtualPackage.detect())
    await rattler.install(records, prefix, Path(package_cache), execute_link_scripts=True, show_progress=False)


if __name__ == "__main__":
    asyncio.run(create(*sys.argv[1:]))
