"""Downloads, by the hub's real client from a small server on this machine."""

import hashlib
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from huggingface_hub import constants

from napari_neuroreg import Cancelled, InputError, Progress
from napari_neuroreg.methods.nets import hub
from napari_neuroreg.methods.nets.hub import Unavailable, fetch
from napari_neuroreg.model.settings import DEFAULT_BACKBONE

#: More than Python holds back before it writes to a file.
PIECE = 2**18
CONTENT = {"config.json": b"{}", "model.safetensors": bytes(10 * PIECE)}


@pytest.fixture
def server(monkeypatch, tmp_path):
    state = SimpleNamespace(asked=[], answering=threading.Event(), sending=threading.Event())
    state.pause_s = 0
    state.answering.set()

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            *_, revision, file = self.path.split("/")
            state.asked.append((self.command, revision, file))
            state.answering.wait(20)
            self.send_response(200 if file in CONTENT else 404)
            self.send_header("X-Repo-Commit", "1" * 40 if revision == "main" else revision)
            self.send_header("ETag", hashlib.sha256(file.encode()).hexdigest())
            self.send_header("Content-Length", len(CONTENT.get(file, b"")))
            self.end_headers()
            return CONTENT.get(file, b"")

        def do_GET(self):
            content = self.do_HEAD()
            if len(content) > PIECE:
                state.sending.set()
            for start in range(0, len(content), PIECE):
                self.wfile.write(content[start : start + PIECE])
                time.sleep(state.pause_s)

        def log_message(self, *words):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        address = f"http://127.0.0.1:{http.server_port}"
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, address)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "ENDPOINT", address)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        monkeypatch.setattr(constants, "DOWNLOAD_CHUNK_SIZE", PIECE)
        threading.Thread(target=http.serve_forever, args=[0.01], daemon=True).start()
        threads = set(threading.enumerate())
        yield state
        state.answering.set()
        # A download that was given up goes on, and must end before the real cache is back.
        for thread in set(threading.enumerate()) - threads:
            if thread.name.endswith("(run)"):
                thread.join(20)
        http.shutdown()


def test_a_hub_name_is_downloaded_once_under_a_progress_bar(server):
    steps = []
    folder = fetch("a-lab/dino", Progress(lambda *step: steps.append(step)))
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == CONTENT
    assert steps[-1] == ("download a-lab/dino", 1.0)
    server.asked.clear()
    assert (fetch("a-lab/dino", Progress()), server.asked) == (folder, [])


def test_the_default_backbone_is_asked_for_by_its_commit(server):
    folder = fetch(DEFAULT_BACKBONE, Progress())
    assert {revision for _, revision, file in server.asked if file in CONTENT} == {folder.name}
    server.asked.clear()
    assert (fetch(DEFAULT_BACKBONE, Progress()), server.asked) == (folder, [])


def test_a_download_can_be_cancelled(server):
    server.pause_s = 0.05
    progress = Progress(lambda *step: server.sending.is_set() and progress.cancel())
    with pytest.raises(Cancelled):
        fetch("a-lab/dino", progress)


def test_a_silent_hub_is_given_up(server, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_ETAG_TIMEOUT", 0.2)
    server.answering.clear()
    with pytest.raises(Unavailable, match=r"Timeout.*Check the name and the connection"):
        fetch("a-lab/dino", Progress())


def test_two_workers_share_one_download(server):
    server.pause_s = 0.05
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(fetch, DEFAULT_BACKBONE, Progress())
        assert server.sending.wait(20)
        assert fetch(DEFAULT_BACKBONE, Progress()) == first.result()
    assert [ask[::2] for ask in server.asked].count(("GET", "model.safetensors")) == 1


def test_another_backbone_without_transformers_gives_the_line_to_install_it(tmp_path, monkeypatch):
    (tmp_path / "config.json").write_text('{"model_type": "dinov3_vit"}')
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match=r'pip install "\.\[backbones\]"'):
        hub.read_pretrained(tmp_path, ("dinov2", "dinov3_vit"), "a ViT")
