from pathlib import Path

import torch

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
