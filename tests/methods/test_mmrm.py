import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import command, refusal, row, two_arms

from ctsbayes.data.trials import Trials
from ctsbayes.methods.base import Scope
from ctsbayes.methods.mixed.mmrm import Mmrm
from ctsbayes.study.items import from_python
from ctsbayes.study.options import Options

TIMES = np.array([4.0, 8.0, 12.0])


def sample(missing, n=40, trials=1, seed=1):
    """The endpoint (trial, subject, visit), and a baseline. The first half of the subjects is treated."""
    rng = np.random.default_rng(seed)
    base = rng.normal(size=(trials, n))
    y = rng.multivariate_normal([0, 1, 2], [[1, 0.6, 0.5], [0.6, 1.5, 1], [0.5, 1, 2]], (trials, n))
    y += base[..., None] * [0.8, 0.5, 0.2] + (np.arange(n) < n // 2)[:, None] * [0.2, 0.4, 0.7]
    if missing != "none":
        y[..., 1:][y[..., 0] < -1] = np.nan
        y[..., 2][y[..., 1] < 0] = np.nan
    if missing == "intermittent":
        y[rng.random(y.shape) < 0.15] = np.nan
    return y, base


def fit(y, base, times=TIMES, kept=None, **keys):
    columns = {"y": y[:, :, None], "base": base[..., None, None], "t": times.reshape(1, 1, 1, -1)}
    data = Trials(len(y), ("a", "b"), (np.arange(y.shape[1]) >= y.shape[1] // 2) * 1, columns, kept=kept)
    item = from_python({"endpoint": "y", "arms": ["a", "b"], "covariates": ["base"], **keys}, "analysis")
    with np.errstate(all="ignore"):
        return Mmrm(Options(item, Mmrm.keys, {}), Scope(data.arms, list(columns), ())).analyse(data)


def numbers(found):
    return np.array([found[name] for name in ("estimate", "se", "df")]).T


def direct_reml(y, base, visit):
    """The textbook likelihood with full matrices, a general optimiser, and df from numerical derivatives."""
    n, v = y.shape
    seen = ~np.isnan(y).ravel()
    x = np.kron(np.column_stack([np.arange(n) < n // 2, np.ones(n), base]), np.eye(v))[seen]
    y = y.ravel()[seen]

    def at(theta):
        root = np.zeros((v, v))
        root[np.tril_indices(v)] = theta
        w = np.linalg.inv(np.kron(np.eye(n), root @ root.T)[np.ix_(seen, seen)])
        c = np.linalg.inv(x.T @ w @ x)
        beta = c @ x.T @ w @ y
        r = y - x @ beta
        return (r @ w @ r - np.linalg.slogdet(w)[1] - np.linalg.slogdet(c)[1]) / 2, beta[visit], c[visit, visit]

    theta = optimize.minimize(lambda p: at(p)[0], np.eye(v)[np.tril_indices(v)], jac="3-point", tol=1e-7).x

    def slope(f, p):
        return np.array([f(p + h) - f(p - h) for h in 1e-4 * np.eye(p.size)]) / 2e-4

    hessian, gradient = slope(lambda p: slope(lambda s: at(s)[0], p), theta), slope(lambda p: at(p)[2], theta)
    _, estimate, variance = at(theta)
    return estimate, np.sqrt(variance), 2 * variance**2 / (gradient @ np.linalg.solve(hessian, gradient))


@pytest.mark.parametrize(("missing", "visit"), [("monotone", 2), ("intermittent", 2), ("intermittent", 1)])
def test_agrees_with_a_direct_reml_fit(missing, visit):
    y, base = sample(missing)
    found = fit(y, base, visit=TIMES[visit])
    estimate, se, df = direct_reml(y[0], base[0], visit)
    assert numbers(found)[0] == pytest.approx([estimate, se, df], rel=1e-4)
    assert found["p"][0] == pytest.approx(2 * stats.t.sf(abs(estimate / se), df), rel=1e-3)


def test_agrees_with_nlme():
    """From R's nlme 3.1-170: gls(y ~ 0 + visit + visit:arm + visit:base), with corSymm and varIdent."""
    assert numbers(fit(*sample("intermittent", n=60)))[0, :2] == pytest.approx([0.254034918, 0.290858690], rel=1e-6)


def test_complete_data_give_the_t_test_at_the_last_visit():
    y, base = sample("none")
    found, expected = fit(y, base, covariates=[]), stats.ttest_ind(y[0, :20, 2], y[0, 20:, 2])
    assert (found["p"][0], found["df"][0]) == pytest.approx((expected.pvalue, 38))


def test_a_trial_does_not_depend_on_its_batch_or_its_units():
    y, base = sample("intermittent", trials=6)
    together = numbers(fit(y, base))
    assert together == pytest.approx(np.concatenate([numbers(fit(y[[k]], base[[k]])) for k in range(6)]))
    assert numbers(fit(1e-6 * y + 1, 1e6 * base + 1e12)) == pytest.approx(together * [1e-6, 1e-6, 1], rel=1e-5)


def test_hidden_subjects_are_as_good_as_absent():
    y, base = sample("intermittent", n=80, trials=3)
    early = np.arange(80) % 40 < 25
    assert numbers(fit(y, base, kept=early[None, :, None, None])) == pytest.approx(
        numbers(fit(y[:, early], base[:, early]))
    )


def test_a_baseline_visit_and_a_repeated_covariate_change_nothing():
    y, base = sample("intermittent", trials=3)
    longer = fit(np.dstack([base, y]), base, np.array([0, *TIMES]), covariates=["base", "2 * base", "1"])
    assert numbers(longer) == pytest.approx(numbers(fit(y, base)))


def test_fits_that_cannot_be_made_fail_alone():
    y, base = sample("none", trials=6)
    y[1, :20, 2] = np.nan  # One arm lacks the visit.
    y[2, :, 2] = np.nan  # An earlier visit must not stand in for it.
    y[3, :, 1] = y[3, :, 0] + 1  # A singular covariance.
    y[4, ::2, 0] = y[4, 1::2, 1] = np.nan  # Two visits that nobody shares.
    y[5] = np.nan
    found = fit(y, base)
    assert found["failed"].tolist() == [False, *[True] * 5]
    assert not found["significant"][1:].any()
    assert fit(y[[2]], base[[2]])["failed"].all()


def study(model="y ~ normal(level + 0.5 * treated, 0.7) per time", design=None, **keys):
    arms = {"active": {"n": 60, "treated": 1}, "control": {"n": 60, "treated": 0}}
    design = {"times": [0, 4, 8]} if design is None else design
    sections = {"design": {"arms": arms, **design}, "compute": {"replicates": 3000}}
    return two_arms(f"level ~ normal(0, 1)\n{model}", parameters={}, sections=sections, **{"method": "mmrm", **keys})


def test_is_unbiased_when_dropout_follows_earlier_values_and_completers_are_not():
    model = "y ~ normal(level + 0.5 * treated, 0.7)\nleaves = where(observed(y, 0) < 0, 2, inf)"
    design = {"times": [0, 4, 8], "dropout": {"time": "leaves"}}
    found = row(study(model, design, truth=0.5))
    assert abs(found["bias"]) < 4 * found["bias_se"]
    assert found["coverage"] == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 3000))
    completers = row(study(model, design, truth=0.5, method="t_test", where="t == 8"))
    assert completers["bias"] < -10 * completers["bias_se"]


def test_fails_if_everyone_leaves_before_the_last_visit():
    assert "no data at the visit" in refusal(study(design={"times": [0, 4, 8], "dropout": {"time": 6}}).run)


def test_takes_interim_looks():
    looks = {"looks": [0.5, 1], "spending": "pocock"}
    assert row(study(**looks))["assurance"] == row(study(method="t_test", where="t == 8", **looks))["assurance"]


def test_adjusts_for_an_observed_baseline():
    model = "y ~ normal(level + treated * t / 16, 0.7)\nbase = observed(y, 0)"
    ancova = row(study(model, method="regression", where="t == 8", covariates=["base"]))
    assert row(study(model, covariates=["base"]))["assurance"] == ancova["assurance"]


def test_analyses_a_file_with_absent_rows(tmp_path):
    y, base = sample("intermittent")
    rows = [(s, "ab"[s // 20], TIMES[v], base[0, s], y[0, s, v]) for s, v in np.argwhere(~np.isnan(y[0]))]
    table = pd.DataFrame(rows, columns=["subject", "arm", "time", "base", "y"])
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "s.yaml").write_text("analyses:\n  main: {method: mmrm, endpoint: y, arms: [a, b], covariates: [base]}")
    done = command("analyse", "s.yaml", "data.csv", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert numbers(pd.read_csv(tmp_path / "out" / "analysis.csv")) == pytest.approx(numbers(fit(y, base)), rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"visit": 3}, "0, 4 and 8"),
        ({"covariates": ["y"]}, "changes between visits"),
        ({"endpoint": "level"}, "one value a subject"),
        ({"model": "y ~ normal(level, 1)", "design": {}}, "'times'"),
        ({"design": {"times": list(range(21))}}, "at most 20 visits"),
    ],
)
def test_refusals(keys, words):
    assert words in refusal(lambda: study(**keys).run())
