"""Formulas, filters, Table 1 and survival reach real peers from flags, job files and Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import subpert
from tests.support.commands import launch, run

SAMPLES = [Path(__file__).parents[2] / "examples" / f"{n}.csv" for n in ("north", "south", "west")]
POOLED = pd.concat(map(pd.read_csv, SAMPLES), ignore_index=True)


def test_one_file_is_dealt_with_all_that_a_formula_and_a_filter_read(tmp_path):
    frame = POOLED.assign(state=np.resize(["seen", "not seen", "lost", None], len(POOLED)))
    frame.to_csv(tmp_path / "all.csv", index=False)
    (tmp_path / "job.toml").write_text(
        'formula = "cost ~ age * sex + log(bmi)"\n'
        """where = 'state in ("seen", "not seen") or state is missing and sex == "f"'\n"""
        'levels = {sex = ["f", "m"]}\n'
    )
    found = launch("lstsq", tmp_path / "all.csv", "--peers", 3, "--job", tmp_path / "job.toml")
    kept = frame[frame.state.isin(["seen", "not seen"]) | frame.state.isna() & (frame.sex == "f")]
    expected = smf.ols("cost ~ age * sex + np.log(bmi)", kept).fit().params
    assert list(found["result"]) == ["intercept", "age", "sex=m", "log(bmi)", "age:sex=m"]
    assert list(found["result"].values()) == pytest.approx(list(expected.iloc[[0, 2, 1, 4, 3]]))


def test_only_the_site_with_a_log_of_zero_learns_the_line():
    def site(session, last):
        values = [1.0, 2.0, 3.0, last, 5.0]
        try:
            session.run("lstsq", {"x": values, "y": [1, 3, 2, 5, 4]}, formula="y ~ log(x)")
        except subpert.SubpertError as error:
            return str(error)

    first, second, third = subpert.run_local(site, [4.0, 0.0, 4.0]).values()
    assert "position 3: log(x) is undefined, as x is 0" in second
    assert all(text and "position" not in text and "log(x)" not in text for text in (first, third))


def test_survival_by_groups_is_saved_and_audited(tmp_path):
    job = ["--time", "years", "--event", "died", "--step", 1, "--by", "sex"]
    found = launch("survival", *SAMPLES, *job, "--tap", "all", "--out", tmp_path / "out")
    events = {group: sum(curve["events"]) for group, curve in found["curves"].items()}
    assert events == POOLED.groupby("sex").died.sum().to_dict()
    assert 0 < found["log_rank_p_value"] < 1
    assert (tmp_path / "out" / "result.csv").read_text().count("\n") > 5
    assert run("audit", tmp_path / "out").returncode == 0


def test_table_1_from_python():
    result = subpert.launch("describe", SAMPLES, by="sex", features=["age"], quantiles=True)
    women = POOLED.age[POOLED.sex == "f"]
    assert result.groups["f"].result["age"] == pytest.approx(women.mean())
    assert result.groups["f"].quantiles["age"]["0.25"] == women.quantile(0.25)
    assert result.tests["age"]["name"] == "Welch's t"
