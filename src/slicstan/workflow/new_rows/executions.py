"""Which runs of a declaration the elements of a parameter come from, where its branches or loops make it flat."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.semantics.interpreter import Interpreter, Request
from slicstan.semantics.runs import Given
from slicstan.semantics.values import Value
from slicstan.syntax.statements import Body, Stmt
from slicstan.syntax.types import Level
from slicstan.workflow.generative import GenerativeModel


def identities(
    model: GenerativeModel, name: str, inputs: Mapping[str, Value], *, by_element: bool
) -> list[Hashable] | None:
    """For each run, or each element, what tells it from the others. None if outcomes or parameters have a say."""
    decl = model.unknowns[name]
    declared = model.flow.declared_at[decl.name]
    needed = needed_by([*declared.controls, *declared.reads(*decl.spec.shape)])
    if any(node.level > Level.DATA or node.draws_per_run for node in needed):
        return None
    given, found = Given(inputs, {}, {}), list[Hashable]()

    def supply(request: Request) -> Value:
        if request.decl.name != decl.name:
            return given(request)
        # The layout of several axes is kept only if all their sizes are.
        run = request.iterations, request.shape if by_element and len(request.shape) > 1 else ()
        found.extend([(run, at) for at in np.ndindex(request.shape)] if by_element else [run])
        return np.zeros(request.shape)

    def skeleton(node: Node, stmt: Stmt) -> Body:
        return (replace(decl, spec=decl.spec.unconstrained()),) if node is declared else (stmt,) * (node in needed)

    Interpreter(model.context.functions.values(), supply).run(model.flow.rewritten(skeleton))
    return found
