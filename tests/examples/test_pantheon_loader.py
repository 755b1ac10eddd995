import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from urllib.parse import unquote

import numpy as np
import pooch
import pytest

from moped_jax.examples import pantheon

TABLE, COVARIANCE = "Pantheon+SH0ES.dat", "Pantheon+SH0ES_STAT+SYS.cov"
MADE_UP = {
    TABLE: b"CID zHD zHEL MU_SH0ES\na 0.01 0.011 33\nb 0.1 0.11 38\nc 0.5 0.51 42\n",
    COVARIANCE: b"3\n9 0 0\n0 1 0.25\n0 0.2502 2\n",
}


@pytest.fixture
def release(monkeypatch, tmp_path):
    """A made-up release on a loopback server, and an empty cache."""
    release = SimpleNamespace(files=dict(MADE_UP), requests=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            release.requests.append(name := unquote(self.path[1:]))
            self.send_response(200 if name in release.files else 404)
            self.end_headers()
            self.wfile.write(release.files.get(name, b""))

    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in MADE_UP.items()}
    monkeypatch.setattr(pantheon, "_SHA256", hashes)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setattr(pantheon, "BASE_URL", f"http://127.0.0.1:{server.server_port}/")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield release
        server.shutdown()


@pytest.mark.slow
def test_the_official_files_give_1590_supernovae(shared_data):
    data = pantheon.load(shared_data / "pantheon_plus")
    assert data.redshift.shape == data.distance_modulus.shape == (1590,)
    assert data.redshift.min() > 0.01
    assert np.array_equal(data.covariance, data.covariance.T)
    assert np.linalg.cholesky(data.covariance).shape == (1590, 1590)


def test_a_download_is_cut_and_symmetrised(release, tmp_path):
    data = pantheon.load(tmp_path / "new" / "folder", download=True)
    assert data.redshift.tolist() == [0.1, 0.5]
    assert data.heliocentric_redshift.tolist() == [0.11, 0.51]
    assert data.distance_modulus.tolist() == [38, 42]
    np.testing.assert_allclose(data.covariance, [[1, 0.2501], [0.2501, 2]])


def test_the_cache_is_filled_once(release):
    for download in (True, True, False):
        pantheon.load(download=download)
    assert release.requests == [TABLE, COVARIANCE]


def test_nothing_is_fetched_unasked(release, tmp_path):
    for folder in (None, tmp_path):
        with pytest.raises(FileNotFoundError, match="download=True"):
            pantheon.load(folder)
    assert not release.requests


def test_a_corrupt_download_is_refused_and_not_kept(release, tmp_path):
    release.files[COVARIANCE] = MADE_UP[COVARIANCE][:-3]
    with pytest.raises(ValueError, match="wrong SHA-256"):
        pantheon.load(tmp_path, download=True)
    assert [path.name for path in tmp_path.iterdir()] == [TABLE]


def test_a_failed_download_says_where_to_put_the_file(release, tmp_path):
    release.files.clear()
    with pytest.raises(OSError, match=r"404.*put the file in"):
        pantheon.load(tmp_path, download=True)


@pytest.mark.parametrize("download", [False, True])
def test_an_edited_file_is_refused_and_left_alone(download, release, tmp_path):
    edited = MADE_UP[TABLE].replace(b"38", b"39")
    (tmp_path / TABLE).write_bytes(edited)
    with pytest.raises(ValueError, match="not the official file"):
        pantheon.load(tmp_path, download=download)
    assert (tmp_path / TABLE).read_bytes() == edited
    assert not release.requests
