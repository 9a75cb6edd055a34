import functools
import hashlib
import http.server
import shutil
import socket
import threading
from types import SimpleNamespace

import pandas as pd
import pooch
import pytest

from ssm_jax import DataError, datasets
from ssm_jax.datasets import download, remote
from tests.outside import shared_path, shared_table

CONTENT = b"year,count\n2001,5\n"
PATH = "data/counts.csv"
SOURCE = download.Source("birds", "owner/repo", "abc", {PATH: hashlib.sha256(CONTENT).hexdigest()})


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Every test here downloads from this server on loopback, into a cache of its own."""
    served = SimpleNamespace(root=tmp_path / "served", cache=tmp_path / "cache", requests=[])

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *args):
            served.requests.append(self.path)

    def put(source, path, content):
        file = served.root / source.repository / source.commit / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)

    served.put = put
    handler = functools.partial(Handler, directory=served.root)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as httpd:
        thread = threading.Thread(target=httpd.serve_forever, args=(0.01,))
        thread.start()
        monkeypatch.setattr(download, "HOST", f"http://127.0.0.1:{httpd.server_port}")
        monkeypatch.setattr(pooch, "os_cache", lambda name: served.cache)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("SSM_JAX_DATA", raising=False)
        yield served
        httpd.shutdown()
        thread.join()


@pytest.mark.parametrize(
    ("load", "shape", "first"),
    [
        (datasets.lynx, (114, 3), {"year": 1821, "lynx": 269, "sunspots": 6.6}),
        (datasets.nile, (100, 2), {"year": 1871, "flow": 1120}),
        (datasets.tutorial_series, (30, 7), {"t": 1, "ricker_poisson_count": 1}),
    ],
)
def test_bundled_tables_need_no_network(load, shape, first, server):
    table = load()
    assert table.shape == shape
    assert table.iloc[0][list(first)].to_dict() == first
    assert not server.requests


@pytest.mark.parametrize(
    ("load", "source", "tidy", "options"),
    [
        (datasets.bison, remote._BISON, "bison", {"usecols": range(5)}),
        (datasets.bison_climate, remote._BISON, "bison_gcm_jan_precip_in", {"index_col": "year"}),
        (datasets.measles_niger, remote._MEASLES, "measles_niger", {"parse_dates": ["date"]}),
        (datasets.wildebeest, remote._WILDEBEEST, "wildebeest", {}),
        (datasets.lynx_hare, remote._LYNX_HARE, "lynx_hare", {}),
    ],
)
def test_downloads_tidy_to_the_known_tables(load, source, tidy, options, server):
    originals = shared_path("data/upstream")
    for path in source.files:
        server.put(source, path, (originals / source.name / path.split("/")[-1]).read_bytes())
    table = load()
    # The known ensemble is rounded to six decimals.
    expected = shared_table(f"data/{tidy}.csv", **options)
    pd.testing.assert_frame_equal(table, expected, rtol=0, atol=6e-7)
    server.requests.clear()
    pd.testing.assert_frame_equal(load(folder=originals), table)
    assert not server.requests


def test_a_file_is_downloaded_once_and_again_if_its_copy_is_damaged(server):
    server.put(SOURCE, PATH, CONTENT)
    file = download.fetch(SOURCE, PATH, None)
    assert download.fetch(SOURCE, PATH, None).read_bytes() == CONTENT
    assert server.requests == ["/owner/repo/abc/data/counts.csv"]
    file.write_bytes(CONTENT[:5])
    assert download.fetch(SOURCE, PATH, None).read_bytes() == CONTENT


def test_a_changed_download_is_refused_and_not_kept(server):
    server.put(SOURCE, PATH, b"<html>Sign in</html>")
    with pytest.raises(DataError, match="SHA-256 differs"):
        download.fetch(SOURCE, PATH, None)
    assert not [path for path in server.cache.rglob("*") if path.is_file()]


def test_a_file_that_has_gone_names_its_address():
    with pytest.raises(DataError, match=r"abc/data/counts.csv failed: 404"):
        download.fetch(SOURCE, PATH, None)


def test_a_cache_that_cannot_be_written_is_named(server):
    server.put(SOURCE, PATH, CONTENT)
    server.cache.write_text("a file, where the folder should be")
    with pytest.raises(DataError, match=r"cannot be kept in .*cache"):
        download.fetch(SOURCE, PATH, None)


def test_offline_says_what_to_do_and_the_cache_still_serves(server, monkeypatch):
    server.put(SOURCE, PATH, CONTENT)
    download.fetch(SOURCE, PATH, None)
    with socket.create_server(("127.0.0.1", 0)) as closed:
        port = closed.getsockname()[1]
    monkeypatch.setattr(download, "HOST", f"http://127.0.0.1:{port}")
    assert download.fetch(SOURCE, PATH, None).read_bytes() == CONTENT
    with pytest.raises(DataError, match=r"wildebeest\.RData cannot be reached.*offline.*folder="):
        datasets.wildebeest()


def test_a_users_folder_replaces_the_download(server, tmp_path, monkeypatch):
    server.put(SOURCE, PATH, CONTENT)
    (folder := tmp_path / "mine" / "birds").mkdir(parents=True)
    monkeypatch.setenv("SSM_JAX_DATA", str(folder.parent))
    with pytest.raises(DataError, match=r"counts\.csv is in neither.*Nothing is downloaded"):
        download.fetch(SOURCE, PATH, None)
    (folder / "counts.csv").write_bytes(CONTENT)
    assert download.fetch(SOURCE, PATH, None) == folder / "counts.csv"

    other = shutil.copytree(folder, tmp_path / "other")
    assert download.fetch(SOURCE, PATH, other) == other / "counts.csv"
    (other / "counts.csv").write_bytes(CONTENT + b"2002,6\n")
    with pytest.raises(DataError, match="SHA-256 differs"):
        download.fetch(SOURCE, PATH, other)
    assert not server.requests
