from pathlib import Path

from torchls import ImplicitALS, backtest


def test_it_reports_and_draws_what_the_library_finds(torchls, log):
    command = "backtest log.csv --repeats sum --rank 2 --windows 2 --fraction 0.2 -k 3"
    windows = backtest(ImplicitALS(rank=2), log, 2, fraction=0.2, k=3, include_seen=True)
    result = torchls(f"{command} --include-seen --json").json()
    assert result == {"method": "implicit", "windows": windows}
    out = torchls(f"{command} --include-seen --plot windows.svg").out
    assert f"{windows[1]['most_bought_ndcg']:.4f} ({windows[1]['most_bought_ndcg_low']:.4f}-" in out
    for text in (out, Path("windows.svg").read_text()):
        for phrase in ["NDCG@3 with repeats", "recent popularity", "2023-11-15"]:
            assert phrase in text


def test_a_model_of_ratings_from_a_config(torchls, stars):
    Path("config.toml").write_text("ratings = 'stars.csv'\nrank = 2\nplot = 'windows.svg'")
    assert "training mean" in torchls("backtest --config config.toml").out
    assert "RMSE" in Path("windows.svg").read_text()
