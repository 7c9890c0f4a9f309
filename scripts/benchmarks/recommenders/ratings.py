"""Test RMSE on MovieLens 100K and MovieTweetings: at random, by time, and for unknown films.

"time" trains on the first nine tenths. "new" holds out all ratings of every fifth film. There
cmfrec gets the features as torchls encodes them, and its best of six settings on the test rows.
"""

import argparse
import itertools
import time
from pathlib import Path

import cmfrec
import numpy as np
import scipy.sparse

import torchls
from torchls import ALS, SGD, Auto, Gibbs, Ratings
from torchls.data.internal import Encoding, read_features, select_rows

SPLITS = ("random", "time", "new")
SETS = ("MovieLens", "MovieTweetings")


def divided(ratings: torchls.Ratings, held: np.ndarray) -> tuple[torchls.Ratings, torchls.Ratings]:
    return select_rows(ratings, ~held), select_rows(ratings, held)


def splits_of(ratings: Ratings, at_random: tuple[Ratings, Ratings]) -> dict:
    new = divided(ratings, ratings.item_rows.numpy() % 5 == 0)
    return dict(zip(SPLITS, (at_random, ratings.split_by_time(0.1), new), strict=True))


def cmfrec_on_new_films(train: Ratings, test: Ratings, path: Path) -> float:
    features = read_features("features", path)
    matrix = Encoding.learned(features).encode(features).dense.double().numpy()
    matrix = matrix[features.ids.rows(train.item_ids)]
    items, columns = train.item_rows.unique(return_inverse=True)
    entries = train.values.double().numpy(), (train.user_rows.numpy(), columns.numpy())
    rated = scipy.sparse.coo_matrix(entries, (train.num_users, len(items)))
    errors = []
    for penalty, weight in itertools.product([10.0, 30.0], [1.0, 10.0, 100.0]):
        peer = cmfrec.CMF(k=32, lambda_=penalty, w_item=weight, use_float=False, verbose=False)
        peer.fit(rated, I=matrix[items])
        found = peer.predict_new(test.user_rows.numpy(), I=matrix[test.item_rows])
        found = np.nan_to_num(found, nan=peer.glob_mean_).clip(*train.table.summary()[2:])
        errors.append(np.sqrt(np.mean(np.square(found - test.values.numpy()))))
    return min(errors)


def measure(split: str, train: Ratings, test: Ratings, features: dict, only: list[str]) -> None:
    richest = Gibbs(histories=True, row_noise=True, time_effects=True)
    auto = Auto(future=split == "time", progress=False)
    fits = {"ALS": (ALS(), {}), "SGD": (SGD(), {}), "Gibbs": (Gibbs(), {})}
    fits |= {"richest": (richest, {}), "Auto": (auto, {})}
    fits |= {f"{name}+features": (fits[name][0], features) for name in ("ALS", "Gibbs", "Auto")}
    for name in only or fits:
        if name not in fits:
            continue
        trainer, given = fits[name]
        start = time.perf_counter()
        model = trainer.fit(train, **given)
        line = (
            f"  {name}: {model.evaluate(test)['rmse']:.4f} in {time.perf_counter() - start:.1f} s"
        )
        if hasattr(model, "posterior"):
            asked = test.user_ids[test.user_rows], test.item_ids[test.item_rows], test.times
            errors = (model.predict(*asked).cpu() - test.values).abs()
            line += (
                f", {(errors < 1.96 * model.predict_std(*asked).cpu()).float().mean():.1%} covered"
            )
        print(line, model.recipe or "", flush=True)
    if split == "new" and (not only or "cmfrec" in only):
        print(f"  cmfrec: {cmfrec_on_new_films(train, test, features['item_features']):.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("movielens", type=Path, help="has u.data, u1.*, and the two feature files")
    parser.add_argument("movietweetings", type=Path, help="has ratings.dat and movies.dat")
    parser.add_argument("--users", default="u.user", help="MovieLens's file of user features")
    parser.add_argument("--items", default="u.item", help="and of item features")
    parser.add_argument("--splits", nargs="+", choices=SPLITS, default=SPLITS)
    parser.add_argument("--only", nargs="+", default=[], help="such as Gibbs or Auto+features")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    args = parser.parse_args()

    lens = torchls.read_ratings(args.movielens / "u.data")
    u1 = [torchls.read_ratings(args.movielens / name) for name in ("u1.base", "u1.test")]
    tweets = torchls.read_ratings(args.movietweetings / "ratings.dat")
    held_out = np.random.RandomState(0).rand(len(tweets)) < 0.1
    sets = {
        "MovieLens": (
            splits_of(lens, (u1[0], u1[1])),
            {
                "user_features": args.movielens / args.users,
                "item_features": args.movielens / args.items,
            },
        ),
        "MovieTweetings": (
            splits_of(tweets, divided(tweets, held_out)),
            {"item_features": args.movietweetings / "movies.dat"},
        ),
    }
    for name, split in itertools.product(args.sets, args.splits):
        splits, features = sets[name]
        print(f"{name}, {split}")
        measure(split, *splits[split], features, args.only)


if __name__ == "__main__":
    main()
