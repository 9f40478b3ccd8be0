"""Real peers against NumPy, scikit-learn and statsmodels on the pooled rows."""

import os

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import Lasso

from deploy import generated
from tests.support.analyses import DATA, HEART_COLUMNS, deal, heart, needs_data, values, wine
from tests.support.commands import launch

#: The paper's network has 20. That takes minutes, so it is left to whoever asks for it.
PEERS = int(os.environ.get("SUBPERT_TEST_PEERS", "6"))


@pytest.mark.parametrize("task", ["average", "lstsq", "lasso"])
@pytest.mark.parametrize("way", ["pdmm", "admm", "dual-ascent", "async"])
def test_every_optimizer_solves_every_application_of_the_paper(task, way):
    options = ["--schedule" if way == "async" else "--optimizer", way]
    options += [] if task == "average" else ["--method", "direct"]
    report = launch(task, "--peers", PEERS, "--seed", 1, *options)
    pooled = np.vstack(generated.generate(task, PEERS, np.random.default_rng([1, 1]))[1])
    found, features, target = values(report["result"]), pooled[:, :-1], pooled[:, -1]
    if task == "lasso":
        model = Lasso(report["job"]["alpha"], fit_intercept=False, tol=1e-14, max_iter=10**6)
        expected = model.fit(features, target).coef_
        assert np.array_equal(found == 0, expected == 0) and 0 < np.sum(expected != 0) < 100
    else:
        expected = (
            pooled.mean(axis=0) if task == "average" else np.linalg.lstsq(features, target)[0]
        )
    print(f"{task} {way}: {report['rounds']} rounds, error {np.abs(found - expected).max():.1e}")
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@needs_data
@pytest.mark.parametrize("scale", [1, 1e-6, 1e9])
def test_wine_dealt_unevenly_to_seven_files_equals_numpy_at_any_scale(tmp_path, scale):
    pooled = scale * wine()
    for number, share in enumerate(deal(pooled, 7)):
        share.to_csv(tmp_path / f"site-{number}.csv", index=False)
    files = sorted(tmp_path.iterdir())
    means = launch("average", *files)["result"]
    assert means == pytest.approx(pooled.mean().to_dict(), rel=1e-9, abs=0)

    design = np.column_stack([np.ones(len(pooled)), wine().iloc[:, :-1]])
    expected = np.linalg.lstsq(design, wine().quality)[0] * [scale, *[1] * 11]
    fit = launch("lstsq", *files, "--target", "quality")["result"]
    assert list(fit) == ["intercept", *pooled.columns[:-1]]
    np.testing.assert_allclose(values(fit), expected, rtol=1e-9)


@needs_data
def test_four_hospitals_files_untouched_give_statsmodels_logistic_regression():
    files = [*sorted((DATA / "heart").glob("*.data")), "--names", HEART_COLUMNS.replace(" ", ",")]
    pooled = pd.concat(heart()).eval("cp = cp + 1").astype({"cp": int})
    described = launch("describe", *files, "--optimizer", "tree")
    assert described["count"] == pooled.count().to_dict()
    assert described["std"] == pytest.approx(pooled.std().to_dict(), rel=1e-9)

    model = ["--features", "age,sex,cp,trestbps,thalach,exang,oldpeak", "--levels", "cp=1,2,3,4"]
    report = launch("logistic", *files, *model, "--target", "num", "--threshold", 0)
    formula = "ill ~ age + sex + C(cp) + trestbps + thalach + exang + oldpeak"
    fit = smf.logit(formula, pooled.assign(ill=(pooled.num > 0).astype(int))).fit(disp=False)
    names = fit.params.index.str.lower().str.replace(r"c\(cp\)\[t\.(\d)\]", r"cp=\1", regex=True)
    assert report["rows"] == fit.nobs
    assert report["result"] == pytest.approx(dict(zip(names, fit.params, strict=True)), rel=1e-8)
    assert report["std_error"] == pytest.approx(dict(zip(names, fit.bse, strict=True)), rel=1e-8)
