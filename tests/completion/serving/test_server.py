"""The example server, on loopback."""

import http.client
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.completion.kinds import trained
from tests.conftest import ROOT

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")


@pytest.fixture(scope="module")
def model():
    return trained("implicit with neighbors")


@pytest.fixture(scope="module")
def get(model, tmp_path_factory):
    path, workers = tmp_path_factory.mktemp("server") / "model", set()
    model.save(path)
    command = [sys.executable, "-m", "scripts.serve", path, "--port", "0", "--workers", "2"]

    def get(target):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=300)
        connection.request("GET", target)
        response = connection.getresponse()
        workers.add(int(response.headers["X-Worker"]))
        outcome = response.status, json.load(response)
        connection.close()
        return outcome

    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as server:
        try:
            port = int(server.stdout.readline().rsplit(":", 1)[1])
            yield get
        finally:
            server.terminate()
    assert server.returncode == 0 and server.pid not in workers
    assert not any(os.path.exists(f"/proc/{worker}") for worker in workers)


def test_concurrent_clients_get_the_models_own_answers(get, model):
    expected = {}
    for n in range(30):
        item = 100 + n
        expected |= {
            f"/recommend?user=u{n}&k=5": model.recommend(f"u{n}", 5).items[0],
            f"/recommend?user=u{n}&exclude={item}": model.recommend(f"u{n}", excluded=item).items[
                0
            ],
            f"/basket?items={item},139&values=2,1": model.recommend_for([{item: 2, 139: 1}]).items[
                0
            ],
            f"/similar?item={item}": model.similar_items(item).items[0],
            f"/explain?user=u{n}&item={item}&k=3": model.explain(f"u{n}", item, 3).items,
        }
    with ThreadPoolExecutor(8) as clients:
        found = [body["items"] for _, body in clients.map(get, expected)]
    assert found == list(expected.values())


@pytest.mark.parametrize(
    ("target", "status", "message"),
    [
        ("/recommend", 400, "give user"),
        ("/recommend?user=u1&k=0", 400, "k must be"),
        ("/recommend?user=u1&k=1001", 400, "at most 1000"),
        ("/basket?items=100&values=nan", 400, "finite"),
        ("/basket?items=100,101&values=1", 400, "a number for each item"),
        ("/elsewhere", 404, "no such path"),
    ],
)
def test_a_bad_request_gets_its_reason(get, target, status, message):
    found, body = get(target)
    assert found == status and message in body["error"]
