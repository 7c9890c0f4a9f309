import inspect

from torchls import read_ratings
from torchls.cli._reading import RATING_OPTIONS
from torchls.data._converting.options import CHOICES


def test_every_reading_option_has_its_flag():
    _path, *keywords = inspect.signature(read_ratings).parameters
    assert [option.name for option in RATING_OPTIONS] == keywords
    for option in RATING_OPTIONS:
        assert set(option.choices or []) == set(CHOICES.get(option.name, []))
