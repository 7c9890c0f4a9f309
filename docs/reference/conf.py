"""Sphinx's settings for the API reference, which `scripts/docs` builds from the docstrings."""

import dataclasses
import inspect
import itertools
import re

import torchls

project, release = "torchls", torchls.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_copy_source = False
default_role = "literal"
toc_object_entries_show_parents = "hide"
python_use_unqualified_type_names = True
maximum_signature_line_length = 88

autodoc_member_order = "groupwise"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseException, DataLoader, Module, object, tuple",  # but not theirs
}
napoleon_numpy_docstring = False
napoleon_custom_sections = [("Attributes", "params_style"), ("Shape", "returns_style")]


def section(title, lines):
    """Where the indented lines under a docstring's heading start and stop, if it has one."""
    if f"{title}:" not in lines:
        return None
    start = lines.index(f"{title}:") + 1
    return start, start + len([*itertools.takewhile(lambda line: line[:1] == " ", lines[start:])])


def inherit_sections(app, what, name, value, options, lines):
    """A base class describes the settings and attributes that it gives to its subclasses."""
    if what != "class":
        return
    titles = ["Args", "Attributes"] if dataclasses.is_dataclass(value) else ["Attributes"]
    for base, title in itertools.product(value.__mro__[1:], titles):
        inherited = inspect.cleandoc(base.__doc__ or "").splitlines()
        if not base.__module__.startswith("torchls.") or not (span := section(title, inherited)):
            continue
        if not section(title, lines):
            place = lines.index("Example:") if "Example:" in lines else len(lines)
            lines[place:place] = ["", f"{title}:", ""]
        for entry in re.split(r"\n(?=    \S)", "\n".join(inherited[slice(*span)])):
            start, stop = section(title, lines)
            if not any(
                line.startswith(entry.partition(":")[0] + ":") for line in lines[start:stop]
            ):
                lines[stop:stop] = entry.splitlines()


def keep_formulas(app, what, name, value, options, lines):
    """Docstrings are plain text with backticks: their bars, stars and indents are mathematics."""
    paragraphs, in_section = "\n".join(lines).split("\n\n"), False
    for place, text in enumerate(paragraphs):
        if not text.startswith(" "):
            in_section = re.match(r"\s*\w+:\n", text)
        elif not in_section:
            paragraphs[place] = f"::\n\n{text}"
            continue
        if ">>>" not in text:
            marks = r"(`[^`]*`)(\w?)|[|*\\]|_\b"
            paragraphs[place] = re.sub(marks, escaped, text)
    lines[:] = "\n\n".join(paragraphs).split("\n")


def escaped(found):
    if found[1] is None:
        return "\\" + found[0]
    return f"{found[1]}\\ {found[2]}" if found[2] else found[1]


def name_functions(app, what, name, value, options, signature, returned):
    """A default that is a function shows as its name."""
    return signature and (re.sub(r"<function (\w+)>", r"\1", signature), returned)


def is_described_at_the_top(name, value):
    return name in torchls.__all__ and getattr(torchls, name) is value


def point_to_the_top(app, what, name, value, options, lines):
    if what == "module" and value is not torchls:
        names = [n for n in value.__all__ if is_described_at_the_top(n, getattr(value, n))]
        if links := ", ".join(f":obj:`~torchls.{n}`" for n in names):
            lines += ["", f"These are here as well as in `torchls`: {links}.", ""]


def skip_repeats(app, what, name, value, skip, options):
    """A named tuple's fields are described under its Attributes."""
    is_field = str(value.__doc__).startswith("Alias for field number")
    is_repeat = app.env.docname != "torchls" and is_described_at_the_top(name, value)
    return is_field or is_repeat or None


def setup(app):
    app.connect("autodoc-process-docstring", inherit_sections, priority=300)
    app.connect("autodoc-process-docstring", keep_formulas, priority=400)  # napoleon has 500
    app.connect("autodoc-process-docstring", point_to_the_top, priority=600)
    app.connect("autodoc-process-signature", name_functions)
    app.connect("autodoc-skip-member", skip_repeats)
