"""The same model without the terms of some observations. Its parameters, sizes and labels are all as they were."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from slicstan.analysis.dataflow import Flow, Node
from slicstan.engines.base import Array
from slicstan.lowering.context import Context
from slicstan.outcomes.account import Account
from slicstan.semantics.values import Value
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, variables
from slicstan.syntax.names import first_free, stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Role, Scope, Stmt
from slicstan.types.build import indexed, integer


def masked(account: Account, context: Context, held_out: Mapping[str, Array]) -> tuple[Body, dict[str, Value]]:
    """`held_out` has the shape of each outcome's pointwise terms. It also gives the inputs that the program gains."""
    taken = {stem(name) for name in account.flow.decls}
    decls: list[Decl] = []
    masks: dict[str, Value] = {}
    tests: dict[Node, Expr] = {}
    for name, is_held in [(name, is_held) for name, is_held in held_out.items() if is_held.any()]:
        taken.add(title := first_free(f"{name}_is_kept", taken))
        spec = TypeSpec("int", array_sizes=tuple(map(integer, is_held.shape)))
        decls.append(Decl(context.names.fresh(title), spec, role=Role.INPUT, scope=Scope.COMPILER, is_constant=True))
        masks[title] = np.asarray(~is_held).astype(int)[()]
        rows = account.of_outcome(name)
        own = {row.node: indexed(decls[-1].var, *(row.indices or ())[: is_held.ndim]) for row in rows}
        tests |= _around_branches(account.flow, rows[0].variables[0], own)

    def guarded(node: Node, stmt: Stmt) -> Body:
        return (st.If(tests[node], (stmt,), (), span=node.span) if node in tests else stmt,)

    return (*decls, *account.flow.rewritten(guarded)), masks


def _around_branches(flow: Flow, outcome: str, tests: Mapping[Node, Expr]) -> dict[Node, Expr]:
    """A branch on the outcome that only chooses the terms of one observation, as in a hurdle, is skipped with them."""
    dependent = flow.dependent_on([flow.declared_at[outcome]])

    def is_skipped(branch: Node, test: Expr) -> bool:
        assert branch.stmt
        if not isinstance(branch.stmt, st.If) or dependent.isdisjoint(branch.reads(branch.stmt.test)):
            return False
        inside = [node for node in flow.statements if branch.contains(node)]
        local = {node.variable for node in inside if isinstance(node.stmt, st.For)}
        local |= {n.variable for n in inside if isinstance(n.stmt, Decl) and n.stmt.role == Role.ASSIGNED}
        return local.isdisjoint(variables(test)) and all(
            tests.get(node) == test or node.variable in local or isinstance(node.stmt, (st.If, st.Block))
            for node in inside
        )

    return {
        next((up for up in list(node.ancestors())[::-1] if is_skipped(up, test)), node): test
        for node, test in tests.items()
    }
