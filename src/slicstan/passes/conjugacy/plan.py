"""Chooses the Gaussian latents to integrate out, and says why it leaves the others."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from slicstan.analysis.affine import AffineTerm, NotAffine, Product
from slicstan.analysis.dataflow import Node
from slicstan.analysis.formula import varies
from slicstan.passes.conjugacy.cost_model import Sizes
from slicstan.passes.conjugacy.grouping import Grouping, best_grouping
from slicstan.passes.conjugacy.normals import Normal, as_normal, is_normal, is_positive
from slicstan.passes.conjugacy.plates import MOST_NAMED, Densities, is_free
from slicstan.syntax import statements as st
from slicstan.types.build import constant

# In multiplications. HMC needs many times more gradients with the latents than without.
_GRADIENTS_SAVED, _FREE_IN_GRADIENT = 30, 50_000
_GRADIENTS_IN_RUN, _FREE_IN_SETUP = 3000, 10**8
_LARGEST_DESIGN = 10**7
_FEW_SHARED, _FEW_STAYING, _FEW_LEVELS, _FEW_ROWS = 8, 12, 60, 1000


@dataclass
class Block:
    """Latents that share densities, and so are integrated out together."""

    normals: list[Normal]
    grouping: Grouping | None = None
    shared: list[str] = field(default_factory=list)
    """The latents that are not in the grouping."""
    units: dict[str, Product] = field(default_factory=dict)
    """A scale for each shared latent. Their product is integrated, which centres a non-centred latent."""
    common: dict[Normal, Product] = field(default_factory=dict)
    """The factor that is taken out of a plate's terms, so that data alone multiply those products."""
    is_proper: bool = True
    """Whether the priors alone determine the shared latents."""

    width: int | None = None
    """The number of shared latents, if it is known."""

    @property
    def is_narrow(self) -> bool:
        return 0 < (self.width or 0) <= _FEW_SHARED

    @property
    def is_cheap(self) -> bool:
        """Whether no sparse factorisation could do much better: its dense system is small, or is solved once."""
        if any(normal.offsets for normal in self.normals):  # Each gradient would read all the rows several times.
            return False
        if self.is_narrow or not self.shared:
            return True
        rows = [normal for normal in self.normals if normal.is_observed]
        has_factor = any(varies(i, n.rows.indices) for n in rows for term in n.latents for i in term.indices)
        has_many_scales = len(set(map(self.spread, self.normals))) > 2 or any(n.varying_scale for n in self.normals)
        return not (self.grouping or (has_factor and (self.width or 0) > _FEW_LEVELS) or has_many_scales)

    @property
    def names(self) -> list[str]:
        return [*(self.grouping.axes if self.grouping else ()), *self.shared]

    def spread(self, normal: Normal) -> Product:
        return normal.shared_scale / self.common.get(normal, Product())


class _Decline(Exception):
    def __init__(self, names: Iterable[str], reason: str | None) -> None:
        super().__init__()
        self.names, self.reason = list(names), reason


