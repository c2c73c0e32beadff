"""Generated programs with labelled tables, for the law that names and orders change no labelled answer.

A case keeps its truth in dicts, by the identity of each group. It is shown to SlicStan under new labels, in a new order
and in a new form each time, and the density must be the one that NumPy computes from the dicts.
"""

import random
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

from slicstan import Model
from slicstan.data.inputs import Leeway, read_inputs
from slicstan.data.matching import by_label

WORDS = ["Zug", "Bern", "Sion", "aarau", "Chur", "Évian", "St Gall", "Olten", "b-2"]
COLUMNS = ["age", "dose", "mass"]
READS = {
    "direct": ("", "{g}[n]"),
    "copy": ("int {g}_{k} = {g}[n];", "{g}_{k}"),
    "function": ("", "pick({g}, n)"),
    "slice": ("", "{g}[n:N][1]"),
    "choice": ("", "(n > 1 ? {g}[n] : head({g}, 1)[1])"),
    "array": ("int[N] {g}_{k} = {g};", "{g}_{k}[n]"),
}
TERMS = ("effect", "table", "square", "interaction", "wide", "nested", "columns", "search", "difference", "reference")
HELPERS = """
int pick(array[] int v, int i) { return v[i]; }
real at(vector v, int i) { return v[i]; }
"""


@dataclass
class Groups:
    size: str
    count: int
    declaration: str
    """`factor`, `bounded` or `unbounded`."""

    def declare(self, name, shape):
        kind = {"factor": f"factor<{self.size}>", "bounded": f"int<lower=1, upper={self.size}>", "unbounded": "int"}
        return f"data {kind[self.declaration]}[{shape}] {name};"


