import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import ctsbayes
from ctsbayes import Study, StudyError
from ctsbayes.api.priors import parameter_lines
from ctsbayes.errors import Location
from ctsbayes.language.distributions.spec import bind, read_distribution
from ctsbayes.language.expressions.parser import parse

AT = Location("test")
N, DRAWS, RHO = 100, 8000, -0.8
SE, Z = np.sqrt(2 / N), stats.norm.isf(0.025)
STUDY = Study(
    parameters={"a": "normal(0, 1)", "b": "normal(0, 1)", "s": 1},
    model="y ~ normal((a + b) * treated, s)",
    design={"arms": {"control": {"n": N, "treated": 0}, "active": {"n": N, "treated": 1}}},
    analyses={"primary": {"method": "z_test", "endpoint": "y", "arms": ["active", "control"]}},
)
COVARIANCE = 0.04 * np.array([[1, RHO], [RHO, 1]])
# Of a + b, which is normal. With a and b independent it would be 0.62.
ASSURANCE = stats.norm.cdf((0.4 - Z * SE) / np.sqrt(SE**2 + COVARIANCE.sum()))


def with_priors(given, study=STUDY):
    return study.replace(parameters=given)


def assurance(study, **options):
    return study.run(**{"workers": 1, "draws": 4096} | options).summary["assurance"].item()