class Planner:
    def __init__(self, densities: Densities, sizes: Sizes) -> None:
        self._densities, self._facts, self._sizes = densities, densities.facts, sizes
        self.declined: dict[str, str] = {}

    def blocks(self) -> list[Block]:
        latents = [name for name, decl in self._densities.parameters.items() if is_free(decl) and self._is_normal(name)]
        while latents:
            try:
                return list(self._blocks(latents))
            except _Decline as decline:
                assert not set(decline.names).isdisjoint(latents)
                latents = [name for name in latents if name not in decline.names]
                self.declined |= dict.fromkeys(decline.names, decline.reason) if decline.reason else {}
        return []

    def _is_normal(self, name: str) -> bool:
        """Whether all that the posterior knows of a parameter comes through normal densities."""
        nodes = [node for node in self._densities.reading(name) if not isinstance(node.stmt, st.Header)]
        others = [node for node in nodes if not self._is_all_normal(node)]
        if others and any(self._is_likelihood(node) for node in nodes if node not in others):
            self.declined[name] = "it also enters a rejection, or a term that is not a plain normal density"
        return bool(nodes) and not others

    def _is_likelihood(self, node: Node) -> bool:
        return any(self._facts.is_data(plate.args[0]) for plate in self._densities.plates(node) or ())

    def _is_all_normal(self, node: Node) -> bool:
        plates = self._densities.plates(node)
        return plates is not None and all(is_normal(plate, self._facts) for plate in plates)

    def _blocks(self, latents: list[str]) -> Iterator[Block]:
        reading = {name: self._densities.reading(name) for name in latents}
        for name, readers in reading.items():
            if any(isinstance(node.stmt, st.Header) and node.stmt.decl.name not in latents for node in readers):
                raise _Decline([name], "the declaration of another parameter depends on it")
        for names in self._densities.linked(latents):
            if len(names) > MOST_NAMED:
                raise _Decline(names, f"it is one of more than {MOST_NAMED} linked parameters, too many to write out")
            nodes = {node for name in names for node in reading[name] if node.is_density}
            yield self._block(names, self._normals(names, sorted(nodes, key=lambda node: node.position)))

    def _normals(self, names: list[str], nodes: list[Node]) -> list[Normal]:
        normals = []
        for node in nodes:
            try:
                normals += [as_normal(plate, self._facts, names) for plate in self._densities.plates(node) or ()]
            except NotAffine as failure:
                culprits = failure.names or {name for name in names if node in self._densities.reading(name)}
                reason = (
                    "it does not enter its normal densities linearly, with data or a shared factor for coefficients"
                )
                raise _Decline([name for name in names if name in culprits], reason) from None
        return normals

    def _block(self, names: list[str], normals: list[Normal]) -> Block:
        if unread := [name for name in names if not any(name in normal.names for normal in normals)]:
            raise _Decline(unread, None)
        if not any(normal.is_observed and normal.latents for normal in normals):
            raise _Decline(names, None)
        block = Block(normals, best_grouping(names, normals, self._facts, self._sizes))
        block.shared = [name for name in names if name not in block.names]
        for normal in sorted(normals, key=lambda normal: set(block.shared).isdisjoint(normal.names)):
            if normal.offsets and block.shared:
                reason = "other parameters move each row by an amount of its own, so no sufficient statistics exist"
                raise _Decline([name for name in normal.names if name in block.shared] or block.shared, reason)
        self._find_units(block)
        self._require_affordable(block)
        self._require_fewer_parameters(block)
        block.width = self._sizes.of_all(block.shared)
        block.is_proper = self._is_anchored(block)
        return block

    def _find_units(self, block: Block) -> None:
        grouped = block.grouping.group if block.grouping else {}
        pending = sorted(block.normals, key=lambda normal: (normal not in grouped, not normal.is_observed))
        while pending:
            normal = next((n for n in pending if n in grouped or block.units.keys() & n.names), pending[0])
            pending.remove(normal)
            terms = [(term.chosen, term.multiplier) for term in normal.latents if term.chosen in block.shared]
            known = [multiplier / block.units[name] for name, multiplier in terms if name in block.units]
            common = block.common[normal] = known[0] if known and normal not in grouped else Product()
            for name, multiplier in terms:
                assert name
                unit = block.units.setdefault(name, multiplier / common)
                if unit != multiplier / common or not is_positive(unit * common, self._facts):
                    raise _Decline([name], "parameters multiply it that are not one positive scale")

    def _is_anchored(self, block: Block) -> bool:
        anchored: set[str | None] = set()
        count = -1
        while count < (count := len(anchored)):
            for normal in block.normals:
                match [term for term in normal.latents if term.chosen not in anchored]:
                    case [term] if constant(term.coefficient) and self._is_prior(normal, term):
                        anchored.add(term.chosen)
        return anchored.issuperset(block.shared)

    def _is_prior(self, normal: Normal, term: AffineTerm) -> bool:
        shape = self._facts.flow.decls[term.chosen or ""].spec.shape
        return not term.sums and normal.rows.match_elements(self._facts, term.indices, shape)

    def _require_fewer_parameters(self, block: Block) -> None:
        """If most parameters stay with HMC, its trajectories stay long, so the rewrite pays only with many rows."""
        sizes, names = self._sizes, self._facts.parameters_behind(*[normal.plate.term for normal in block.normals])
        staying, going = sizes.of_all(names.difference(block.names)) or 0, sizes.of_all(block.names) or 0
        rows = sum(sizes.of_rows(normal.rows) or 0 for normal in block.normals)
        if sizes.is_tuned and staying >= max(going, _FEW_STAYING) and rows <= _FEW_ROWS:
            raise _Decline(block.names, "more parameters would stay with HMC than leave, and the rows are few")

    def _require_affordable(self, block: Block) -> None:
        """Shared latents cost a dense design once, and perhaps a dense system in each gradient."""
        sizes = {name: self._sizes.of_variable(name) for name in block.shared}
        for normal in block.normals:
            for term in normal.latents:
                is_factor = any(varies(index, normal.rows.indices) for index in term.indices)
                is_costly = normal.varying_scale or (is_factor and not self._is_prior(normal, term))
                if (
                    term.chosen in sizes
                    and is_costly
                    and None in (sizes[term.chosen], self._sizes.of_rows(normal.rows))
                ):
                    raise _Decline([term.chosen], "that pays only for small sizes, which `sample` will know")
        if not sizes or None in sizes.values():
            return
        width = 1 + sum(size or 0 for size in sizes.values())
        rows = {normal: self._sizes.of_rows(normal.rows) or 0 for normal in block.normals}
        plain = sum(
            count * sum(self._sizes.of_axes(term.sums) or 1 for term in (*normal.latents, *normal.others))
            for normal, count in rows.items()
        )
        weighted = sum(count for normal, count in rows.items() if normal.varying_scale)
        if grouping := block.grouping:
            weighted += (self._sizes.of(grouping.count) or 0) * len(grouping.priors)
        is_dense = bool(weighted) or len({block.spread(normal) for normal in block.normals}) > 2
        gradient = (2 * weighted + width) * width**2 if is_dense else width
        design = sum(rows.values()) * width
        if (
            gradient > _GRADIENTS_SAVED * plain + _FREE_IN_GRADIENT
            or design > max(_LARGEST_DESIGN, 4 * plain)
            or design * width + 30 * width**3 > _GRADIENTS_IN_RUN * plain + _FREE_IN_SETUP
        ):
            largest = max(sizes, key=lambda name: sizes[name] or 0)
            raise _Decline([largest], f"a dense system of {width - 1:,} latents would cost more than it saves")
