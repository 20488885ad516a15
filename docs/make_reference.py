"""Writes docs/reference.md from the docstrings. A test fails while the two differ."""

import inspect
import re
from pathlib import Path

import clresample as clr

PAGE = Path(__file__).with_name("reference.md")
HEAD = "# Reference\n\n`python docs/make_reference.py` writes this page from the docstrings."


def signature(name, function):
    found = inspect.signature(function)
    bare = [
        each.replace(annotation=each.empty)
        for each in found.parameters.values()
        if each.name not in ("self", "cls")
    ]
    return f"{name}{found.replace(parameters=bare, return_annotation=found.empty)}"


def markdown(docstring):
    """Turn Google-style sections into lists, and examples into code."""
    for block in inspect.cleandoc(docstring).replace("``", "`").split("\n\n"):
        title, _, body = block.partition("\n")
        if title.startswith(">>>"):
            yield f"```pycon\n{block}\n```"
        elif title in ("Args:", "Attributes:", "Raises:"):
            entries = re.sub(r"^    (\S[^:]*):", r"- `\1`:", body, flags=re.M)
            yield f"{title.replace('Args', 'Arguments')}\n{entries.replace(' ' * 8, '  ')}"
        else:
            yield re.sub(r"^Returns:\n +(.)", lambda m: "Returns: " + m[1], block).replace(
                "\n    ", "\n"
            )


def members(kind, public):
    """List those that a class defines, or inherits from a base that has no entry of its own."""
    bases = [each for each in kind.__mro__ if each.__module__.startswith("clresample")]
    hidden = [each for each in bases if each is kind or each not in public]
    found = {name: member for each in reversed(hidden) for name, member in vars(each).items()}
    for name, member in sorted(found.items()):
        member = member.__func__ if isinstance(member, classmethod) else member
        if (
            name[0] != "_"
            and (inspect.isfunction(member) or isinstance(member, property))
            and member.__doc__
        ):
            yield name, member


def entry(name, thing, public, level="###"):
    yield f"{level} `{name}`"
    is_class = inspect.isclass(thing)
    if inspect.isfunction(thing) or (is_class and "Args:" in thing.__doc__):
        yield f"`{signature(name.split('.')[-1], thing)}`"
    yield from markdown(inspect.getdoc(thing))
    for own, member in members(thing, public) if is_class else ():
        yield from entry(f"{thing.__name__}.{own}", member, public, "####")


def page():
    modules, blocks = (clr, clr.random, clr.smc, clr.smc.functions, clr.distributed), [HEAD]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    for module in modules:
        blocks.append(f"## `{module.__name__}`")
        for name in sorted(module.__all__, key=str.lower):
            if not inspect.ismodule(getattr(module, name)):
                blocks += entry(name, getattr(module, name), public)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