def posterior(draws=DRAWS):
    rng = np.random.default_rng(1)
    a, b = rng.multivariate_normal([0.3, 0.1], COVARIANCE, (4, draws // 4)).transpose(2, 0, 1)
    by = ("chain", "draw")
    variables = {"a": (by, a), "b": (by, b), "total": (by, a + b)}
    variables["eta"] = ((*by, "subject"), rng.normal(size=(*a.shape, 3)))
    return xr.Dataset(variables, {"chain": range(4), "draw": range(draws // 4)})


def frame(draws=DRAWS):
    return posterior(draws).drop_vars("eta").to_dataframe().assign(lp__=-1.0, note="x")


def inference_data(draws):
    arviz = pytest.importorskip("arviz")
    return xr.DataTree.from_dict(draws) if arviz.__version__ >= "1" else arviz.InferenceData(**draws)


FORMS = {
    "dataset": posterior,
    "arviz": lambda: inference_data({"posterior": posterior()}),
    "tree": lambda: xr.DataTree.from_dict({"posterior": posterior()}),
    "node": lambda: xr.DataTree.from_dict({"posterior": posterior()})["posterior"],
    "stacked": lambda: posterior().stack(sample=("chain", "draw")),
    "part of a stack": lambda: posterior().stack(sample=("chain", "draw")).isel(sample=slice(1, None)),
    "draw": lambda: xr.Dataset({name: ("draw", frame()[name].to_numpy()) for name in "ab"}),
    "sample": lambda: xr.Dataset({name: ("sample", frame()[name].to_numpy()) for name in "ab"}),
    "frame": frame,
    "line": lambda: {"b, a": frame()},
    "tuple": lambda: {("a", "b"): posterior()},
    "multivariate normal": lambda: {"a, b": stats.multivariate_normal([0.3, 0.1], COVARIANCE)},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_posterior_is_one_joint_block(form):
    error = 0.5 * np.sqrt(1 / DRAWS + 1 / 4096)  # Power's SD is below 0.5.
    assert assurance(with_priors(FORMS[form]())) == pytest.approx(ASSURANCE, abs=4 * error)


def test_a_posterior_gives_the_numbers_of_its_file(tmp_path):
    posterior().to_netcdf(tmp_path / "fit.nc", group="posterior", engine="h5netcdf")
    stored = STUDY.replace(parameters={"a, b": f'from_file("{(tmp_path / "fit.nc").as_posix()}")'})
    assert assurance(with_priors(posterior())) == assurance(with_priors(frame())) == assurance(stored)


def test_what_is_left_is_listed_and_other_priors_are_kept():
    told = with_priors(posterior().drop_vars("b")).check()
    assert "Left out as arrays or text: 'eta'. Not taken as parameters: 'total'." in told
    assert "b: normal(0, 1)" in told
    assert "'chain', 'draw', 'lp__' and 'note'" in with_priors(frame()).check()
    assert list(parameter_lines(frame(), None)) == ["a, b, total"]


def test_the_draws_are_copied():
    draws = posterior()
    study = with_priors(draws)
    draws["a"].values[:] = 0
    assert assurance(study) == assurance(with_priors(posterior()))


def apart():
    return posterior().assign(a=lambda draws: draws["a"] + 0.2 * draws["chain"])


def diverged():
    return xr.DataTree.from_dict(
        {"posterior": posterior(), "sample_stats": (posterior()[["a"]] > 0.8).rename(a="diverging")}
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (apart, "have not converged"),
        (lambda: apart().stack(sample=("chain", "draw")), "have not converged"),
        (lambda: apart().drop_vars("eta").to_dataframe(), "have not converged"),
        (diverged, "ended in a divergence"),
        (lambda: diverged()["posterior"], "ended in a divergence"),
        (lambda: frame(100), "only 100 usable draws"),
        (lambda: frame().assign(weight=0.5), "If 'weight' holds weights"),
        (lambda: posterior().rename(b="B"), "'B' was not taken for 'b'"),
    ],
)
def test_a_doubtful_posterior_is_announced(given, words):
    assert words in " ".join(with_priors(given()).run(draws=64, workers=1).warnings)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (lambda: posterior().rename(a="A", b="bb"), "Rename 'A' to 'a' and 'bb' to 'b'"),
        (lambda: posterior().rename(eta="s"), "'s' is not one number a draw"),
        (lambda: posterior().to_dataframe(), "repeats each draw for every 'subject'"),
        (lambda: posterior().mean(("chain", "draw")), "Name the dimension of its draws"),
        (lambda: posterior().where(lambda draws: draws["a"] < 0.8), "missing or infinite in draw"),
        (lambda: xr.DataTree.from_dict({"prior": posterior()}), "no posterior group"),
        (lambda: frame().assign(s="wide"), "'s' is not one number a draw"),
        (lambda: frame().assign(**{".log_weight": 0.5}), "weighted draws"),
        (lambda: frame().head(3), "too few to be draws"),
        (lambda: frame()[["a", "b"]].describe(), "summary table"),
        (lambda: {"a, s": frame()}, "has no 's'"),
        (lambda: {"a": frame(), "b": frame()}, "loses the fit's correlations"),
        (lambda: {"a": posterior()["a"]}, "Give the whole posterior"),
        (lambda: {"a": stats.norm}, "no arguments yet"),
        (lambda: {"a": stats.gamma}, "no arguments yet"),
        (lambda: {"a": stats.Normal}, "no arguments yet"),
        (lambda: {"a, b": stats.multivariate_normal}, "no arguments yet"),
        (lambda: {"a": stats.norm(0, -1)}, "impossible argument"),
        (lambda: {"a": stats.Normal(mu=0, sigma=-1)}, "impossible argument"),
        (lambda: {"a": stats.norm([0, 1], 1)}, "arrays as arguments"),
        (lambda: {"a, b": stats.gumbel_r()}, "gives 1 value"),
        (lambda: {"a, b": stats.dirichlet([1, 2])}, "DataFrame of draws"),
    ],
)
def test_what_cannot_be_a_prior_is_refused(given, words):
    with pytest.raises(StudyError, match=words):
        with_priors(given()).check()


def test_a_block_cannot_be_half_replaced():
    with pytest.raises(StudyError, match="only part of the block"):
        with_priors(posterior().drop_vars("b"), with_priors(posterior()))


@pytest.mark.parametrize(
    "given",
    [
        stats.norm(0.3, scale=2e-5),
        stats.t(4, -1, 2),
        stats.t(np.inf, -1, 2),
        stats.uniform(-1, 3),
        stats.halfnorm(1, 2),
        stats.truncnorm(-1, np.inf, loc=2, scale=3),
        stats.lognorm(0.4, scale=3),
        stats.beta(b=2, a=5),
        stats.gamma(3, scale=4),
        stats.chi2(5, scale=3),
        stats.invgamma(3, scale=4),
        stats.expon(scale=4),
        stats.weibull_min(1.5, scale=4),
        stats.bernoulli(0.3),
        stats.poisson(4),
        stats.nbinom(2.5, 0.3),
        stats.Normal(),
        stats.Normal(mu=1, sigma=2),
        stats.Uniform(a=1, b=4),
    ],
)
def test_a_distribution_that_the_language_has_becomes_its_text(given):
    text, levels = parameter_lines({"a": given}, None)["a"], np.linspace(0.013, 0.993, 15)
    found = bind(read_distribution(parse(text, AT).tree, AT), {}, "a", AT).quantile(levels)
    assert found == pytest.approx(given.icdf(levels) if hasattr(given, "icdf") else given.ppf(levels), rel=1e-8)


def histogram(*counts):
    return stats.rv_histogram((counts, np.linspace(0, 0.6, len(counts) + 1)), density=False)


OTHERS = {
    "gumbel": lambda: stats.gumbel_r(0.2, 0.1),
    "shifted gamma": lambda: stats.gamma(2, -0.1, 0.2),
    "shifted lognormal": lambda: stats.lognorm(0.5, -0.1, 0.3),
    "scaled beta": lambda: stats.beta(2, 3, scale=0.7),
    "shifted count": lambda: stats.poisson(1.2, loc=-1),
    "histogram": lambda: histogram(1, 3, 2),
    "table": lambda: stats.rv_discrete(values=([0, 1], [0.3, 0.7])),
    "transformed": lambda: 0.3 * stats.exp(stats.Normal(mu=0, sigma=0.5)),
    "mixture": lambda: stats.Mixture([stats.Normal(mu=0, sigma=0.1), stats.Normal(mu=0.5, sigma=0.1)]),
}


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_is_drawn_through_its_quantiles(name):
    given, levels = OTHERS[name](), (np.arange(2000) + 0.5) / 2000
    power = stats.norm.cdf((given.icdf(levels) if hasattr(given, "icdf") else given.ppf(levels)) / SE - Z)
    study = with_priors({"a": given, "b": 0})
    # Both rules are stratified, and power rises from 0 to 1, so each errs by no more than one stratum.
    assert assurance(study) == pytest.approx(power.mean(), abs=1 / 2000 + 1 / 256)
    assert "For a: SciPy's " in study.check()


def test_a_distribution_reaches_other_processes_unchanged():
    given = stats.truncate(stats.Normal(mu=1, sigma=2), 0)
    sent = pickle.loads(pickle.dumps(held({"a": given})))
    assert sent.quantile(0.3) == pytest.approx(stats.truncnorm(-0.5, np.inf, 1, 2).ppf(0.3))


def held(given):
    return next(iter(parameter_lines(given, ["a", "b"]).values()))


@pytest.mark.parametrize(
    ("make", "other"),
    [
        (posterior, apart),
        (lambda: {"a": stats.gumbel_r(0.2, 0.1)}, lambda: {"a": stats.gumbel_r(0.2, 0.1 + 1e-12)}),
        (lambda: {"a": histogram(1, 3, 2)}, lambda: {"a": histogram(1, 2, 3)}),
        (lambda: {"a": OTHERS["table"]()}, lambda: {"a": stats.rv_discrete(values=([0, 1], [0.3001, 0.6999]))}),
        (lambda: {"a": OTHERS["mixture"]()}, lambda: {"a": OTHERS["transformed"]()}),
    ],
)
def test_what_a_study_holds_is_a_value(make, other):
    assert with_priors(make()) == with_priors(make()) != with_priors(other())
    first = held(make())
    assert len({first, held(make()), pickle.loads(pickle.dumps(first))}) == 1
    assert first != held(other())
    assert first.fingerprint != held(other()).fingerprint
    assert len(repr(first).splitlines()) == 1


def test_an_ordinary_section_is_left_alone():
    section = {"a": "normal(0, 1)", "b": np.float64(2), "s": xr.DataArray(1.0)}
    assert parameter_lines(section, ["a"]) is section
    assert parameter_lines(None, None) is None


@pytest.mark.parametrize("given", [posterior, lambda: {"a": stats.gumbel_r()}])
def test_the_text_of_a_study_with_objects_never_runs_as_another(given, tmp_path):
    with pytest.raises(StudyError):
        (tmp_path / "study.yaml").write_text(with_priors(given()).to_yaml())
        ctsbayes.load(tmp_path / "study.yaml").check()


@pytest.mark.slow
def test_a_fit_refuses_a_prior_that_it_cannot_state():
    study = Study(parameters={"a": stats.gumbel_r()}, model="y ~ normal(a, 1)")
    with pytest.raises(StudyError, match="the prior of 'a', SciPy's gumbel_r"):
        study.fit(pd.DataFrame({"y": [0.1, 0.5, 0.9]}))
