"""Runs the examples in the README, in `docs/` and in `examples/`.

A page runs from top to bottom in a fresh folder, with a copy of `examples/`. The words after a fence say how:

- `stan` is compiled, or given to stanc if it has blocks. With `error` it must be refused.
- `python` runs in the page's one namespace. In `sh`, each line that starts with `slicstan` runs.
- `output` must be among what the block before printed, and `fragment` is not run.
- `file=NAME` saves the block.
"""

import re
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest
import stanli
from support.commands import run
from support.paths import EXAMPLES, ROOT

from slicstan import Model, SlicStanError

PAGES = [ROOT / "README.md", EXAMPLES / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"(?ms)^```([^\n]*)\n(.*?)^```$")
STAN_BLOCK = re.compile(r"(?m)^(functions|(transformed )?(data|parameters)|model|generated quantities) \{")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Block(NamedTuple):
    words: list[str]
    text: str
    line: int


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [Block(m[1].split() or ["sh"], m[2], text.count("\n", 0, m.start()) + 1) for m in FENCE.finditer(text)]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def page_name(page):
    return str(page.relative_to(ROOT))


@pytest.fixture
def short_runs(monkeypatch):
    sample = Model.sample
    monkeypatch.setattr(
        Model, "sample", lambda *args, **options: sample(*args, **{**options, "seed": 1, "chains": 2, "draws": 50})
    )


def run_command(line):
    command, _, target = line.partition(" > ")
    result = run(*shlex.split(command, comments=True)[1:])
    assert result.exit_code == 0, f"{line}\n{result.output}"
    if target:
        Path(target.split()[0]).write_text(result.stdout, encoding="utf-8")
    return result.output


def run_program(block, path):
    if STAN_BLOCK.search(block.text) and "error" not in block.words:
        stanli.stan_to_mir(block.text)
        return block.text
    try:
        model = Model.from_file(path) if path else Model(block.text)
    except SlicStanError as error:
        assert "error" in block.words, str(error)
        return str(error)
    assert "error" not in block.words, "the program is accepted"
    stanli.stan_to_mir(model.stan)
    return model.stan


def run_block(block, namespace, capsys):
    """Gives what it prints."""
    path = next((Path(word.removeprefix("file=")) for word in block.words if word.startswith("file=")), None)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(block.text, encoding="utf-8")
    match block.words[0]:
        case _ if "fragment" in block.words:
            return ""
        case "stan":
            return run_program(block, path)
        case "python":
            exec(block.text, namespace)
            return capsys.readouterr().out
        case "sh":
            lines = block.text.replace("\\\n", " ").splitlines()
            return "".join(run_command(line) for line in lines if line.startswith("slicstan "))
    return ""


def assert_shown(expected, printed):
    rest = " ".join(printed.split())
    for line in filter(None, (" ".join(line.split()) for line in expected.splitlines() if line.strip() != "...")):
        assert line in rest, f"`{line}` is not where it should be in:\n{printed}"
        rest = rest.partition(line)[2]


# `test_gallery.py` runs the gallery, with more draws.
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page) and page.stem != "gallery"], ids=page_name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch, capsys, short_runs):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace, printed, was_error = {"__name__": "__main__"}, "", False
    for block in blocks(page):
        try:
            if "output" in block.words or (was_error and block.words == ["text"]):
                assert_shown(block.text, printed)
            else:
                printed = run_block(block, namespace, capsys)
        except Exception as failure:
            failure.add_note(f"in the block at {page_name(page)}:{block.line}")
            raise
        was_error = "error" in block.words


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", prose(target))
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [page for page in PAGES if page.stem in ("paper", "architecture")], ids=page_name)
def test_the_code_that_a_page_names_exists(page):
    for path, names in re.findall(r"`([\w/]+(?:\.py|\.lark|/))`((?::(?:,? `\w+`)+)?)", prose(page)):
        found = [folder / path for folder in (ROOT, ROOT / "src/slicstan") if (folder / path).exists()]
        assert found, path
        for name in re.findall(r"\w+", names):
            assert f"def {name}(" in found[0].read_text(encoding="utf-8"), f"{path}: {name}"


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.slic")), ids=lambda path: path.stem)
def test_an_example_is_listed_and_runs(example, short_runs):
    assert f"`{example.stem}`" in prose(EXAMPLES / "README.md")
    data = [path for path in map(example.with_suffix, (".json", ".csv")) if path.exists()]
    result = run("sample", example, "--data", *data)
    assert result.exit_code == 0, result.output
    assert "r_hat" in result.output.lower()
