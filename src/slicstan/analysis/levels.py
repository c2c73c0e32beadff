"""Level inference: the least level of each value, in the order data < model < genquant.

The paper solves constraints between variables. We do the same on values, so a variable may be data
at one point and model at a later one. A value at model level that the density does not need ends up
in generated quantities when the program is shredded, which gives the paper's order of cost.
"""

from __future__ import annotations

from collections import deque

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.effects import Effect, Effects
from slicstan.syntax.statements import Body, For, Role
from slicstan.syntax.types import Level


def levelled_flow(body: Body, effects: Effects) -> Flow:
    flow = Flow(body, effects)
    sources = [(node, own) for node in flow.nodes if (own := own_level(flow, node)) is not Level.DATA]
    users = flow.users
    # Breadth first, so that following `cause` gives a shortest chain of flow.
    for level in (Level.GENQUANT, Level.MODEL):
        queue = deque(node for node, own in sources if own == level and node.level < level)
        for node in queue:
            node.level = level
        while queue:
            node = queue.popleft()
            for user in users.get(node, ()):
                if user.level < level:
                    user.level, user.cause = level, node
                    queue.append(user)
    return flow


def own_level(flow: Flow, node: Node) -> Level:
    """The level that a node has whatever it reads."""
    if node.effect and node.effect & Effect.DRAWS and not node.draws_per_run:
        return Level.GENQUANT
    decl = flow.decls.get(node.variable or "")
    if decl is None or isinstance(node.stmt, For) or (node.stmt is None and node.inherits):
        return Level.DATA
    if decl.role == Role.PARAMETER:
        return Level.GENQUANT if decl.pin == Level.GENQUANT else Level.MODEL
    return Level.DATA if decl.pin is None or node.stmt is decl else decl.pin


def is_data_controlled(node: Node) -> bool:
    """Whether the data alone decide when a statement runs."""
    return all(control.level == Level.DATA for control in node.controls)
