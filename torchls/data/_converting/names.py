"""What columns are usually called."""

import re

_USERS = "user uid customer cust reviewer member visitor profile account client player reader u"
_ITEMS = (
    "item iid movie film product isbn asin parentasin book song track artist anime game app "
    "business joke recipe article video content sku stockcode mid title i"
)
_RATINGS = "rating ratings bookrating rate score stars star overall grade vote value"
_COUNTS = "weight plays playcount listencount count clicks views quantity confidence"
_TIMES = "timestamp time datetime date ts unixreviewtime unixtime ratedat createdat eventtime t"


def _id_names(words: str) -> list[str]:
    """A column of ids wins over a column of names."""
    endings = ("id", "", "idx", "index", "no", "key", "s", "name", "title")
    return [word + ending for ending in endings for word in words.split()]


USUAL_NAMES = {
    "user": _id_names(_USERS),
    "item": _id_names(_ITEMS),
    "value": f"{_RATINGS} {_COUNTS} preference label r".split(),
    "time": _TIMES.split(),
}
_ROLE_OF_NAME = {name: role for role, names in USUAL_NAMES.items() for name in names}

# Plain names that give a column its role only if its cells agree.
_DEEDS = "play|click|view|purchase|order|listen|visit|stream|hit|unit|event|interaction"
COUNT_NAME = re.compile(
    rf"(total|num|numberof|nb|n)?(({_DEEDS})s|({_DEEDS}|item|product)?(counts?|cnt|qty|quantity))"
    r"|freq(uency)?|(play|watch)time|unitssold|(quantity|qty)(sold|ordered)"
)
FLAG_NAME = re.compile(
    r"(is|has|was|did)?(liked?|click(ed)?|purchased?|bought|watch(ed)?|viewed|read|played|"
    r"recommend(ed)?|favou?rited?|loved|saved|converted|positive|relevant|(voted|thumbs?)up)"
)
EVENT_NAME = re.compile(
    r"(user)?(event|action|behaviou?r|interaction|activity|feedback)(type|name|kind)?|btag"
)
TIME_NAME = re.compile(r"day|dt|ds|when|.*(ed(at|on)|time)")
ROW_LABELS = {"", "index", "indexlevel0", "unnamed", "id", "row"}

_COUNT_WORDS = {*_COUNTS.split(), "num", "size", "amount", "hours", "minutes", "duration"}


def usual_role(name: str) -> str | None:
    return _ROLE_OF_NAME.get(plain_name(name))


def plain_name(name: str) -> str:
    """`User-ID`, `userId` and `user_id:token` are all `userid`."""
    return re.sub(r"[\W_]", "", name.partition(":")[0].casefold())


def is_count_name(name: str) -> bool:
    """For `plays` and `orderQty`, and not for `discount`."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
    return words.isdisjoint(_RATINGS.split()) and any(
        word in _COUNT_WORDS or COUNT_NAME.fullmatch(word) for word in (*words, plain_name(name))
    )
