"""An example server: it loads a model once, forks workers, and answers in JSON.

    GET /recommend?user=7&k=5&exclude=12,13
    GET /basket?items=3,4&values=5,1
    GET /similar?item=3
    GET /explain?user=7&item=3

It has no authentication and no TLS. In production, put `answer` behind a real web server.
"""

import argparse
import json
import os
import signal
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import torch

import torchls

LONGEST_LIST = 1000  # of results, and of ids in a request


def answer(model: torchls.Recommender, path: str, query: dict[str, str]) -> dict[str, Any] | None:
    """Raises ValueError, of which torchls's `InputError` is one, for a bad request."""
    k = int(query.get("k", 10))
    if k > LONGEST_LIST:
        raise ValueError(f"k must be at most {LONGEST_LIST}")
    excluded = listed(query, "exclude") if "exclude" in query else None
    match path:
        case "/recommend":
            top = model.recommend(listed(query, "user", most=1), k, excluded=excluded)
        case "/basket":
            values = [list(map(float, listed(query, "values")))] if "values" in query else None
            top = model.recommend_for([listed(query, "items")], values, k, excluded=excluded)
        case "/similar":
            top = model.similar_items(listed(query, "item", most=1), k, excluded=excluded)
        case "/explain":
            why = model.explain(listed(query, "user", most=1), listed(query, "item", most=1), k)
            parts = rounded(why.contributions)
            return {"score": round(why.score, 4), "items": why.items, "contributions": parts}
        case _:
            return None
    return {"items": top.items[0], "scores": rounded(top.scores[0])}


def listed(query: dict[str, str], name: str, most: int = LONGEST_LIST) -> list[Any]:
    """To a model "7" is 7, but it finds a number among numbers sooner."""
    if name not in query or len(texts := query[name].split(",")) > most:
        raise ValueError(f"give {name}, with at most {most} value(s)")
    return [int(text) if text.isdecimal() and str(int(text)) == text else text for text in texts]


def rounded(numbers: torch.Tensor) -> list[float]:
    return [round(number, 4) for number in numbers.tolist()]


class Server(ThreadingHTTPServer):
    request_queue_size = 128
    model: torchls.Recommender


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"  # keeps connections open
    timeout = 30
    wbufsize = -1  # one write for each response
    disable_nagle_algorithm = True
    server: Server

    def do_GET(self) -> None:
        try:
            url = urlsplit(self.path)
            found = answer(self.server.model, url.path, dict(parse_qsl(url.query)))
            status, body = (404, {"error": "no such path"}) if found is None else (200, found)
        except ValueError as error:
            status, body = 400, {"error": str(error)}
        text = json.dumps(body).encode() + b"\n"
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(text)))
        self.send_header("X-Worker", str(os.getpid()))
        self.end_headers()
        self.wfile.write(text)

    def log_request(self, *details: Any) -> None:
        """Only errors are logged."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", help="a saved model")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=8000, help="0 takes any free port")
    parser.add_argument("--workers", type=int, default=2, help="processes; one for each core")
    args = parser.parse_args()

    model = torchls.load(args.model)
    # The first requests fill the model's caches, which the workers then share.
    model.recommend(model.user_ids[0])
    model.recommend_for([{model.item_ids[0]: 1}])
    model.similar_items(model.item_ids[0])
    with Server((args.host, args.port), Handler) as server:
        server.model = model
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        workers: list[int] = []
        try:
            workers.extend(start_worker(server) for _ in range(args.workers))
            print(f"Serving on http://{args.host}:{server.server_port}", flush=True)
            workers.remove(os.wait()[0])
            sys.exit("a worker has ended")
        except KeyboardInterrupt:
            pass
        finally:
            for worker in workers:
                os.kill(worker, signal.SIGTERM)
                os.waitpid(worker, 0)


def start_worker(server: Server) -> int:
    if process := os.fork():
        return process
    try:
        torch.set_num_threads(1)  # the other workers have the other cores
        server.serve_forever()
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
