"""Models and stores at every kind of path and URL."""

import functools
import http.server
import os
import shutil
import threading
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from support import holed_data

import dnsgp
from dnsgp.engine.urls import child_url, is_local, normalise_url
from dnsgp.errors import InputError, StoreError
from dnsgp.model.saving import load
from dnsgp.storage.staging import check_destination, staged

X, Y, TARGETS = holed_data(60)
GP = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=0.3), 0.1)


@pytest.fixture(autouse=True)
def at_home(tmp_path, monkeypatch):
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)


def assert_loads(url, posterior):
    np.testing.assert_allclose(load(url).predict(TARGETS), posterior.predict(TARGETS), atol=1e-9)


@pytest.mark.parametrize(
    ("url", "child"),
    [
        ("/data/m", "/data/m/0"),
        ("s3://bucket/m/", "s3://bucket/m/0"),
        ("memory://what?/m", "memory://what?/m/0"),
        ("https://host/m?key=a/", "https://host/m/0?key=a/"),
        ("zip://m::s3://bucket/m.zip", "zip://m/0::s3://bucket/m.zip"),
        ("zip::s3://bucket/m.zip", "zip://0::s3://bucket/m.zip"),
        ("zip://::https://host/m.zip?key=a", "zip://0::https://host/m.zip?key=a"),
        ("simplecache::zip://m::/m.zip", "simplecache::zip://m/0::file:///m.zip"),
        ("filecache://::s3://bucket/m", "filecache://::s3://bucket/m/0"),
    ],
)
def test_a_child_joins_the_link_that_holds_the_folder(url, child):
    assert child_url(normalise_url(url), "0") == child
    assert is_local(normalise_url(url)) == url.startswith("/")


@pytest.mark.parametrize("folder", ["~", "file://~", "simplecache::~", "simplecache::memory://cached"])
def test_a_replaced_model_and_a_store_are_read_afresh(folder):
    for values in (Y, -Y):
        posterior = GP.fit(X, values)
        posterior.save(f"{folder}/m.zarr", overwrite=True)
        assert_loads(f"{folder}/m.zarr", posterior)
    passes = [GP.fit(X, Y, solver="iterative", store=f"{folder}/work").report.passes for _ in range(2)]
    assert passes == [2, 1]
    assert os.listdir() == ["home"]


@pytest.mark.parametrize("url", ["zip://m.zarr::outer.zip", "zip::inner.zip", "zip://m.zarr::simplecache::outer.zip"])
def test_an_archive_is_read_but_not_written(url):
    posterior = GP.fit(X, Y)
    posterior.save("m.zarr")
    shutil.make_archive("outer", "zip", base_dir="m.zarr")
    shutil.make_archive("inner", "zip", root_dir="m.zarr")
    assert_loads(url, posterior)
    with pytest.raises(StoreError, match="can only be read"):
        posterior.save(url, overwrite=True)
    with pytest.raises(StoreError, match="can only be read"):
        GP.fit(X, Y, solver="iterative", store=url)


class SignedFiles(http.server.SimpleHTTPRequestHandler):
    def send_head(self):
        if parse_qs(urlsplit(self.path).query) != {"key": ["a+b/c="], "v": ["1"]}:
            return self.send_error(403)
        return super().send_head()

    def log_message(self, *arguments):
        pass


def test_a_query_is_sent_with_every_request(tmp_path):
    posterior = GP.fit(X, Y)
    posterior.save("m.zarr")
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(SignedFiles, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            assert_loads(f"http://127.0.0.1:{server.server_port}/m.zarr?key=a%2Bb%2Fc%3D&v=1", posterior)
        finally:
            server.shutdown()


def test_staged_output_goes_to_the_home_folder(tmp_path):
    with staged("~/out.csv", overwrite=False) as temporary:
        open(temporary, "w").close()
    assert (tmp_path / "home" / "out.csv").exists()
    with pytest.raises(InputError, match="exists"):
        check_destination("~/out.csv", (), overwrite=False)
