"""Multiplies out weighted squares of linear forms. All that depends on data alone is summed here, once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.passes.conjugacy.sparse.arrays import Array, classes, distinct, pairs_within, totals
from slicstan.passes.conjugacy.sparse.graph import Graph, nodes_of, require_room, scaled, value_of
from slicstan.passes.conjugacy.sparse.squares import Forms

_FEWEST_DENSE, _WIDEST_TRIANGLE, _FEW_PRODUCTS = 48, 300, 100


class Symmetric(NamedTuple):
    """The entries of a matrix on and below its diagonal. Index 0 is for the constant, and the latents follow."""

    row: Array
    column: Array
    value: Array

    @staticmethod
    def summed(graph: Graph, *parts: tuple[Array, Array, Array]) -> Symmetric:
        first, second, values = map(np.concatenate, zip(*parts, strict=True))
        rows, columns = np.maximum(first, second), np.minimum(first, second)
        members, numbers = classes(rows, columns)
        sums = graph.sums(len(members), numbers, values)
        return Symmetric(rows[members], columns[members], sums).picked(sums.real != 0)

    def picked(self, which: Array) -> Symmetric:
        return Symmetric(self.row[which], self.column[which], self.value[which])


def precision_matrix(graph: Graph, forms: Forms, weights: Array) -> Symmetric:
    """The nodes of the forms are the indices of the matrix."""
    forms = _with_constants_summed(graph, forms, weights)
    unknown_weights, factors = nodes_of(weights)[forms.row], nodes_of(forms.factor)
    # A column of the design has one latent, one unknown factor, and rows with one unknown weight.
    members, columns = classes(forms.node, factors, unknown_weights)
    first, second, sums = _cross_products(forms.row, columns, forms.factor.real, weights.real)
    first, second = members[first], members[second]
    is_mirrored = (forms.node[first] == forms.node[second]) & (first != second)
    first, second = np.append(first, second[is_mirrored]), np.append(second, first[is_mirrored])
    values = value_of(np.append(sums, sums[is_mirrored]), unknown_weights[first])
    kinds, kind = classes(nodes_of(values), factors[first], factors[second])
    if len(kinds) <= _FEW_PRODUCTS:
        products = graph.multiply(value_of(1.0, factors[first[kinds]]), value_of(1.0, factors[second[kinds]]))
        products = graph.multiply(products, value_of(1.0, values.imag[kinds]))
        return Symmetric.summed(graph, (forms.node[first], forms.node[second], scaled(products[kind], values.real)))
    # Summing over the weights, and then over one side at a time, leaves fewer.
    keys = [forms.node[first], factors[first], forms.node[second], factors[second]]
    for factor in (3, 1):
        members, numbers = classes(*keys)
        keys = [key[members] for key in keys]
        values = graph.multiply(graph.sums(len(members), numbers, values), value_of(1.0, keys.pop(factor)))
    return Symmetric.summed(graph, (keys[0], keys[1], values))


def sum_of_squares(graph: Graph, forms: Forms, weights: Array, known: Array) -> Array:
    """Its terms, given the value of each node. A triangular factor stands in for many rows with few columns."""
    values = graph.multiply(forms.factor, known[forms.node])
    of_row = np.where(weights.real > 0, nodes_of(weights), -1)
    of_entry, is_left, terms = of_row[forms.row], np.ones(len(weights), bool), []
    for weight in np.flatnonzero(np.bincount(of_row + 1)[1:] >= _FEWEST_DENSE).tolist():
        entries, rows = np.flatnonzero(of_entry == weight), np.flatnonzero(of_row == weight)
        nodes = distinct(own := nodes_of(values[entries]))
        if len(nodes) <= min(_WIDEST_TRIANGLE, len(rows) / 2) and len(rows) * len(nodes) <= 40 * len(entries):
            design = np.zeros((len(rows), len(nodes)))
            places = np.searchsorted(rows, forms.row[entries]), np.searchsorted(nodes, own)
            np.add.at(design, places, values.real[entries])
            triangle = np.linalg.qr(design * np.sqrt(weights.real[rows, None]), "r")
            sums = graph.total(value_of(triangle, nodes))
            terms.append([graph.multiply(graph.total(graph.multiply(sums, sums)), complex(1, weight))])
            is_left[rows] = False
    sums = graph.sums(len(weights), forms.row[is_left[forms.row]], values[is_left[forms.row]])
    members, numbers = classes(nodes_of(weights))
    by_weight = graph.sums(len(members), numbers, scaled(graph.multiply(sums, sums), weights.real))
    return np.concatenate([*terms, graph.multiply(by_weight, value_of(1.0, weights.imag[members]))])


def quick_sum_of_squares(graph: Graph, forms: Forms, weights: Array, known: Array) -> tuple[Array, Array]:
    """As `sum_of_squares`, but rows that far outnumber their latents are multiplied out, which is quicker.

    Their residuals cannot vanish, so that loses only the digits of the second result: the terms where `known` is zero.
    """
    members, of_row = classes(nodes_of(weights))
    kinds = classes(of_row[forms.row], forms.node, nodes_of(forms.factor))[0]
    widths = np.bincount(of_row[forms.row[kinds]], minlength=len(members))
    is_many = (np.bincount(of_row, weights.real > 0) > np.maximum(4 * widths, _FEWEST_DENSE))[of_row]
    many = forms.picked(is_many[forms.row])
    values = Forms(many.row, np.zeros(len(many.row), int), graph.multiply(many.factor, known[many.node])).merged()
    outcomes = many.picked((many.node == 0) & (many.factor.imag == 0))
    terms = sum_of_squares(graph, forms.picked(~is_many[forms.row]), np.where(is_many, 0, weights), known)
    if not len(many.row):
        return terms, np.empty(0, complex)
    magnitude = graph.total(scaled(weights[outcomes.row], outcomes.factor.real**2))
    return np.append(terms, precision_matrix(graph, values, weights).value), magnitude.ravel()


def _with_constants_summed(graph: Graph, forms: Forms, weights: Array) -> Forms:
    """In the rows whose weight is shared too little for sums over them to be any shorter."""
    members, of_row = classes(nodes_of(weights))
    constants = forms.picked(forms.node == 0)
    kinds = classes(of_row[constants.row], nodes_of(constants.factor))[0]
    widths = np.bincount(of_row[constants.row[kinds]], minlength=len(members))
    is_summed = (2 * widths > np.bincount(of_row))[of_row[forms.row]] & (forms.node == 0)
    if not is_summed.any():
        return forms
    sums = graph.sums(len(weights), forms.row[is_summed], forms.factor[is_summed])
    return Forms.joined(
        [forms.picked(~is_summed), Forms(np.arange(len(sums)), np.zeros(len(sums), int), sums)]
    ).merged()


def _cross_products(rows: Array, columns: Array, values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The lower triangle of `X' * diag(weights) * X`, for a matrix with entries in the order of its rows."""
    is_full = np.bincount(columns) >= max(_FEWEST_DENSE, len(weights) / 16)
    full, is_dense = np.flatnonzero(is_full), is_full[columns]
    dense = np.zeros((len(weights), len(full)))
    dense[rows[is_dense], np.searchsorted(full, columns[is_dense])] = values[is_dense]
    weighted = dense * weights[:, None]
    left, right = np.tril_indices(len(full))
    parts: list[tuple[Array, Array, Array]] = [(full[left], full[right], (dense.T @ weighted)[left, right])]
    rows, columns, values = rows[~is_dense], columns[~is_dense], values[~is_dense]
    for at, column in enumerate(full):
        sums = np.bincount(columns, values * weighted[rows, at])
        parts.append((others := np.flatnonzero(sums), np.full(len(others), column), sums[others]))
    require_room((np.bincount(rows) ** 2).sum() / 2)
    left, right = pairs_within(rows)
    parts.append((columns[left], columns[right], values[left] * values[right] * weights[rows[left]]))
    left, right, products = map(np.concatenate, zip(*parts, strict=True))
    left, right = np.maximum(left, right), np.minimum(left, right)
    kept, sums = totals(products, left, right)
    return left[kept], right[kept], sums
