import copy
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.completion.kinds import trained
from tests.conftest import ROOT
from torchls import Ratings
from torchls._core.locks import ReadWriteLock


@pytest.fixture
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


QUESTIONS = [
    lambda model: model.recommend("u1", 50).items,
    lambda model: model.recommend(["u1", "guest 2", "guest 4"], 50, excluded=[101]).items,
    lambda model: model.recommend_for([{100: 5, 502: 1}], k=50).items,
    lambda model: model.similar_items(100, 50).items,
    lambda model: model.predict(["u1", "guest 3"], [501, 100]).tolist(),
    lambda model: copy.deepcopy(model).recommend("u1", 50).items,
]


@pytest.mark.parametrize("kind", ["gibbs", "implicit with neighbors", "knn"])
def test_readers_see_the_model_before_or_after_a_fold_in(kind, frequent_switches):
    """Each fold-in adds an item and a user, and refreshes another user."""
    changes = [
        Ratings(
            ["u1", "u1", "u2", f"guest {n}"], [500 + n, 110 + n, 500 + n, 100], [5, 1, 4, n + 1]
        )
        for n in range(6)
    ]
    model = trained(kind)
    states = [[ask(model) for ask in QUESTIONS]]
    for change in changes:
        model.fold_in(change, append=True)
        states.append([ask(model) for ask in QUESTIONS])
    model, finished = trained(kind), threading.Event()

    def read(number):
        answers = [QUESTIONS[number](model)]
        while not finished.is_set() and len(answers) < 100:
            answers.append(QUESTIONS[number](model))
        return all(answer in [state[number] for state in states] for answer in answers)

    with ThreadPoolExecutor(len(QUESTIONS)) as pool:
        readers = [pool.submit(read, number) for number in range(len(QUESTIONS))]
        try:
            for change in changes:
                model.fold_in(change, append=True)
        finally:
            finished.set()
        assert all(reader.result() for reader in readers)
    assert [ask(model) for ask in QUESTIONS] == states[-1]


def test_fold_ins_from_many_threads_all_count(frequent_switches):
    model = trained("implicit")
    baskets = [[100 + n, 120 + n % 7] for n in range(16)]
    expected = model.recommend_for(baskets).items

    def visit(n):
        return (
            model.fold_in(Ratings([f"guest {n}"] * 2, baskets[n])).recommend(f"guest {n}").items[0]
        )

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(visit, range(16))) == expected


def test_readers_share_and_a_writer_waits_for_them():
    access, written = ReadWriteLock(), threading.Event()

    def read():
        with access:
            return True

    def write():
        with access.writing(), access:
            written.set()

    with ThreadPoolExecutor(1) as pool:
        with access:
            assert pool.submit(read).result(60)
            pool.submit(write)
            assert not written.wait(0.05) and read()
        assert written.wait(60)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_child_serves_and_trains(tmp_path):
    command = [sys.executable, "-m", "tests.completion.serving.forking", tmp_path / "model"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    outcomes = dict(line.rsplit(" ", 1) for line in done.stdout.splitlines())
    assert len(outcomes) >= 5 and set(outcomes.values()) == {"0"}, (outcomes, done.stderr)
    assert done.returncode == 0, done.stderr
