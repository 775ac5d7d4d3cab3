"""The download, against a server on this machine."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

import rpickle_fd as rp
from rpickle_fd.groundwater.download import CHECKSUMS, download_hanford


@pytest.fixture
def served(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "source" / "bc").mkdir(parents=True)
    (tmp_path / "source" / "bc" / "a.bin").write_bytes(b"right")
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "source"))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    checksums = {"bc/a.bin": hashlib.sha256(b"right").hexdigest()}
    yield partial(download_hanford, tmp_path / "copy", f"http://127.0.0.1:{server.server_port}", checksums)
    server.shutdown()
    server.server_close()


def test_files_are_fetched_once_and_again_if_damaged(served, tmp_path):
    copy = served() / "bc" / "a.bin"
    copy.write_bytes(b"rig")
    served()
    (tmp_path / "source" / "bc" / "a.bin").unlink()
    served()
    assert copy.read_bytes() == b"right"


def test_a_wrong_or_missing_file_is_refused_and_not_kept(served, tmp_path):
    (tmp_path / "source" / "bc" / "a.bin").write_bytes(b"wrong")
    with pytest.raises(rp.InputError, match="checksum"):
        served()
    (tmp_path / "source" / "bc" / "a.bin").unlink()
    with pytest.raises(rp.InputError, match="could not download.*404"):
        served()
    assert not (tmp_path / "copy").exists()


def test_the_checksums_are_those_of_the_published_files(hanford_data):
    assert {name: hashlib.sha256((hanford_data / name).read_bytes()).hexdigest() for name in CHECKSUMS} == CHECKSUMS
