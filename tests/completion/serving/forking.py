"""Run as a script, since a hang must not take pytest along. Prints what each forked child did."""

import os
import signal
import sys
import threading
import types

import torch

import torchls
from torchls._core import forks
from torchls.errors import InputError

BASKETS = [[1, 2, 3]] * 40


def in_child(name, action):
    if os.fork():
        print(name, os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
        return
    signal.alarm(120)
    try:
        os._exit(0 if action() else 1)
    finally:
        sys.excepthook(*sys.exc_info())
        os._exit(2)


def fit():
    return torchls.ImplicitALS(rank=64, epochs=1, device="cpu").fit(CLICKS)


def answers(model):
    lists = model.recommend(range(100)), model.recommend_for(BASKETS), model.similar_items(1)
    return [top.items for top in lists]


def serves():
    return answers(MODEL) == EXPECTED


def folds_in():
    return serves() and MODEL.fold_in(torchls.Ratings(["new"], [1])).num_users == 301


def is_refused():
    torch.set_num_threads(2)
    try:
        fit()
    except InputError as error:
        return "set_num_threads(1)" in str(error)


def while_held(name, hold, release_by_itself):
    held, done = threading.Event(), threading.Event()

    def holder():
        with hold:
            users, MODEL.user_ids = MODEL.user_ids, None if release_by_itself else MODEL.user_ids
            held.set()
            done.wait(0.1 if release_by_itself else None)
            MODEL.user_ids = users

    thread = threading.Thread(target=holder)
    thread.start()
    held.wait()
    in_child(name, folds_in)
    done.set()
    thread.join()


if __name__ == "__main__":
    torch.set_num_threads(2)
    CLICKS = torchls.data.synthetic_ratings(300, 1200, 20_000)
    fit().save(sys.argv[1])
    MODEL = torchls.load(sys.argv[1])
    EXPECTED = answers(MODEL)
    in_child("serves", serves)
    in_child("trains", lambda: answers(fit()) == EXPECTED)
    while_held("forked during a read", MODEL._lock, release_by_itself=False)
    while_held("forked during a change", MODEL._lock.writing(), release_by_itself=True)
    print("the parent goes on", int(not serves()), flush=True)

    if runtime := forks._gnu_openmp():
        older = types.SimpleNamespace(omp_get_max_threads=runtime.omp_get_max_threads)
        forks._gnu_openmp = lambda: older
        in_child("serves on an older OpenMP", lambda: serves() and answers(fit()) == EXPECTED)
        in_child("gets an error for its threads", is_refused)
