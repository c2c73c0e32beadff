"""The commands that need no data."""

from __future__ import annotations

import os
from typing import Any

import click

from slicstan.cli.options import compiler_options, include_option
from slicstan.cli.reporting import report
from slicstan.errors import SlicStanError
from slicstan.explain.warnings import doubts_about
from slicstan.files import replacing, write_text
from slicstan.model import Model

_PICTURES = (".svg", ".png", ".pdf")


@click.command("compile")
@click.argument("model")
@click.option("-o", "--output", metavar="FILE", help="Write to this file.")
@compiler_options
def compile_command(model: str, output: str | None, **options: Any) -> None:
    """Print or write the Stan program."""
    emit(warned(Model.from_file(model, **options)).stan, output)


def warned(model: Model) -> Model:
    """Prints its warnings."""
    for doubt in doubts_about(model._draft):
        report(f"{doubt}\n")
    return model


def emit(text: str, output: str | None) -> None:
    if output in (None, "-"):
        click.echo(text, nl=False)
    elif output is not None:
        write_text(output, text)


@click.command()
@click.argument("models", nargs=-1, required=True, metavar="MODEL...")
@include_option
@click.pass_context
def check(context: click.Context, models: tuple[str, ...], include_paths: tuple[str, ...]) -> None:
    """Report every error and warning, and nothing else."""
    failed = False
    for path in models:
        try:
            warned(Model.from_file(path, include_paths=include_paths))
        except SlicStanError as error:
            report(str(error))
            failed = True
    context.exit(int(failed))


@click.command()
@click.argument("model")
@click.option("--json", "is_json", is_flag=True, help="The same facts as JSON.")
@click.option("--graph", is_flag=True, help="The model as a graph with plates, in Graphviz's DOT.")
@click.option("-o", "--output", metavar="FILE", help="Write to this file. Graphviz draws an .svg, .png or .pdf.")
@compiler_options
def explain(model: str, is_json: bool, graph: bool, output: str | None, **options: Any) -> None:
    """Show where everything went, and why."""
    from slicstan.explain.as_json import as_json
    from slicstan.explain.graph import as_dot
    from slicstan.explain.text import explanation

    ending = os.path.splitext(output or "")[1].lower()
    if is_json and graph:
        raise click.UsageError("--json does not go with --graph.")
    if ending in _PICTURES and not graph:
        raise click.UsageError(f"Only --graph makes a {ending} file.")
    if output and os.path.isfile(output) and os.path.isfile(model) and os.path.samefile(model, output):
        raise SlicStanError(f"Cannot write `{output}`: this command reads it.", hint="Choose another name.")
    text = (as_json if is_json else as_dot if graph else explanation)(Model.from_file(model, **options)._compiled)
    if output and ending in _PICTURES:
        picture = _drawn(text, ending[1:])
        with replacing(output) as file:
            file.write(picture)
    else:
        emit(text, output)


def _drawn(dot: str, kind: str) -> bytes:
    import subprocess

    try:
        done = subprocess.run(["dot", f"-T{kind}"], input=dot.encode(), capture_output=True, check=False)
    except OSError:
        hint = "Install Graphviz, or leave out `-o` and paste the text into a DOT viewer."
        raise SlicStanError("Drawing needs Graphviz's `dot` command, which was not found.", hint=hint) from None
    if done.returncode:
        raise SlicStanError(f"Graphviz could not draw the graph: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout
