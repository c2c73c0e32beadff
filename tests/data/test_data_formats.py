"""Binary and packed files. R wrote those in `samples/`, by the script that is there."""

import bz2
import datetime
import gzip
import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

from slicstan import Model, SlicStanError
from slicstan.data import formats
from slicstan.data.sources import gather

SAMPLES = Path(__file__).parent / "samples"
FROM_R = ["trial.rds", "trial_ascii.rds", "trial.rda", "trial.R", "trial.sav", "trial.dta"]
NA = np.nan
VECTOR = Model("data int N; data vector[N] y;")


def columns(path):
    (table,) = gather(path, ()).tables
    return {header: table.column(at) for at, header in enumerate(table.headers)}


def assert_numbers(cells, expected):
    np.testing.assert_array_equal(cells.as_numbers().numbers, expected)


def labels(cells):
    return cells.as_labels().items().tolist()


@pytest.mark.parametrize("name", FROM_R)
def test_what_r_writes(name):
    found = columns(SAMPLES / name)
    assert (found["dose"].words, found["dose"].codes.tolist()) == (("none", "low", "high"), [2, 1, 2, 1])
    assert labels(found["site"]) == ["Zürich", None if name.endswith(("sav", "dta")) else "NA", "Bern", "Bern"]
    assert_numbers(found["day"], [2, 19782, -3654, 19783])
    assert_numbers(found["seen"], [1.75, 2.75, 3.75, 4.75])
    assert_numbers(found["down"], [4, 3, 2, 1])
    assert_numbers(found["y"], [1.5, NA, -2.25, 40])
    assert_numbers(found["cured"], [0, 1, 1, 0])
    assert labels(found["cured"]) == ["no", "yes", "yes", "no"]
    assert_numbers(found["age"], [30, 41, 90, 30])
    assert (found["age"].words, labels(found["age"])) == ((), ["30", "41", "90 or older", "30"])
    assert_numbers(found["rating"], [1, 3, NA, NA])
    assert found["rating"].words == ("bad", "fair", "good")


@pytest.mark.parametrize("name", ["trial.rds", "trial.sav"])
def test_value_labels_name_groups_and_leave_quantities_alone(name):
    model = Model("""data int N; data int J; data int<lower=1, upper=J>[N] dose; vector[J] a ~ normal(0, 1);
        data vector[N] age; data int[N] cured ~ bernoulli_logit(a[dose] + age);""")
    expected = {"N": 4, "J": 3, "dose": [3, 2, 3, 2], "age": [30, 41, 90, 30], "cured": [0, 1, 1, 0]}
    assert model.stan_data(SAMPLES / name) == expected


def test_r_objects_that_are_no_frames():
    matrix = Model("data int N; data int K; data matrix[N, K] X;")
    for data in (SAMPLES / "X.rds", {"X": SAMPLES / "X.rds"}):
        assert matrix.stan_data(data)["X"] == [[1, 3, 5], [2, 4, 6]]
    assert VECTOR.stan_data(SAMPLES / "y.rds")["y"] == [1.5, 2.5, 3.5]
    assert Model("data real prior_sd;").stan_data(SAMPLES / "trial.rda") == {"prior_sd": 2.5}
    values = {entry.name: entry.value for entry in gather(SAMPLES / "list.rds", ()).entries}
    assert (values["g"], values["flag"].tolist()) == (["7", None, "5"], [True, None, False])
    assert labels(values["u"].row_names()[0]) == ["b", "a"]


def test_only_levels_make_a_factor_in_a_dump(tmp_path):
    for text, expected in [
        ('structure(c(2, 1, 40), label = "Age")', [2, 1, 40]),
        ('structure(c(2, 1), .Label = c("10", "20"), class = "factor")', [20, 10]),
        ("c(3l, -INF, infinity)", [3, -np.inf, np.inf]),
    ]:
        (tmp_path / "a.R").write_text(f"y <- {text}")
        assert VECTOR.stan_data(tmp_path / "a.R")["y"] == expected
    (tmp_path / "a.R").write_text('y <- structure(c(0, 1.5), levels = c("a", "b"))')
    with pytest.raises(SlicStanError, match="does not fit its attributes"):
        VECTOR.stan_data(tmp_path / "a.R")


