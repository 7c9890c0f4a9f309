"""The Gibbs sampler for independent priors on a linear model's coefficients and noise."""

import torch

from torchls._core.checks import check_integer
from torchls.stats._bayesian.priors import read_noise_prior, read_prior
from torchls.stats._bayesian.samples import PosteriorSamples
from torchls.stats._inference.factor import triangular_factor
from torchls.stats._inference.laws import seeded, standard_gamma, standard_normal
from torchls.stats._reading.arrays import ArrayLike
from torchls.stats._reading.columns import read_data


@torch.no_grad()
def gibbs_regression(
    X: ArrayLike,
    y: ArrayLike,
    *,
    prior_covariance: ArrayLike,
    noise_prior: tuple[float, float],
    prior_mean: ArrayLike = 0.0,
    draws: int = 2000,
    burn_in: int = 200,
    seed: int = 0,
) -> PosteriorSamples:
    """Sample a linear model whose coefficients' prior does not depend on the unknown noise.

    After one factorization a sweep costs O(p), whatever the number of rows.

    Args:
        X: (n, p), of any shape and rank.
        y: (n,).
        prior_covariance: a number, variances (p,) or (p, p).
        noise_prior: (shape, rate) of the Gamma prior on the noise's precision.
        prior_mean: a number or (p,).
        draws: the sweeps that are kept, after `burn_in` that are not.
    """
    check_integer("draws", draws, 1)
    check_integer("burn_in", burn_in, 0)
    design, response, columns = read_data(X, y)
    shape, rate = read_noise_prior(noise_prior)
    mean, lower = read_prior(prior_mean, prior_covariance, design)
    size, width = design.shape

    # With X L = U S V' and coefficients mean + L V z, both the prior and the likelihood treat
    # the entries of z separately. The chain is sequential and tiny, so it runs on the CPU.
    compressed = triangular_factor(torch.column_stack([design, response - design @ mean]))
    compressed = torch.nn.functional.pad(compressed, (0, 0, 0, width + 1 - len(compressed)))
    left, gains, right = torch.linalg.svd(compressed[:-1, :-1] @ lower)
    gains, target = gains.cpu(), (compressed[:-1, -1] @ left).cpu()
    unexplained = float(compressed[-1, -1]) ** 2

    generator = seeded(seed)
    gammas = standard_gamma(shape + size / 2, burn_in + draws, generator)
    normals = standard_normal(burn_in + draws, width, like=gains, generator=generator)
    chain, precisions = torch.empty_like(normals), torch.empty_like(gammas)
    precision = (shape + size / 2) / (rate + unexplained / 2)
    for sweep, gamma in enumerate(gammas.tolist()):
        variances = 1 / (1 + precision * gains.square())
        z = variances * precision * gains * target + variances.sqrt() * normals[sweep]
        ssr = unexplained + float((target - gains * z).square().sum())
        precision = gamma / (rate + ssr / 2)
        chain[sweep], precisions[sweep] = z, precision
    coefficients = mean + chain[burn_in:].to(mean) @ right @ lower.mT
    return PosteriorSamples(coefficients, 1 / precisions[burn_in:], columns)
