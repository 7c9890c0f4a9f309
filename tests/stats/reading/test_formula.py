"""Formulas, on frames as users have them."""

import decimal
import pickle
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch

from tests.stats.helpers import close, survey
from torchls import stats
from torchls.errors import InputError, NonFiniteError, RankError, ShapeError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FRAME = survey()
NEW = FRAME.iloc[[5, 5, 9], ::-1].drop(columns="y")
GAPS = FRAME.assign(
    age=FRAME.age.mask(FRAME.index == 3),
    city=FRAME.city.mask(FRAME.index == 7),
    y=FRAME.y.mask(FRAME.index == 8),
    unused=np.nan,
)


def same_by_name(ours, theirs):
    assert set(ours.names) == set(theirs.params.index)
    table = ours.to_frame().loc[theirs.params.index]
    close(
        table, np.c_[theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, theirs.conf_int()]
    )
    assert ours.nobs == theirs.nobs


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ age + city",
        "y ~ age * city",
        "y ~ 0 + city + np.log(age)",
        "np.sqrt(visits) ~ C(year) + I(age**2) + center(age)",
        "y ~ 1",
    ],
)
def test_ols_matches_statsmodels(formula):
    ours, theirs = stats.ols(formula=formula, data=FRAME), smf.ols(formula, FRAME).fit()
    close(ours.fittedvalues, theirs.fittedvalues)
    close(ours.llf, theirs.llf)
    if "**" not in formula:  # the two space such a name differently
        same_by_name(ours, theirs)
    frame = theirs.get_prediction(NEW).summary_frame()
    close(ours.predict(NEW), frame["mean"])
    close(ours.get_prediction(NEW).conf_int(obs=True), frame[["obs_ci_lower", "obs_ci_upper"]])


def test_glm_with_named_weights_and_offset():
    formula, poisson = "visits ~ age + city", sm.families.Poisson()
    ours = stats.glm(formula=formula, data=FRAME, family="poisson", weights="w", offset="shift")
    theirs = smf.glm(formula, FRAME, family=poisson, var_weights=FRAME.w, offset=FRAME["shift"])
    same_by_name(ours, theirs := theirs.fit(tol=1e-12))
    close(ours.predict(NEW, offset="shift"), theirs.predict(NEW, offset=NEW["shift"].to_numpy()))
    close(ours.get_prediction(NEW, offset=0, weights="w").var_resid, theirs.predict(NEW) / NEW.w)


def test_binomial_responses():
    def fit(response):
        return stats.glm(formula=f"{response} ~ age", data=data, family="binomial")

    data = FRAME.assign(paid=FRAME.answer == "yes", misses=FRAME.year - 2019)
    X = sm.add_constant(data.age)
    for response in ("paid", "I(answer == 'yes')"):
        close(fit(response).params, sm.Logit(data.paid, X).fit(disp=0).params)
    counts = sm.GLM(data[["visits", "misses"]], X, sm.families.Binomial()).fit()
    close(fit("visits + misses").params, counts.params)
    for labels in ("answer", "C(paid)"):
        with pytest.raises(InputError, match="which label is a success"):
            fit(labels)


def test_multinomial_labels():
    ours = stats.glm(formula="city ~ age + answer", data=FRAME, family="multinomial")
    codes = FRAME.assign(city=FRAME.city.astype("category").cat.codes)
    theirs = smf.mnlogit("city ~ age + answer", codes).fit(disp=0)
    assert ours.classes == ("Lima", "Oslo", "Pune")
    close(ours.named_params["age"], theirs.params.loc["age"])
    close(ours.predict(NEW), theirs.predict(NEW))
    assert ours.to_frame().loc["Pune:age", "coef"] == ours.named_params["age"][1]


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.convert_dtypes,
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({"city": pd.CategoricalDtype(["Lima", "Oslo", "Pune", "Rome"])}),
        lambda frame: frame.set_axis([0] * len(frame)),
        lambda frame: frame.assign(age=frame.age.map(decimal.Decimal, na_action="ignore")),
        lambda frame: frame.to_dict("list"),
        lambda frame: pa.table(frame.reset_index(drop=True)),
        lambda frame: pytest.importorskip("polars").from_pandas(frame),
    ],
)
def test_any_table_with_gaps(convert):
    formula = "y ~ age + city + C(year)"
    ours = stats.ols(formula=formula, data=convert(GAPS), missing="drop")
    same_by_name(ours, theirs := smf.ols(formula, GAPS).fit())
    assert ours.kept_rows.tolist() == theirs.resid.index.tolist()
    close(ours.predict(convert(NEW)), theirs.predict(NEW))
    with pytest.raises(NonFiniteError, match=r"column 'y' of data .* row 8.*missing='drop'"):
        stats.ols(formula=formula, data=convert(GAPS))


def test_gaps_go_before_transforms_and_categories():
    data = GAPS.assign(city=GAPS.city.mask(GAPS.index == 3, "Rome"), w=FRAME.w.mask(FRAME.w > 1.9))
    options = {"formula": "y ~ scale(age) + I(age > 40) + city", "weights": "w"}
    ours = stats.ols(data=data, missing="drop", **options)
    close(
        ours.params, stats.ols(data=data.dropna(subset=["y", "age", "city", "w"]), **options).params
    )
    assert f"{len(data) - ours.nobs}" == ours.summary().split("Rows dropped")[1].split()[0]


def test_narrow_integers_do_not_overflow():
    data = {"y": torch.tensor(FRAME.y.to_numpy()), "age": FRAME.age.to_numpy("int8")}
    ours = stats.ols(formula="y ~ I(age * age)", data=data)
    close(ours.params, stats.ols(stats.add_constant(FRAME.age**2), FRAME.y).params)


@pytest.mark.parametrize(
    "term", ["`my age`", "Q('my age')", "I(`my age`)", "scale", "a.b", "I(lag)"]
)
def test_odd_column_names(term):
    data = GAPS.assign(**dict.fromkeys(["my age", "scale", "a.b", "lag"], GAPS.age))
    ours = stats.ols(formula=f"y ~ {term}", data=data, missing="drop")
    close(ours.params, (theirs := smf.ols("y ~ age", GAPS).fit()).params)
    close(ours.predict(data[:2]), theirs.predict(data[:2]))


def test_text_in_a_formula_names_no_column():
    formula = "y ~ I(answer.isin(['yes', 'an unused one']))"
    assert stats.ols(formula=formula, data=FRAME.assign(unused=np.nan)).nobs == len(FRAME)


def test_a_dot_stands_for_the_other_columns():
    ours = stats.ols(formula="y ~ .", data=FRAME[["age", "y", "answer"]])
    assert ours.names == ("Intercept", "age", "answer[T.yes]")


def test_a_stored_fit_predicts_one_row_with_the_fitted_knots():
    fit = stats.ols(formula="y ~ bs(age, df=4) + poly(w, 2) + city", data=FRAME)
    opened = pickle.loads(pickle.dumps(fit))
    for row in (FRAME.iloc[4], FRAME.iloc[4].to_dict(), FRAME.iloc[4:5]):
        close(opened.predict(row), fit.fittedvalues[4:5])


def test_results_by_name():
    fit = stats.ols(formula="y ~ age + city", data=FRAME)
    assert torch.equal(torch.stack(list(fit.named_params.values())), fit.params)
    assert fit.named_params["city[T.Oslo]"] == fit.t_test("city[T.Oslo]").effect
    assert list(stats.lad(FRAME[["age", "w"]], FRAME.y).named_params) == ["age", "w"]


@pytest.mark.parametrize(
    ("new", "error", "message"),
    [
        (NEW.assign(city="Rome"), InputError, r"'city' holds \['Rome'\]"),
        (NEW.assign(year=1999), InputError, r"'year' holds \[1999\]"),
        (NEW.assign(visits=99), InputError, "categories.*11"),
        (NEW.assign(age="old"), InputError, "'age' was fitted as numbers"),
        (NEW.assign(age=np.nan), NonFiniteError, "'age' of X .* row 0"),
        (NEW.drop(columns="city"), ShapeError, "'city' is not a column"),
        (np.ones((2, 8)), InputError, "data frame"),
    ],
)
def test_new_rows_that_cannot_be_read(new, error, message):
    fit = stats.ols(formula="y ~ age + city + C(year) + C(visits // 9)", data=FRAME)
    with pytest.raises(error, match=message):
        fit.predict(new)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"formula": "y ~ aeg"}, ShapeError, "'aeg' is not a column.*'age'"),
        ({"formula": "y ~ log(aeg)"}, InputError, "aeg"),
        ({"formula": "y ~ log(age - 30)", "missing": "drop"}, NonFiniteError, r"'log\(age - 30\)'"),
        ({"formula": "y ~ age +* w"}, InputError, "formula cannot be applied"),
        ({"formula": "y ~ my age"}, InputError, "backticks"),
        ({"formula": "age + city"}, InputError, "must have the form"),
        ({"formula": "y ~ age | city"}, InputError, "must have the form"),
        ({"formula": "city ~ age"}, InputError, "y is not"),
        ({"formula": "y ~ age + I(2 * age)"}, RankError, r"\['age', 'I\(2 \* age\)'\]"),
        ({"formula": "y ~ day", "data": FRAME.assign(day=pd.Timestamp(0))}, InputError, "'day'"),
        ({"formula": "y ~ unused", "data": GAPS, "missing": "drop"}, InputError, "120 in 'unused'"),
        ({"weights": "ww"}, ShapeError, "'ww' is not a column"),
        ({"weights": FRAME.w[::-1]}, ShapeError, "indexes"),
        ({"data": None}, InputError, "either X and y, or formula"),
        ({"X": FRAME}, InputError, "either X and y, or formula"),
        ({"data": {"y": [1, 2], "age": [1]}}, ShapeError, "equally long"),
        ({"missing": "skip"}, InputError, "missing must be"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        stats.ols(**{"formula": "y ~ age", "data": FRAME} | options)


def test_formulaic_is_needed_only_for_formulas(monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    assert stats.ols(GAPS[["age"]], GAPS.y, missing="drop").nobs == len(GAPS) - 2
    with pytest.raises(ImportError, match=r"torchls\[formula\]"):
        stats.ols(formula="y ~ age", data=FRAME)
