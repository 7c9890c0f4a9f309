from pathlib import Path


def test_inspect_shows_how_a_file_was_read(torchls):
    Path("odd.csv").write_text("Rating;ISBN;User-ID\n4,5;007;1\n;008;1\n2;009;2\n")
    facts = torchls("inspect odd.csv --json").json()
    assert facts["columns"] == {"user": "User-ID", "item": "ISBN", "value": "Rating"}
    assert (facts["ratings"], facts["empty"], facts["low"], facts["high"]) == (2, 1, 2, 4.5)
    assert facts["first_rows"][0] == {"user": 1, "item": "007", "value": 4.5}
    out = torchls("inspect odd.csv").out
    assert "';'" in out
    assert "007" in out
