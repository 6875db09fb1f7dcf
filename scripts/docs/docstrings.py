"""Docstrings and signatures as Markdown. They are read from the source, so every version of Python gives the same."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

Meanings = dict[str, tuple[str, str]]  # {argument: (all those that its entry names, the entry's text)}
_ENTRY = re.compile(r"([a-z_]\w*(?:, [a-z_]\w*)*): (.*)")


def escaped(text: str) -> str:
    """What is not in backticks must not be taken for emphasis or HTML."""
    pieces = re.split(r"(`[^`]*`)", " ".join(text.split()))
    return "".join(piece if piece.startswith("`") else re.sub(r"([*<]|(?<!\w)_)", r"\\\1", piece) for piece in pieces)


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def _entries(block: str) -> list[tuple[list[str], str]] | None:
    """Lines like "name, other: text", each with its indented continuation. None if the block is anything else."""
    found = [_ENTRY.match(" ".join(each.split())) for each in re.split(r"\n(?=\S)", textwrap.dedent(block))]
    return [(match[1].split(", "), match[2]) for match in found if match] if all(found) else None


def parsed(doc: str | None) -> tuple[str, Meanings]:
    """A docstring's text, and its `Args:`."""
    paragraphs, arguments = [], {}
    for block in filter(None, inspect.cleandoc(doc or "").replace("\b\n", "").split("\n\n")):
        title, _, rest = block.partition("\n")
        has_title = title.endswith(":") and rest.startswith("  ")
        entries = _entries(rest if has_title else block)
        if entries and title == "Args:":
            for names, text in entries:
                arguments |= dict.fromkeys(names, (", ".join(names), escaped(text)))
        elif entries:
            paragraphs += [escaped(title)] * has_title
            paragraphs.append("\n".join(f"- `{', '.join(names)}`: {escaped(text)}" for names, text in entries))
        elif block.startswith(("    ", "lightning-sep ")):
            paragraphs.append(f"```text\n{textwrap.dedent(block)}\n```")
        else:
            paragraphs.append("\n".join(escaped(item) for item in re.split(r"\n(?=- )", block)))
    return "\n\n".join(paragraphs), arguments


def as_list(meanings: Meanings) -> str:
    return "\n".join(f"- `{names}`: {text}" for names, text in dict.fromkeys(meanings.values()))


def meaning(key: str, meanings: Meanings) -> str:
    """For a table with a row per argument."""
    names, text = meanings.get(key, (key, ""))
    first = names.split(", ")[0]
    return text if names == key else f"`{names}`: {text}" if key == first else f"see `{first}`"


def definition(target: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(target))).body[0]


def _type(annotation: ast.expr | None) -> str:
    class Plain(ast.NodeTransformer):
        def visit_Subscript(self, node: ast.Subscript) -> Any:
            self.generic_visit(node)
            is_annotated = ast.unparse(node.value) == "Annotated" and isinstance(node.slice, ast.Tuple)
            return node.slice.elts[0] if is_annotated else node

    return ast.unparse(Plain().visit(annotation)) if annotation else ""


def parameters(function: Any) -> list[tuple[str, str, str]]:
    """(name, type, default), as they are written. Defaults that are named constants are looked up."""
    found, values = definition(function).args, inspect.signature(function).parameters
    listed = []
    for argument in [*found.posonlyargs, *found.args, *filter(None, [found.vararg]), *found.kwonlyargs, found.kwarg]:
        if argument and argument.arg not in ("self", "cls"):
            default = values[argument.arg].default
            stars = "*" * (argument is found.vararg) + "**" * (argument is found.kwarg)
            shown = "" if default is inspect.Parameter.empty else repr(default)
            listed.append((stars + argument.arg, _type(argument.annotation), shown))
    return listed


def signature(name: str, function: Any) -> str:
    """With an argument on each line, if it is long."""
    node, listed = definition(function), parameters(function)
    pieces = [f"{key}: {kind}".removesuffix(": ") + f" = {default}" * bool(default) for key, kind, default in listed]
    if node.args.kwonlyargs and not node.args.vararg:
        pieces.insert([key for key, *_ in listed].index(node.args.kwonlyargs[0].arg), "*")
    result = f" -> {_type(node.returns)}" if node.returns and node.name != "__init__" else ""
    text = f"{name}({', '.join(pieces)}){result}"
    if len(text) > 100:
        text = f"{name}(\n" + "".join(f"    {piece},\n" for piece in pieces) + f"){result}"
    return f"```text\n{text}\n```"
