"""Downloads, from a server on loopback."""

import hashlib
import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib import import_module
from types import SimpleNamespace

import pooch
import pytest

from jaxpdet.errors import InputError, JaxpdetError
from jaxpdet.injections.download import RELEASES, Published, download_injections
from jaxpdet.injections.readers import read_injections
from tests.injections import layouts
from tests.injections.simulated_runs import simulated

module = import_module("jaxpdet.injections.download")
FILE = "o1+o2.hdf5"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        state = self.server.state
        state.requests.append(self.path)
        self.send_response(state.status)
        self.send_header("Content-Length", str(len(state.body) + state.missing))
        self.end_headers()
        self.wfile.write(state.body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Serves one simulated release, as "checked" with its checksum and "unchecked" without."""
    layouts.write_endo3(tmp_path / "source", simulated("o3-bbh", 120_000, 2))
    body = (tmp_path / "source").read_bytes()
    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        http.state = SimpleNamespace(body=body, status=200, missing=0, requests=[], http=http)
        monkeypatch.setattr(module, "SERVER", f"http://127.0.0.1:{http.server_port}")
        monkeypatch.setitem(
            RELEASES, "checked", Published(7, FILE, len(body), hashlib.md5(body).hexdigest())
        )
        monkeypatch.setitem(RELEASES, "unchecked", Published(7, FILE))
        monkeypatch.setenv("JAXPDET_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        thread = threading.Thread(target=http.serve_forever, args=(0.01,))
        thread.start()
        yield http.state
        http.shutdown()
        thread.join()


def test_a_release_is_fetched_once_and_can_be_read(server, command, tmp_path):
    status, output, errors = command("download", "checked")
    assert (status, output) == (0, f"{tmp_path / 'cache' / FILE}\n")
    assert "100%" in errors
    assert download_injections("checked").read_bytes() == server.body
    assert server.requests == ["/records/7/files/o1%2Bo2.hdf5?download=1"]
    assert read_injections(output.strip()).draw.name == "o3-bbh"


def test_folder_quiet_and_json(command, tmp_path):
    folder = tmp_path / "new" / "folder"
    status, output, errors = command("download", "checked", "--folder", folder, "--quiet", "--json")
    assert (status, errors) == (0, "")
    assert json.loads(output)["path"] == str(folder / FILE)
    assert [file.name for file in folder.iterdir()] == [FILE]


def test_a_missing_checksum_is_admitted(command):
    status, _, errors = command("download", "unchecked", "--quiet")
    assert status == 0
    assert "no checksum" in errors


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("checked", lambda body: {"body": body[:-1] + bytes([body[-1] ^ 1])}, "MD5 checksum"),
        ("checked", lambda body: {"body": body[:1000]}, "1,000 bytes, not"),
        ("checked", lambda body: {"body": body[:1000], "missing": 50}, "failed"),
        ("checked", lambda body: {"body": b"", "status": 404}, "404"),
        ("unchecked", lambda body: {"body": body[:-1]}, "not a whole HDF5 file"),
        ("unchecked", lambda body: {"body": b"<html>Busy</html>"}, "not a whole HDF5 file"),
    ],
    ids=["corrupt", "short", "dropped", "gone", "short unchecked", "web page"],
)
def test_a_failed_download_leaves_nothing(server, command, tmp_path, name, change, message):
    vars(server).update(change(server.body))
    status, output, errors = command("download", name, "--quiet")
    assert (status, output, errors.count("\n")) == (1, "", 1)
    assert message in errors
    assert not list((tmp_path / "cache").iterdir())


def test_an_interrupt_leaves_nothing(monkeypatch, command, tmp_path):
    def interrupt(*_, **__):
        assert list((tmp_path / "cache").iterdir())
        raise KeyboardInterrupt

    monkeypatch.setattr(pooch, "file_hash", interrupt)
    assert command("download", "checked")[0] == 130
    assert not list((tmp_path / "cache").iterdir())


def test_another_file_of_that_name_is_kept(server, tmp_path):
    (tmp_path / FILE).write_text("mine")
    with pytest.raises(InputError, match=r"is not the release checked.*Remove it"):
        download_injections("checked", folder=tmp_path)
    assert (tmp_path / FILE).read_text() == "mine"
    assert not server.requests


def test_refusals_come_before_any_request(server, monkeypatch, tmp_path):
    with pytest.raises(InputError, match=r"Unknown release 'o5'.*o3-bbh"):
        download_injections("o5")
    with pytest.raises(InputError, match="expected a folder"):
        download_injections("checked", folder=tmp_path / "source")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(JaxpdetError, match="MB free"):
        download_injections("checked")
    assert not server.requests


def test_the_list_holds_each_file_that_a_refusal_recommends(server, command):
    from jaxpdet.injections.readers.assembly import _FILE_TO_FIT

    listed = json.loads(command("download", "--json")[1])
    advised = [f"{entry['file']} (jaxpdet download {name})" for name, entry in listed.items()]
    assert all(advice.startswith(tuple(advised)) for advice in _FILE_TO_FIT.values())
    assert "samples-rpo4ab" in command("download")[1]
    assert not server.requests
