"""Writes docs/library-reference.md from the comments in the library. Run it after changing a module."""

from pathlib import Path

from slicstan.editor.documentation import documented, opening_comment, signature, topic
from slicstan.files import write_text
from slicstan.library import module_names, module_source
from slicstan.syntax.parser import parse

PAGE = Path(__file__).parent.parent / "docs" / "library-reference.md"


def page():
    modules = {name: documented(parse(module_source(name)).functions) for name in module_names()}
    lines = [
        "# Library reference",
        "",
        "[Libraries](library.md) shows how to use these. `tools/library_reference.py` writes this page from the",
        "comments in `src/slicstan/library`.",
        "",
        "| module | holds |",
        "|---|---|",
    ]
    for name, groups in modules.items():
        topics = [topic(functions[0]) for _, functions in groups]
        lines.append(f"| `import {name};` | {', '.join(f'[`{each}`](#{each})' for each in topics)} |")
    for name, groups in modules.items():
        lines += ["", f"## Module `{name}`", "", opening_comment(module_source(name).lines)]
        for comment, functions in groups:
            lines += ["", f"### {topic(functions[0])}", "", "```text", *map(signature, functions), "```", ""]
            lines.append(comment.replace("\nSource:", "\n\nSource:"))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    write_text(PAGE, page())
