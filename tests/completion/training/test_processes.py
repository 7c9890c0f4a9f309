"""Training in several real processes, on loopback."""

import json
import os
import pickle
import signal
import socket
import subprocess
import sys
from dataclasses import replace

import pytest
import torch
import torch.distributed as dist

import torchls
from tests.completion.catalogue import EVERYTHING, catalogue
from tests.completion.fits import CLICK_TRAINERS, TRAINERS, pairs, small_split, tables
from tests.completion.kinds import LOG
from tests.completion.training import processes
from torchls.completion.training.half_step import HalfStep
from torchls.completion.training.processes import Processes
from torchls.completion.training.resources import Resources
from torchls.data._preparing import array_file
from torchls.data.internal import as_counts
from torchls.errors import InputError, StoredFileError, TorchlsError

SETTINGS = {"rank": 5, "epochs": 5, "dtype": torch.float64, "device": "cpu"}
ON_CLICKS = {
    "turning": CLICK_TRAINERS["implicit-rich"](**SETTINGS | {"rank": 256, "epochs": 2}),
    "itemknn": torchls.ItemKNN(device="cpu"),
    "popular": torchls.Popular(device="cpu"),
}
BLEND = torchls.Blend(**SETTINGS | {"epochs": 2})


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def work(job, number, count, port, *arguments):
    """Run a job in the environment that torchrun would give it."""
    environment = {"RANK": number, "WORLD_SIZE": count, "MASTER_PORT": port}
    os.environ |= {name: str(value) for name, value in environment.items()}
    os.environ |= {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
    torch.set_num_threads(1)
    job(number, *arguments)


def start(job, count, *arguments):
    port = free_port()
    return [processes.start(work, job, n, count, port, *arguments) for n in range(count)]


def run(job, count, *arguments):
    assert [processes.exit_code(p) for p in start(job, count, *arguments)] == [0] * count


def lopsided():
    """Nearly all ratings are one user's, and there are two users: shards are uneven or empty."""
    return torchls.Ratings([0] * 9 + [1], [*range(9), 0], [1.0, 2, 3, 4, 5, 4, 3, 2, 1, 5])


WITH_FEATURES = {"als": {}, "gibbs": EVERYTHING}


def fit_with_features(method):
    trainer = TRAINERS[method](**SETTINGS | WITH_FEATURES[method] | {"memory_budget": "30kB"})
    return trainer.fit(catalogue().train, item_features=catalogue().items)


def fit_all(number, folder):
    train, valid = small_split()
    prepared = torchls.read_ratings(folder / "prepared")
    for method, trainer in TRAINERS.items():
        fits = {
            "plain": trainer(**SETTINGS).fit(train, valid),
            "torch": trainer(**SETTINGS, backend="torch").fit(train),
            "streamed": trainer(**SETTINGS, memory_budget="10kB").fit(prepared),
            "lopsided": trainer(**SETTINGS).fit(lopsided()),
        }
        for case, model in fits.items():
            model.save(folder / f"{method}-{case}-{number}")
    for method, trainer in ON_CLICKS.items():
        trainer.fit(train).save(folder / f"{method}-{number}")
    BLEND.fit(LOG).save(folder / f"blend-{number}")
    for method in WITH_FEATURES:
        fit_with_features(method).save(folder / f"{method}-features-{number}")


@pytest.fixture(scope="module", params=[2, 3])
def fits(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    torchls.data.prepare(small_split()[0], folder / "prepared")
    run(fit_all, request.param, folder)
    return lambda name: [torchls.load(folder / f"{name}-{n}") for n in range(request.param)]


@pytest.mark.parametrize("case", ["plain", "torch", "streamed", "lopsided"])
@pytest.mark.parametrize("method", TRAINERS)
def test_all_processes_end_with_the_model_that_one_would_train(fits, method, case):
    first, *others = fits(f"{method}-{case}")
    for other in others:
        torch.testing.assert_close(other.state_dict(), first.state_dict(), rtol=0, atol=0)
    train, test = (lopsided(), lopsided()) if case == "lopsided" else small_split()
    alone = TRAINERS[method](**SETTINGS).fit(train)
    if method == "sgd":  # the order of the steps differs
        assert first.evaluate(test)["rmse"] == pytest.approx(alone.evaluate(test)["rmse"], rel=0.1)
    else:
        torch.testing.assert_close(first.predict(*pairs(test)), alone.predict(*pairs(test)))


@pytest.mark.parametrize("method", ON_CLICKS)
def test_all_processes_end_with_the_model_of_clicks_that_one_would_train(fits, method):
    alone = ON_CLICKS[method].fit(small_split()[0])
    for model in fits(method):
        torch.testing.assert_close(tables(model), tables(alone))


def test_all_processes_end_with_one_blend_which_one_would_train(fits):
    (first, *others), alone = fits("blend"), BLEND.fit(LOG)
    for other in others:
        torch.testing.assert_close(other.state_dict(), first.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(tables(first), tables(alone))
    found, expected = (each.predict(*pairs(LOG)) for each in (first, alone))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)  # the logit is in float32


@pytest.mark.parametrize("method", WITH_FEATURES)
def test_processes_learn_from_features_and_times_as_one_would(fits, method):
    expected = tables(fit_with_features(method))
    for model in fits(f"{method}-features"):
        torch.testing.assert_close(tables(model), expected)


def test_each_process_holds_its_share_of_the_ratings():
    train, _ = small_split()
    cpu, held = torch.device("cpu"), []
    for number in range(3):
        place = Resources("native", cpu, torch.float32, Processes(cpu, number, 3), None)
        (solver,) = HalfStep(train, "item", place)._solvers()
        held.append(solver.rows.values.untyped_storage().nbytes() // 4)
    assert sum(held) == len(train)
    assert max(held) - min(held) <= 2 * train.table.counts("item").max()


def fit_until_lost(number, method, path):
    with pytest.raises(TorchlsError, match="start the job again"):
        TRAINERS[method](**SETTINGS | {"epochs": 10**6}).fit(small_split()[0], checkpoint=path)


def resume(number, method, epochs, path):
    model = TRAINERS[method](**SETTINGS | {"epochs": epochs}).fit(small_split()[0], checkpoint=path)
    model.save(f"{path}-{number}")


@pytest.mark.parametrize(("method", "victim"), [("als", 1), ("gibbs", 0), ("sgd", 2)])
def test_a_killed_worker_ends_the_job_and_fewer_processes_resume_it(method, victim, tmp_path):
    path = tmp_path / "checkpoint"

    workers = start(fit_until_lost, 3, method, path)
    processes.wait_for(lambda: len(processes.history_in(path)) >= 3)
    workers[victim].kill()
    codes = [processes.exit_code(worker) for worker in workers]
    assert codes == [-signal.SIGKILL if number == victim else 0 for number in range(3)]

    epochs = len(processes.history_in(path)) + 3
    run(resume, 2, method, epochs, path)
    train, test = small_split()
    resumed, alone = (
        torchls.load(f"{path}-1"),
        TRAINERS[method](**SETTINGS | {"epochs": epochs}).fit(train),
    )
    assert len(resumed.history) == epochs
    tolerance = 0.1 if method == "sgd" else 1e-6
    assert resumed.evaluate(test)["rmse"] == pytest.approx(alone.evaluate(test)["rmse"], tolerance)


def disagree(number):
    train, valid = small_split()
    users, items = pairs(train)
    one_value_apart = train.values.clone()
    one_value_apart[5] += number
    for settings, ratings in [
        ({"rank": 2 + number}, [train]),
        ({"epochs": 2 + number}, [train]),
        ({}, [train, valid if number else None]),
        ({}, [torchls.Ratings(users, items, one_value_apart)]),
        ({}, [torchls.Ratings(users, items, train.values.roll(number))]),
        ({}, [torchls.Ratings([f"{number}{user}" for user in users], items, train.values)]),
    ]:
        with pytest.raises(InputError, match="different ratings or settings"):
            torchls.ALS(**SETTINGS | settings).fit(*ratings)


def test_processes_that_disagree_all_fail():
    run(disagree, 2)


def resume_from_own_paths(number, folder):
    train, valid = small_split()
    for method, epochs_found in [("als", [2, 0]), ("gibbs", [0, 2]), ("als", [1, 3])]:
        path = folder / f"{method}-{epochs_found}-{number}"
        trainer = TRAINERS[method](**SETTINGS, patience=9)
        if epochs := epochs_found[number]:
            replace(trainer, epochs=epochs, distributed=False).fit(train, valid, path)
        stored = processes.history_in(path)
        model, unbroken = trainer.fit(train, valid, path), trainer.fit(train, valid)
        if epochs == max(epochs_found):  # with their seconds, so they were not trained again
            assert model.history[:epochs] == stored
        torch.testing.assert_close(model.predict(*pairs(valid)), unbroken.predict(*pairs(valid)))

    path = folder / f"damaged-{number}"
    if number == 1:
        path.write_text("no checkpoint")
    with pytest.raises(StoredFileError, match="damaged-1 is not a torchls checkpoint"):
        trainer.fit(train, valid, path)


def test_a_checkpoint_path_need_not_be_shared(tmp_path):
    run(resume_from_own_paths, 2, tmp_path)


def fit_from_a_file_or_from_memory(number, folder):
    train, _ = small_split()
    mixed = torchls.data.prepare(train, folder / "prepared") if number == 0 else train
    torchls.ALS(**SETTINGS).fit(mixed, checkpoint=folder / "checkpoint")
    torchls.ALS(**SETTINGS, distributed=False).fit(train, checkpoint=folder / "checkpoint")


def test_a_prepared_file_and_its_source_are_the_same_ratings(tmp_path):
    run(fit_from_a_file_or_from_memory, 3, tmp_path)


def check_a_shard(number, folder):
    array_file._PAGE, array_file._PAGES_CHECKED_AT_OPENING = 512, 0
    train = as_counts(small_split()[0])  # known to have no repeats, as ratings from a file are
    for method in ("als", "implicit", "sgd"):  # Gibbs learns from every user's seen items
        prepared = torchls.data.prepare(train, path := folder / f"{method}-{number}")
        model = TRAINERS[method](**SETTINGS).fit(prepared)
        # Two of the three copies are used, and this process has a third of each.
        assert prepared.table.file._checked.mean() < 0.3, method
    path.unlink()
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert torch.equal(each.interactions.rows().columns, train.table.grouped("user").columns)

    prepared = torchls.data.prepare(train, path)
    model = torchls.MatrixFactorization.from_ratings(prepared)
    with path.open("r+b") as file:
        file.seek(prepared.table.file.places["by_user.columns"]["offset"] + 5000)
        file.write(b"oops")
    with pytest.raises(StoredFileError, match="damaged"):
        model.recommend(0)


def test_each_process_checks_only_its_shard_of_a_prepared_file(tmp_path):
    run(check_a_shard, 3, tmp_path)


def fit_beside_gpus(number):
    dist.init_process_group("cuda:gloo")  # like "nccl", it has no backend for CPU tensors
    with pytest.raises(RuntimeError, match="device type cpu"):
        dist.all_reduce(torch.zeros(1))
    train, _ = small_split()
    together = torchls.ALS(**SETTINGS).fit(train)
    alone = torchls.ALS(**SETTINGS, distributed=False).fit(train)
    torch.testing.assert_close(together.state_dict(), alone.state_dict())
    assert dist.get_backend_config() == "cuda:gloo"


def test_a_cpu_fit_runs_inside_a_group_for_gpus_only():
    run(fit_beside_gpus, 2)


def wait_in_vain(number, finished):
    dist.init_process_group("gloo")  # with torch's timeout of half an hour
    Processes.join(torch.device("cpu"), 3)
    if number == 0:
        with pytest.raises(TorchlsError, match="did not answer within the timeout"):
            torchls.ALS(**SETTINGS, timeout=3).fit(small_split()[0])
        finished.touch()
    processes.wait_for(finished.exists)


def test_the_timeout_holds_inside_a_programs_own_group(tmp_path):
    run(wait_in_vain, 2, tmp_path / "finished")


def test_torchrun_starts_the_same_command(tmp_path):
    train, test = small_split()
    torchls.data.prepare(train, tmp_path / "train")
    torchls.data.prepare(test, tmp_path / "test")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    command = ["-m", "torchls", "train", "train", "--test=test", "--out=model", "--json"]
    done = subprocess.run(
        [*torchrun, *command, "--device=cpu"],
        cwd=tmp_path,
        env=os.environ | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)},
        stdout=subprocess.PIPE,
        timeout=processes.PATIENCE,
        check=True,
    )
    assert isinstance(json.loads(done.stdout), dict)  # one process printed
    expected = torchls.ALS(device="cpu").fit(train).evaluate(test)["rmse"]
    assert torchls.load(tmp_path / "model").evaluate(test)["rmse"] == pytest.approx(expected, 1e-5)