@pytest.mark.parametrize("writer", ["to_parquet", "to_feather", "write_parquet", "write_ipc", "write_ipc_stream"])
def test_arrow(writer, tmp_path):
    order, ids = ["none", "low", "high"], [2**62 + 1, None, 2**62 + 2]
    plain = {"site": ["NA", None, "007"], "country": ["NA", "ZA", None], "flag": [True, None, False]}
    plain |= {"day": [datetime.date(1970, 1, 3), None, datetime.date(1969, 12, 31)], "y": [1.5, None, 2]}
    moments = pd.to_datetime(["1970-01-02 07:00+01:00", None, "1970-01-01 01:00+01:00"])
    if writer.startswith("to_"):
        own = {"dose": pd.Categorical(["high", None, "low"], order), "id": pd.array(ids, "Int64")}
        frame = pd.DataFrame(plain | own | {"seen": moments})
    else:
        own = {"dose": pl.Series(["high", None, "low"], dtype=pl.Enum(order)), "id": ids}
        frame = pl.DataFrame(plain | own | {"seen": pl.Series(moments.tz_convert("UTC"))})
    getattr(frame, writer)(tmp_path / "a")
    found = columns(tmp_path / "a")
    assert (found["dose"].words, found["dose"].codes.tolist()) == (tuple(order), [2, -1, 1])
    assert labels(found["id"]) == [str(2**62 + 1), None, str(2**62 + 2)]
    assert (labels(found["site"]), labels(found["country"])) == ([None, None, "007"], ["NA", "ZA", None])
    assert_numbers(found["flag"], [1, NA, 0])
    assert_numbers(found["day"], [2, NA, -1])
    assert_numbers(found["seen"], [1.25, NA, 0])
    assert_numbers(found["y"], [1.5, NA, 2])


def test_a_pandas_index_is_a_column(tmp_path):
    pd.DataFrame({"x": [5, 6]}, pd.RangeIndex(3, 5, name="y")).to_parquet(tmp_path / "a.parquet")
    assert VECTOR.stan_data(tmp_path / "a.parquet")["y"] == [3, 4]


@pytest.mark.parametrize(
    ("form", "value", "day"),
    [("td", 1, "1960-01-02"), ("tw", 53, "1961-01-08"), ("tm", -1, "1959-12-01"), ("tq", 5, "1961-04-01")],
)
def test_statas_periods_are_their_first_days(form, value, day, tmp_path):
    pyreadstat.write_dta(pd.DataFrame({"t": [value, NA]}), tmp_path / "a.dta", variable_format={"t": f"%{form}"})
    assert labels(columns(tmp_path / "a.dta")["t"]) == [day, None]


def test_a_pickle_in_a_file_is_not_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    metadata = {"ARROW:extension:name": "arrow.py_extension_type", "ARROW:extension:metadata": pickle.dumps(Marker())}
    schema = pa.schema([pa.field("y", pa.int64(), metadata=metadata)])
    pyarrow.parquet.write_table(pa.table([[1, 2]], schema=schema), tmp_path / "a.parquet")
    with pytest.raises(SlicStanError, match="type of its writer's own"):
        VECTOR.stan_data(tmp_path / "a.parquet")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("suffix", "packing"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_packed_text(suffix, packing, tmp_path, monkeypatch):
    for name, text in (("a.csv", "y\n1\n2\n"), ("a.json", '{"y": [1, 2]}'), ("y.tsv", "value\n1\n2\n")):
        (path := tmp_path / f"{name}.{suffix}").write_bytes(packing.compress(text.encode()))
        assert VECTOR.stan_data(path)["y"] == [1, 2]
    path.write_bytes(path.read_bytes()[:-6])
    with pytest.raises(SlicStanError, match="cannot be unpacked"):
        VECTOR.stan_data(path)
    monkeypatch.setattr(formats, "DATA_FILE_SIZE", formats.DATA_FILE_SIZE._replace(most=1000))
    path.write_bytes(packing.compress(b"1\n" * 501))
    with pytest.raises(SlicStanError, match=r"Unpacked, .* past the limit"):
        VECTOR.stan_data(path)


@pytest.mark.parametrize("name", ["trial.rds", "trial_ascii.rds", "y.rds", "trial.sav", "trial.dta", "a.parquet"])
def test_a_file_that_is_cut_short_is_an_error(name, tmp_path):
    content = pd.DataFrame({"y": [1, 2]}).to_parquet() if name == "a.parquet" else (SAMPLES / name).read_bytes()
    for length in (0, 3, len(content) // 2, len(content) - 8):
        (tmp_path / name).write_bytes(content[:length])
        with pytest.raises(SlicStanError, match="damaged or cut short"):
            gather(tmp_path / name, ())


def test_a_crash_of_the_library_is_an_error(tmp_path, monkeypatch):
    (tmp_path / "pyreadstat.py").write_text("import os; os._exit(139)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(SlicStanError, match="it crashes pyreadstat"):
        gather(SAMPLES / "trial.sav", ())


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [("trial.rda", "rdata", "r"), ("trial.sav", "pyreadstat", "spss"), ("trial.dta", "pyreadstat", "stata")],
)
def test_the_error_names_the_extra(name, library, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(SlicStanError, match=rf"pip install 'slicstan\[{extra}\]'"):
        VECTOR.stan_data(SAMPLES / name)


@pytest.mark.parametrize("header", ["PAR1", "A", "X", "BZh9", "RDX2"])
def test_a_header_is_not_taken_for_a_format(header, tmp_path):
    (tmp_path / "a.dta").write_text(f"{header}\n3\n2\n")
    assert_numbers(columns(tmp_path / "a.dta")[header], [3, 2])
