from pathlib import Path

import pytest
import torch

from tests.completion.untrained import triples
from torchls import load, read_ratings

NEW = "user,item,rating\nnew,100,5\nnew,101,1\nu1,500,4\nu1,102,2\n"


def test_fold_in_appends_and_replaces_the_models_own_file(torchls, model):
    Path("new.csv").write_text(NEW)
    outcome = torchls("fold-in model new.csv --append --out model --json")
    assert outcome.json() == {"ratings": 4, "new_users": 1, "new_items": 1, "model": "model"}
    assert outcome.err == ""
    model.fold_in(read_ratings("new.csv"), append=True)
    torch.testing.assert_close(load("model").state_dict(), model.state_dict())


def test_a_lost_history_is_reported_and_no_input_is_overwritten(torchls, model):
    Path("new.csv").write_text(NEW)
    assert "--append" in torchls("fold-in model new.csv --out other").err
    assert torchls("fold-in model new.csv").status == 2
    assert torchls("fold-in model new.csv --out new.csv").status == 2
    assert load("model").num_users == model.num_users


@pytest.mark.parametrize("flags", ["", "--valid-fraction 0.2", "--method implicit"])
def test_a_model_from_train_takes_an_append_and_keeps_hiding_what_was_held_out(torchls, flags):
    assert torchls(f"train all.csv --rank 3 --holdout 0.3 --out model {flags}").status == 0
    before, ratings = load("model"), read_ratings("all.csv")
    users = [user for user in ratings.user_ids if before.known_rows("user", user) >= 0]
    unseen = {user: set(before.recommend(user, 99).items[0]) for user in users}
    assert not any(item in unseen.get(user, ()) for user, item, _ in triples(ratings))
    new = {user: min(items) for user, items in unseen.items() if items}
    lines = ["user,item,rating", *(f"{user},{item},4" for user, item in new.items())]
    Path("today.csv").write_text("\n".join(lines))
    assert torchls("fold-in model today.csv --append --out model")[::2] == (0, "")

    after, train = load("model"), ratings.split(0.3)[0]
    train = train.split(0.2)[0] if "valid" in flags else train
    for user, item in new.items():
        basket = {own: value for owner, own, value in triples(train) if owner == user} | {item: 4}
        expected = before.recommend_for([basket], k=99, allowed=unseen[user])
        torch.testing.assert_close(after.recommend(user, 99).scores, expected.scores)