class Case:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.axes = {}
        for name in "JKR":
            count = rng.randint(2, 3) + (name == "J")
            size = rng.choice([name, name, str(count)])
            self.axes[name] = Groups(size, count, rng.choice(["factor", "factor", "bounded", "unbounded"]))
        self.axes["C"] = Groups(rng.choice(["C", "3"]), 3, "")
        self.rows = rng.choice([self.axes["J"].count, 6, 7])
        self.inputs = {"y": (("N",), self._numbers(self.rows))}
        self.indices, self.parameters, self.means = {}, {}, []
        self.terms = rng.sample(TERMS, rng.randint(1, 4))
        lines = [self._term(kind, at) for at, kind in enumerate(self.terms)]
        self.source = self._source(lines)

    def _numbers(self, *shape):
        return np.array([round(self.rng.gauss(0, 1), 6) for _ in range(int(np.prod(shape)))]).reshape(shape)

    def _length(self, axis):
        return self.rows if axis == "N" else self.axes[axis].count

    def _index(self, name, axis, along="N"):
        if name not in self.indices:
            count, length = self.axes[axis].count, self._length(along)
            values = [at % count for at in range(length)]
            while values == sorted(values):
                self.rng.shuffle(values)
            self.indices[name] = (along, axis, np.array(values))
        return self.indices[name][2]

    def _array(self, store, name, *axes):
        store[name] = (axes, self._numbers(*map(self._length, axes)))
        return store[name][1]

    def _term(self, kind, k):
        """The statements that come first, and what the term adds to the mean of row `n`."""
        before = []

        def read(name, axis):
            values = self._index(name, axis)
            start, text = (part.format(g=name, k=f"{k}_{len(before)}") for part in self.rng.choice([*READS.values()]))
            before.append(start)
            return text, values

        (g, codes), p, u = read("g", "J"), f"p{k}", f"u{k}"
        if kind == "effect":
            text, mean = self.rng.choice([f"{p}[{g}]", f"at({p}, {g})"]), self._array(self.parameters, p, "J")[codes]
        elif kind == "table":
            text = self.rng.choice([f"2 * {u}[{g}]", f"at(2 * {u}, {g})", f"({u} + {u})[{g}]"])
            mean = 2 * self._array(self.inputs, u, "J")[codes]
        elif kind == "square":
            other, others = read("rival", "J")
            text, mean = f"{u}[{g}, {other}]", self._array(self.inputs, u, "J", "J")[codes, others]
        elif kind == "difference":
            other, others = read("rival", "J")
            values = self._array(self.parameters, p, "J")
            text, mean = f"{p}[{g}] - 2 * {p}[{other}]", values[codes] - 2 * values[others]
        elif kind == "interaction":
            h, others = read("h", "K")
            name, store = self.rng.choice([(p, self.parameters), (u, self.inputs)])
            flat = f"to_vector({name})[{g} + ({h} - 1) * rows({name})]"
            text = self.rng.choice([f"{name}[{g}, {h}]", f"{name}'[{h}, {g}]", flat, f"interaction({name}, g, h)[n]"])
            mean = self._array(store, name, "J", "K")[codes, others]
        elif kind == "wide":
            text = self.rng.choice([f"{u}[{g}] * {p}", f"({u} * {p})[{g}]", f"dot_product(row({u}, {g}), {p})"])
            mean = (self._array(self.inputs, u, "J", "C") @ self._array(self.parameters, p, "C"))[codes]
        elif kind == "columns":
            text = f"{u}[n] * {p} + 0 * {p}[1]"
            mean = self._array(self.inputs, u, "N", "C") @ self._array(self.parameters, p, "C")
        elif kind == "nested":
            regions = self._index("region", "R", "J")
            text, mean = f"{p}[region[{g}]]", self._array(self.parameters, p, "R")[regions[codes]]
        elif kind == "reference":
            self.indices["base"] = ("", "J", np.array(1))
            values = self._array(self.parameters, p, "J")
            text, mean = f"({g} == base ? 0 : {p}[{g}])", np.where(codes == 1, 0, values[codes])
        else:
            size = self.axes["J"].size
            before.append(f"real found{k} = 0; for (j in 1:{size}) if ({g} == j) found{k} = {u}[j];")
            text, mean = f"found{k}", self._array(self.inputs, u, "J")[codes]
        self.means.append(mean)
        return " ".join(before), text

    def _source(self, lines):
        def size(axis):
            return "N" if axis == "N" else self.axes[axis].size

        def typed(axes):
            return f"{'vector' if len(axes) == 1 else 'matrix'}[{', '.join(map(size, axes))}]"

        self._array(self.parameters, "level", "J")
        self.means.append(self.parameters["level"][1][self.indices["g"][2]])
        lying = [axis for axes, _ in (*self.inputs.values(), *self.parameters.values()) for axis in axes]
        text = ["import factors;", HELPERS, *[f"data int {axis};" for axis in sorted(set(lying)) if size(axis) == axis]]
        for name, (along, axis, _) in self.indices.items():
            text.append(self.axes[axis].declare(name, size(along)) if along else f"data int {name};")
        text += [f"data {typed(axes)} {name};" for name, (axes, _) in self.inputs.items()]
        text += [f"{typed(axes)} {name} ~ normal(0, 1);" for name, (axes, _) in self.parameters.items()]
        before, added = " ".join(line[0] for line in lines), " + ".join(line[1] for line in lines)
        return "\n".join([*text, f"for (n in 1:N) {{ {before} y[n] ~ normal(level[g[n]] + {added}, 1); }}\n"])

    def density(self, rows):
        prior = sum(norm.logpdf(values).sum() for _, values in self.parameters.values())
        return prior + norm.logpdf(self.inputs["y"][1], sum(self.means))[rows].sum()


