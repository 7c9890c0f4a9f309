"""The example server's response times on loopback, as its clients see them."""

import argparse
import http.client
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import torchls

SERVE = Path(__file__).parents[2] / "serve.py"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a saved model of clicks")
    parser.add_argument("--workers", default="2")
    parser.add_argument("--clients", type=int, nargs="+", default=[1, 8])
    parser.add_argument("--requests", type=int, default=1000)
    args = parser.parse_args()
    model, draw = torchls.load(args.model), np.random.default_rng(0)
    users = model.user_ids[draw.integers(model.num_users, size=args.requests)]
    baskets = model.item_ids[draw.integers(model.num_items, size=(args.requests, 10))]
    kinds = {
        "known user": [f"/recommend?user={user}" for user in users],
        "basket of 10": ["/basket?items=" + ",".join(map(str, items)) for items in baskets],
    }
    command = [sys.executable, SERVE, args.model, "--port", "0", "--workers", args.workers]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            port = int(server.stdout.readline().rsplit(":", 1)[1])
            for kind, paths in kinds.items():
                for clients in args.clients:
                    print(f"{kind}, {clients} client(s): {measured(port, paths, clients)}")
        finally:
            server.terminate()


def measured(port: int, paths: list[str], clients: int) -> str:
    start, shares = time.perf_counter(), [paths[n::clients] for n in range(clients)]
    with ThreadPoolExecutor(clients) as pool:
        times = np.concatenate(list(pool.map(partial(client, port), shares)))
    rate = len(paths) / (time.perf_counter() - start)
    median, slow = 1e3 * np.percentile(times, [50, 99])
    return f"median {median:.2f} ms, 99th percentile {slow:.2f} ms, {rate:,.0f} a second"


def client(port: int, paths: list[str]) -> list[float]:
    """Each request follows the last one's answer, on one connection."""
    connection, times = http.client.HTTPConnection("127.0.0.1", port, timeout=30), []
    for path in paths:
        start = time.perf_counter()
        connection.request("GET", path)
        response = connection.getresponse()
        body = response.read()
        times.append(time.perf_counter() - start)
        if response.status != 200:
            raise SystemExit(f"{path}: {body.decode()}")
    connection.close()
    return times


if __name__ == "__main__":
    main()
