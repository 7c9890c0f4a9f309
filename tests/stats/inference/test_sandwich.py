"""Standard errors for clusters and time series."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from statsmodels.stats.sandwich_covariance import cov_hac_simple

from tests.stats.helpers import close, same_attributes, survey
from torchls import stats
from torchls.errors import InputError, NonFiniteError, RankError, ShapeError

pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully", "ignore:Keyword arguments")

FRAME = survey()
X, FIRMS = sm.add_constant(FRAME[["age", "shift"]]), FRAME.firm.factorize()[0]
COVARIANCES = [
    ("cluster", {"groups": FIRMS}),
    ("HAC", {"maxlags": 0}),
    ("HAC", {"maxlags": 7}),
    ("HC0", {}),
]
covariances = pytest.mark.parametrize(("cov_type", "options"), COVARIANCES)


def same_inference(ours, theirs):
    same_attributes(ours, theirs, "params bse pvalues")
    close(ours.conf_int(), theirs.conf_int())
    close(ours.cov_params(), theirs.cov_params(), rtol=1e-5)
    slopes = np.eye(ours.params.numel())[1:3]
    close(ours.wald_test(slopes).pvalue, theirs.wald_test(slopes, scalar=True).pvalue)
    close(ours.f_test(slopes).pvalue, theirs.f_test(slopes).pvalue)


@covariances
@pytest.mark.parametrize("weights", [1.0, FRAME.w])
def test_linear_models(cov_type, options, weights):
    ours = stats.ols(X, FRAME.y, weights=weights, cov_type=cov_type, **options)
    theirs = sm.WLS(FRAME.y, X, weights).fit(cov_type=cov_type, cov_kwds=dict(options))
    same_inference(ours, theirs)
    same_attributes(ours, theirs, "fvalue f_pvalue")


@covariances
@pytest.mark.parametrize(
    ("y", "family", "link", "theirs"),
    [
        (FRAME.visits, "poisson", None, sm.families.Poisson()),
        (FRAME.y > 4, "binomial", "probit", sm.families.Binomial(sm.families.links.Probit())),
        (FRAME.y**2, "gamma", "log", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_generalized_models(cov_type, options, y, family, link, theirs):
    with torch.inference_mode():
        ours = stats.glm(X, y, family, link=link, weights=FRAME.w, cov_type=cov_type, **options)
    model = sm.GLM(y, X, theirs, var_weights=FRAME.w)
    same_inference(ours, model.fit(cov_type=cov_type, cov_kwds=dict(options), tol=1e-14))
    assert cov_type in ours.summary()


@covariances
def test_multinomial_models(cov_type, options):
    ours = stats.glm(X, FRAME.year, "multinomial", cov_type=cov_type, **options)
    theirs = sm.MNLogit(FRAME.year, X).fit(disp=0, cov_type=cov_type, cov_kwds=dict(options))
    close(ours.cov_params(), theirs.cov_params())


def test_the_default_lags_are_newey_and_wests():
    ours = stats.ols(X, FRAME.y, cov_type="HAC")
    close(ours.cov_params(), cov_hac_simple(sm.OLS(FRAME.y, X).fit(), use_correction=False))
    assert ours.summary().split("Lags")[1].split()[0] == "4"


@pytest.mark.parametrize("groups", ["firm", FRAME.firm.tolist(), torch.tensor(2**60 + FIRMS)])
def test_clusters_have_any_labels(groups):
    ours = stats.ols(formula="y ~ age + shift", data=FRAME, cov_type="cluster", groups=groups)
    close(ours.bse, stats.ols(X, FRAME.y, cov_type="cluster", groups=FIRMS).bse)
    assert ours.summary().split("Clusters")[1].split()[0] == "12"


def test_what_clusters_cannot_test_is_refused():
    fit = stats.ols(formula="y ~ age + firm", data=FRAME, cov_type="cluster", groups="firm")
    theirs = sm.OLS(FRAME.y, fit._X.numpy()).fit(cov_type="cluster", cov_kwds={"groups": FIRMS})
    close(fit.bse, theirs.bse)
    close(fit.f_test("age").statistic, fit.tvalues[1] ** 2)
    with pytest.raises(RankError, match="clusters"):
        fit.f_test(list(fit.names[2:4]))
    assert "undefined" in fit.summary()


@pytest.mark.parametrize(
    ("cov_type", "options"), [*COVARIANCES[:3], ("cluster", {"groups": FIRMS % 2})]
)
def test_gradients(cov_type, options):
    inputs = [torch.tensor(values.to_numpy(), requires_grad=True) for values in (X, FRAME.y)]

    def errors(X, y):
        return stats.ols(X, y, cov_type=cov_type, **options).bse

    assert torch.autograd.gradcheck(errors, inputs, fast_mode=True)


@pytest.mark.parametrize("fit", [stats.ols, stats.glm])
def test_refusals(fit):
    for error, message, options in [
        (InputError, "go together", {"cov_type": "cluster"}),
        (InputError, "go together", {"groups": FIRMS}),
        (InputError, "belongs to", {"maxlags": 2}),
        (InputError, "maxlags must be", {"cov_type": "HAC", "maxlags": -1}),
        (InputError, "at least two", {"cov_type": "cluster", "groups": 0 * FIRMS}),
        (InputError, "pass its values", {"cov_type": "cluster", "groups": "firm"}),
        (ShapeError, "one label a row", {"cov_type": "cluster", "groups": FRAME[["firm", "year"]]}),
        (NonFiniteError, "row 0", {"cov_type": "cluster", "groups": [None, *FIRMS[1:]]}),
    ]:
        with pytest.raises(error, match=message):
            fit(X, FRAME.y, **options)