class Showing:
    """One choice of labels. Each call of `data` chooses the orders and the forms afresh."""

    def __init__(self, case, folder):
        self.case, self.rng, self.folder, self.forms = case, case.rng, Path(folder), set()
        self.labels = {name: self._labels(groups) for name, groups in case.axes.items() if name != "C"}
        self.labels["C"] = self.rng.sample(COLUMNS, 3)

    def _labels(self, groups):
        styles = {"text": WORDS, "dates": [f"2024-0{month}-01" for month in range(1, 9)]}
        if groups.declaration == "factor":
            styles |= {"ids": [308, 9, 330, 41, 1000], "small": [1, 2, 3, 5, 6], "mixed": ["7", "8b", "9c", "x1"]}
        style = self.rng.choice(sorted(styles))
        self.forms.add(style)
        return self.rng.sample(styles[style], groups.count)

    def _shuffled(self, axis):
        return self.rng.sample(range(len(self.labels[axis])), len(self.labels[axis]))

    def _saved(self, frame):
        path = self.folder / f"table{len([*self.folder.iterdir()])}.csv"
        frame.to_csv(path, index=False)
        return path

    def _frame(self, axes, values):
        rows, columns = (self._shuffled(axis) for axis in axes)
        names = [[self.labels[axis][at] for at in order] for axis, order in zip(axes, (rows, columns), strict=True)]
        return pd.DataFrame(values[np.ix_(rows, columns)], index=names[0], columns=names[1])

    def _value(self, axes, values):
        """Of a variable that lies on labelled axes alone."""
        form = self.rng.choice(["pandas", "dict"])
        self.forms.add(f"{form} of rank {len(axes)}")
        if len(axes) == 2:
            frame = self._frame(axes, values)
            return frame if form == "pandas" else frame.to_dict("index")
        named = {self.labels[axes[0]][at]: values[at] for at in self._shuffled(axes[0])}
        return pd.Series(named) if form == "pandas" else named

    def parameters(self, axes, inputs):
        return {
            name: by_label(name, self._value(*each), [inputs.labels[axis.name] for axis in axes.of_variable(name)])
            for name, each in self.case.parameters.items()
        }

    def data(self, rows, *, has_tables=True):
        case, rng = self.case, self.rng
        arrays = dict(case.inputs)
        for name, (along, axis, values) in case.indices.items():
            arrays[name] = ((along,) if along else (), np.array(self.labels[axis], object)[values])
        columns, groups, entries, order = {}, {}, {}, self._shuffled("J")
        for name, (axes, values) in arrays.items():
            if axes == ("N",):
                columns[name] = values[rows].tolist()
            elif axes == ("N", "C"):
                columns |= {f"{name}_{self.labels['C'][at]}": values[rows, at] for at in self._shuffled("C")}
            elif not has_tables:
                continue
            elif not axes:
                entries[name] = values
            elif axes == ("J",) and rng.random() < 0.5:
                groups[name] = values[order].tolist()
            elif axes == ("J", "J") and rng.random() < 0.3:
                self.forms.add("square with a header alone")
                entries[name] = pd.DataFrame(values[np.ix_(order, order)], columns=[self.labels["J"][i] for i in order])
            else:
                entries[name] = self._value(axes, values)
        tables = [pd.DataFrame(columns)]
        if groups:
            key = "g" if isinstance(self.labels["J"][0], int) else rng.choice(["g", "name"])
            self.forms.add(f"table keyed by {key}")
            tables.append(pd.DataFrame({key: [self.labels["J"][at] for at in order], **groups}))
        tables = [table[rng.sample([*table.columns], table.shape[1])] for table in tables]
        sources = [entries, *[self._saved(table) if rng.random() < 0.4 else table for table in tables]]
        return rng.sample(sources, len(sources))


def assert_names_do_not_matter(seed, showings=2):
    """Gives what the case held, so that a test can tell what it has reached."""
    case = Case(seed)
    model, reached = Model(case.source, optimize=False), set(case.terms)
    compiled = model._draft
    for _ in range(showings):
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="error", category=UserWarning):
            showing = Showing(case, folder)
            rows = case.rng.sample(range(case.rows), case.rows)
            data = showing.data(rows)
            fitted = read_inputs(compiled, data)
            parameters = showing.parameters(compiled.axes, fitted)
            np.testing.assert_allclose(model.log_density(data, parameters), case.density(rows), err_msg=case.source)

            rows = rows[: case.rng.randint(1, case.rows)]
            defaults = {name: values for name, values in fitted.arrays.items() if name != "y"}
            leeway = Leeway(["y"], defaults, fitted.labels, ["N"], ["C"], fitted.coded)
            new = read_inputs(compiled, showing.data(rows, has_tables=case.rng.random() < 0.5), leeway)
            assert new.labels == fitted.labels, case.source
            found = model.log_density(new.values, parameters)
            np.testing.assert_allclose(found, case.density(rows), err_msg=case.source)
            reached |= showing.forms
    return reached
