"""Labels, ArviZ, saved fits, Stan CSV and the report."""

import csv
import io
import json
import zipfile
from html.parser import HTMLParser

import cmdstanpy
import numpy as np
import pytest
from support.commands import run

import slicstan
from slicstan import Fit, Model, SlicStanError

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning", "ignore:from_csv is deprecated")
LABELS = ["<script>alert(1)</script>", '=1+1,"x"', "Zürich"]
SOURCE = """
data int N; data int J; data int<lower=1, upper=J>[N] g; data vector[N] x;
real noise() { real z ~ normal(0, 1); return z; }
vector[J] a; for (j in 1:J) a[j] = noise();
matrix[J, 2] pair = append_col(a, 2 * a);
matrix[J, J] square = a * a';
int is_high = a[1] > 0;
vector[0] nothing;
data vector[N] y ~ normal(a[g] + x, 1);
"""


@pytest.fixture(scope="module")
def fit():
    data = {"g": LABELS * 2, "x": np.arange(6), "y": [1, 2, 3, 4, None, 6]}
    return Model(SOURCE).sample(data, seed=3, chains=2, draws=60, warmup=100)


def test_labels_follow_their_size(fit):
    assert fit.labels == {"g": LABELS}
    means = fit.summary()["mean"]
    assert {"a[Zürich]", "a_z[Zürich]", "square[Zürich,Zürich]"} <= set(means.index)
    assert means["pair[Zürich,2]"] == pytest.approx(fit["pair"][:, 2, 1].mean())


def test_labels_follow_a_size_that_is_computed():
    model = Model("data int[2] g; int J = max(g); vector[J] a ~ normal(0, 1); vector[2] b ~ normal(0, 1);")
    assert list(model.sample({"g": ["y", "x"]}, draws=10).summary().index) == ["a[x]", "a[y]", "b[1]", "b[2]"]


def test_arviz(fit):
    import arviz

    data = fit.to_arviz()
    assert data.posterior["pair"].dims == ("chain", "draw", "J", "pair_dim_1")
    assert np.array_equal(data.posterior["a"].sel(J="Zürich").values.ravel(), fit["a"][:, 2])
    assert list(data.posterior["square"].coords["J_2"].values) == LABELS
    assert int(data.sample_stats["diverging"].sum()) == fit.divergences
    assert data.observed_data["y"].values.tolist() == [1, 2, 3, 4, 6]
    whole = fit.to_arviz(predictive=False).observed_data["y"]
    assert np.array_equal(whole, [1, 2, 3, 4, np.nan, 6], equal_nan=True)
    assert set(data.constant_data.data_vars) == {"g", "x"}
    assert "a[Zürich]" in arviz.summary(data, var_names=["a"]).index


def test_a_saved_fit_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "a.fit")
    again = slicstan.load(tmp_path / "a.fit")
    assert list(again) == list(fit)
    assert all(np.array_equal(again[name], fit[name]) and again[name].dtype == fit[name].dtype for name in fit)
    assert again.summary().equals(fit.summary())
    assert (again.seed, again.labels, again._problems) == (3, fit.labels, fit._problems)
    origin = again._origin
    assert origin.versions["slicstan"] == slicstan.__version__
    rerun = Model(*origin.sources.values(), **origin.options).sample(
        origin.inputs, seed=again.seed, chains=again.chains, draws=again.draws, **origin.settings
    )
    assert np.array_equal(rerun["y"], fit["y"])


def test_bad_saved_fits_are_refused(fit, tmp_path):
    path = tmp_path / "a.fit"
    fit.save(path)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], object))
    newer = json.dumps(json.loads(members["fit.json"]) | {"format_version": 99})
    for change, cause in (({"outputs/a.npy": pickled.getvalue()}, "damaged"), ({"fit.json": newer}, "version 99")):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in (members | change).items():
                archive.writestr(name, content)
        with pytest.raises(SlicStanError, match=cause):
            slicstan.load(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(SlicStanError, match="damaged"):
        slicstan.load(path)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def full_disk(*args, **options):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.fit").write_text("old")
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(SlicStanError, match="no space"):
        fit.save(tmp_path / "a.fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_cmdstanpy_reads_the_csv(fit, tmp_path):
    fit.save(tmp_path / "draws.csv")
    read = cmdstanpy.from_csv([str(tmp_path / f"draws_{chain}.csv") for chain in (1, 2)])
    assert read.chains == cmdstanpy.from_csv(tmp_path).chains == 2
    for name in ("pair", "y", "is_high"):
        assert np.array_equal(read.stan_variable(name), fit[name])


def test_complex_numbers_and_tuples_pass_through(fit, tmp_path):
    a = fit._outputs["a"]
    mixed = Fit({"z": a + 2j * a, "t.1": a[..., 0], "t.2": a}, fit._statistics, 1)
    assert mixed.summary()["mean"]["z.imag[2]"] == pytest.approx(2 * a[..., 1].mean())
    assert "t.2[3]" in mixed._repr_html_()
    assert mixed.to_arviz().posterior["z"].dtype == complex
    mixed.save(tmp_path / "a.fit")
    mixed.save(tmp_path / "a.csv")
    read = cmdstanpy.from_csv(sorted(map(str, tmp_path.glob("*.csv"))))
    assert np.array_equal(read.stan_variable("z"), slicstan.load(tmp_path / "a.fit")["z"])
    assert np.array_equal(read.stan_variable("t")[0][1], a[0, 0])


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), set(), set()
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, value in attributes if not value.startswith("data:image/"))

    def handle_data(self, text):
        self.texts.add(text)


def test_the_report_is_self_contained_and_labels_stay_text(fit, tmp_path):
    fit.save(tmp_path / "a.fit")
    for name in ("report.html", "summary.csv"):
        assert run("report", tmp_path / "a.fit", "-o", tmp_path / name).exit_code == 0
    report = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert {"svg", "polyline", "circle", "table"} <= report.tags
    assert any("Try more draws" in text for text in report.texts)
    for page in (report, Page(fit._repr_html_())):
        assert "script" not in page.tags
        assert not {"src", "href"} & page.attributes
        assert {f"a[{label}]" for label in LABELS} <= page.texts
    with open(tmp_path / "summary.csv", encoding="utf-8-sig", newline="") as file:
        assert [row["variable"] for row in csv.DictReader(file)] == list(fit.summary().index)
    assert SOURCE.strip() in Page(Model(SOURCE)._repr_html_()).texts


def test_outputs_that_are_not_finite_leave_the_others_their_summary():
    source = "real m ~ normal(0, 1); real x = log(m); real far = m > 0 ? positive_infinity() : m; 0 ~ cauchy(m, 9);"
    summary = Model(source).sample(seed=1).summary()
    assert summary.loc["x"].isna().all()
    assert summary.loc["m", "sd"] == pytest.approx(1, abs=0.1)
