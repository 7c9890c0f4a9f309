import functools
import operator

import pandas as pd
import torch
from torch.distributions import Normal

from torchls import stats

X = stats.add_constant(torch.arange(32.0).double().reshape(16, 2).square().sin())
Y = X.sum(-1) + torch.arange(16.0).cos() + 3
FRAME = pd.DataFrame(X.numpy(), columns=["one", "age", "dose"])
SHUFFLED = FRAME.iloc[:3, ::-1]
FAMILIES = {
    "gaussian": (Y, {"link": ("power", 0.5)}),
    "binomial": (Y / 10, {"link": "probit", "weights": 10}),
    "poisson": (Y.round(), {"method": "newton", "scale": "X2"}),
    "gamma": (Y, {}),
    "exponential": (Y, {}),
    "inverse_gaussian": (Y, {"link": "log"}),
    "negative_binomial": (Y.round(), {"alpha": 0.5}),
}


def read(names, *calls):
    """Attributes, then the results of calls. Text is compared as bytes."""

    def use(stored):
        values = [operator.attrgetter(name)(stored) for name in names.split()]
        values += [call(stored) for call in calls]
        return [list(each.encode()) if isinstance(each, str) else each for each in values]

    return use


def used(make, use):
    """What an object has computed lazily is stored with it."""

    def make_and_use():
        use(made := make())
        return made

    return make_and_use, use


def predicted(fit):
    return fit.predict(SHUFFLED).detach()


def named(result):
    return " ".join(result.names)


def limits(result):
    return result.conf_int()


def summarized(fit):
    return fit.summary().splitlines()[0]


def tested(fit):
    return tuple(fit.f_test(torch.eye(fit.params.numel())[1:]))


def ols(**options):
    return stats.ols(FRAME, Y, **options)


def glm(family):
    return stats.glm(FRAME, FAMILIES[family][0], family, **FAMILIES[family][1])


def multinomial():
    return stats.glm(FRAME, list("abcbcaacbbaccaba"), "multinomial")


def posterior(**noise):
    return stats.bayesian_regression(FRAME, Y, prior_covariance=4.0, **noise)


def process(kernel):
    return stats.GaussianProcess(kernel, noise=0.1).condition(FRAME, Y)


def laplace():
    return stats.laplace_approximation(lambda b: -(Y - X @ b).square(), Normal(0.0, 3.0), X[0])


MODEL = predicted, named, limits, summarized
LINEAR = read(
    "params bse pvalues llf aic resid rsquared fvalue cov_type",
    *MODEL,
    tested,
    lambda fit: fit.get_prediction(SHUFFLED).conf_int(obs=True),
)
GENERALIZED = read(
    "params bse pvalues llf deviance null_deviance resid_pearson scale converged",
    *MODEL,
    tested,
    lambda fit: fit.get_prediction().conf_int(),
)
MULTINOMIAL = read("params bse llf prsquared converged", *MODEL, tested)
POSTERIOR = read(
    "params log_evidence nobs",
    *MODEL,
    lambda stored: stored.update(SHUFFLED, Y[:3]).params,
    lambda stored: stored.sample(2).coefficients,
)
PROCESS = read("", predicted, lambda gp: gp.log_evidence().detach(), lambda gp: gp.state_dict())
FUNCTIONS = [each for each in stats.__all__ if each.islower()]

CASES = {
    "ols": (ols, LINEAR),
    "ols, used": used(ols, LINEAR),
    "weighted ols": (lambda: ols(weights=Y, cov_type="HC3"), LINEAR),
    "generalized ols": (lambda: ols(covariance=torch.eye(16) + 0.1), LINEAR),
    **{family: (functools.partial(glm, family), GENERALIZED) for family in FAMILIES},
    "glm, used": used(lambda: glm("poisson"), GENERALIZED),
    "multinomial": (multinomial, MULTINOMIAL),
    "multinomial, used": used(multinomial, MULTINOMIAL),
    "lad": (lambda: stats.lad(FRAME, Y), read("params resid scale", predicted, named)),
    "t_test": (lambda: ols().t_test(["age", "dose"]), read("effect sd pvalue", limits, repr)),
    "f_test": (lambda: ols().f_test("age"), read("fvalue pvalue df")),
    "prediction": (lambda: ols().get_prediction(), read("predicted_mean se_obs", limits)),
    "glm prediction": (lambda: glm("gamma").get_prediction(), read("se_mean", limits)),
    "learning_curve": (lambda: ols().learning_curve(), read("training same_rows new_rows")),
    "influence": (lambda: ols().get_influence(), read("dfbeta resid_studentized_external")),
    "cooks_distance": (lambda: ols().get_influence().cooks_distance, read("distance pvalue")),
    "summary": (lambda: ols().summary(), read("", lambda text: repr(text)[:22])),
    "anova": (lambda: stats.anova(FRAME, Y), read("", dict, lambda table: table.index[0])),
    "select": (lambda: stats.select(FRAME, Y), read("columns", named)),
    "posterior": (lambda: posterior(noise_variance=0.5), POSTERIOR),
    "posterior of the noise too": (lambda: posterior(noise_prior=(2, 1)), POSTERIOR),
    "samples": (lambda: posterior(noise_prior=(2, 1)).sample(9), read("params inclusion", *MODEL)),
    "laplace": (laplace, read("posterior.mean log_evidence log_occam_factor")),
    "gp, Gaussian": (lambda: process(stats.GaussianKernel([1.0, 2.0, 3.0])), PROCESS),
    "gp, linear": (lambda: process(stats.LinearKernel(variance=2.0)), PROCESS),
    "gp, polynomial": (lambda: process(stats.PolynomialKernel(3, offset=0.5)), PROCESS),
    "functions": (
        lambda: [getattr(stats, name) for name in FUNCTIONS],
        lambda functions: [each is getattr(stats, each.__name__) for each in functions],
    ),
}
