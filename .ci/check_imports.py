"""Fails if the Rust files of a crate import each other in a circle.

A file imports the one that defines a name, whatever re-exports lie between. A re-export is no
import itself, and unit tests do not count.
"""

import graphlib
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

ItemPath = tuple[str, ...]

COMMENT = re.compile(r"//.*")
UNIT_TESTS = re.compile(
    r"^#\[cfg\(test\)\]\n(?:pub\S* )?mod \w+ \{$.*?^\}$", re.MULTILINE | re.DOTALL
)
USE = re.compile(r"^ *(pub\S* )?use ([^;]+);", re.MULTILINE)
QUALIFIED = re.compile(r"(?<![\w:])[a-z_]\w*(?:::\w+)+")


@dataclass
class Module:
    file: Path
    imports: list[ItemPath]
    exports: dict[str, ItemPath]


def names_in(tree: str) -> Iterator[tuple[str, ItemPath]]:
    """The name and path of each item of a `use` tree."""
    while group := re.search(r"([\w:]*)\{([^{}]*)\}", tree):
        items = (
            group[1] + item.strip() for item in group[2].split(",") if item.strip()
        )
        tree = tree[: group.start()] + ",".join(items) + tree[group.end() :]
    for item in tree.split(","):
        text, _, alias = item.strip().partition(" as ")
        path = tuple(text.removesuffix("::self").split("::"))
        yield alias or path[-1], path


def read_module(file: Path) -> Module:
    code = UNIT_TESTS.sub("", COMMENT.sub("", file.read_text()))
    qualified = [
        tuple(path.split("::")) for path in QUALIFIED.findall(USE.sub("", code))
    ]
    module = Module(file, qualified, {})
    for visibility, tree in USE.findall(code):
        for name, path in names_in(tree):
            module.exports[name] = path
            if not visibility:
                module.imports.append(path)
    return module


def read_crate(source: Path) -> dict[ItemPath, Module]:
    modules = {}
    for file in sorted(source.rglob("*.rs")):
        path = file.relative_to(source).with_suffix("").parts
        if path[-1] != "tests":
            modules[path[:-1] if path[-1] in ("lib", "main", "mod") else path] = (
                read_module(file)
            )
    return modules


def definer(
    crate: dict[ItemPath, Module], at: ItemPath, path: ItemPath
) -> ItemPath | None:
    """The module that defines `path`, as module `at` writes it, unless that is another crate's."""
    for position, name in enumerate(path):
        export = crate[at].exports.get(name)
        if name == "crate":
            at = ()
        elif name == "super":
            at = at[:-1]
        elif (*at, name) in crate:
            at = (*at, name)
        elif export and export[0] != name:
            return definer(crate, at, export + path[position + 1 :])
        elif name != "self":
            return at if position else None
    return at


def circle_in(crate: dict[ItemPath, Module]) -> list[Path]:
    graph = graphlib.TopologicalSorter[Path]()
    for at, module in crate.items():
        definers = (definer(crate, at, path) for path in module.imports)
        graph.add(
            module.file, *(crate[it].file for it in definers if it not in (None, at))
        )
    try:
        graph.prepare()
    except graphlib.CycleError as error:
        return list(reversed(error.args[1]))
    return []


def main() -> None:
    for source in map(Path, sys.argv[1:]):
        if circle := circle_in(read_crate(source)):
            files = "\n  ".join(map(str, circle))
            sys.exit(
                f"Each file imports the next. Move what they share to a new file:\n  {files}"
            )


if __name__ == "__main__":
    main()
