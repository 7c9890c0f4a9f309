"""Programs written against a release keep working: its signatures and flags only ever grow."""

import inspect
import json
from pathlib import Path

import pytest

from tests.released.surface import flags, public_objects, signatures

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/signatures.json"))
# Released parameters whose default has changed on purpose. Each still takes its released value.
NEW_DEFAULTS = {"keyword_only future=False": "keyword_only future=None"}


def accepts_the_same_calls(now, released):
    def by_position(parameters):
        return [each for each in parameters if each.startswith(("positional", "var_positional"))]

    def is_kept(parameter):
        """It may have gained a default, or a position."""
        parameter = NEW_DEFAULTS.get(parameter, parameter)
        spellings = {parameter, parameter.replace("keyword_only", "positional_or_keyword")}
        return any(each in spellings or each.partition("=")[0] in spellings for each in now)

    def names(parameters):
        return [each.split()[1].partition("=")[0] for each in parameters]

    required = [each for each in now if "=" not in each and not each.startswith("var_")]
    positions = names(by_position(released))
    return (
        all(map(is_kept, released))
        and set(names(required)) <= set(names(released))
        and names(by_position(now))[: len(positions)] == positions
    )


@pytest.mark.parametrize(
    ("now", "accepted"),
    [
        (["positional_or_keyword a", "keyword_only b=1", "keyword_only c=2"], True),
        (["positional_or_keyword a=None", "positional_or_keyword b=1"], True),
        (["positional_or_keyword a", "keyword_only b=2"], False),
        (["positional_or_keyword a", "keyword_only b=1", "keyword_only c"], False),
        (["positional_or_keyword c=0", "positional_or_keyword a", "keyword_only b=1"], False),
        (["positional_or_keyword x", "keyword_only b=1"], False),
    ],
)
def test_the_comparison_tells_growth_from_breakage(now, accepted):
    released = ["positional_or_keyword a", "keyword_only b=1"]
    assert accepts_the_same_calls(now, released) == accepted


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_released_signatures_still_hold(release):
    now, released = signatures(), json.loads((release / "signatures.json").read_text())
    assert [name for name in released if name not in now] == []
    assert {
        name: (parameters, now[name])
        for name, parameters in released.items()
        if parameters is not None and not accepts_the_same_calls(now[name], parameters)
    } == {}


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_released_flags_still_hold(release):
    now = flags()
    for name, released in json.loads((release / "flags.json").read_text()).items():
        command, flag = name.split(" ")
        assert now[command][flag]["values"] == released["values"], name
        assert set(released["choices"]) <= set(now[command][flag]["choices"]), name


def test_every_public_name_is_deliberate():
    listed = (HERE / "public_names.txt").read_text().split()
    assert sorted(name for name, _ in public_objects()) == listed


def test_every_public_name_has_a_docstring():
    missing = [name for name, value in public_objects() if not inspect.getdoc(value)]
    for name, value in public_objects():
        for member_name, member in vars(value).items() if inspect.isclass(value) else []:
            callable_member = inspect.isroutine(member) or isinstance(member, property)
            if callable_member and not member_name.startswith("_"):
                missing += (
                    [] if inspect.getdoc(getattr(value, member_name)) else [f"{name}.{member_name}"]
                )
    assert missing == []
