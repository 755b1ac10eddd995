"""An example of every distribution and transform that NumPyro exports, under its own name."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, flows
from numpyro.distributions import transforms as t

A = np.array
ROOT = A([[1.0, 0, 0], [0.6, 0.8, 0], [-0.3, 0.5, 0.7]])
COVARIANCE = ROOT @ ROOT.T
CORRELATION = A([[1, 0.7, -0.3], [0.7, 1, 0.1], [-0.3, 0.1, 1]])
CENTRE = A([0.5, -0.3, 0.2])
TURN = A([[0.8, 0.3], [-0.2, 0.9]])


def weights(*values):
    return dist.Categorical(A(values))


def normals(*steps, shape=(3,)):
    return dist.TransformedDistribution(dist.Normal(np.resize(CENTRE, shape), 0.7), list(steps))


def after(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


def autoregressive(x):
    shifted = jnp.concatenate([jnp.zeros_like(x[..., :1]), x[..., :-1]], -1)
    return jnp.sin(shifted), 0.3 * jnp.tanh(shifted)


DISTRIBUTIONS = {
    "AsymmetricLaplace": lambda: dist.AsymmetricLaplace(1, 2, 0.4),
    "AsymmetricLaplaceQuantile": lambda: dist.AsymmetricLaplaceQuantile(1.0, 2.0, 0.2),
    "Beta": lambda: dist.Beta(0.3, 2),
    "BetaProportion": lambda: dist.BetaProportion(0.3, 5.0),
    "CAR": lambda: dist.CAR(CENTRE, 0.8, 2.0, A([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])),
    "Cauchy": lambda: dist.Cauchy(1, 2),
    "Chi2": lambda: dist.Chi2(3),
    "CirculantNormal": lambda: dist.CirculantNormal(CENTRE, A([2.0, 0.7, 0.7])),
    "Dagum": lambda: dist.Dagum(2.0, 3.0, 1.5),
    "Dirichlet": lambda: dist.Dirichlet(A([0.3, 2, 1.5])),
    "DoublyTruncatedPowerLaw": lambda: dist.DoublyTruncatedPowerLaw(-2.35, 0.5, 50.0),
    "EulerMaruyama": lambda: dist.EulerMaruyama(
        np.linspace(0, 1, 3), lambda x, _: (-jnp.sin(x), 0.5), dist.Normal(1.0, 1.0)
    ),
    "ExpandedDistribution": lambda: dist.Dirichlet(A([[[1, 2, 3.0]], [[3, 1, 1]]])).expand([2, 2]),
    "Exponential": lambda: dist.Exponential(2),
    "FoldedDistribution": lambda: dist.FoldedDistribution(dist.Normal(1, 1)),
    "Gamma": lambda: dist.Gamma(0.4, 3),
    "GaussianCopula": lambda: dist.GaussianCopula(dist.Exponential(A([1, 2, 3.0])), CORRELATION),
    "GaussianCopulaBeta": lambda: dist.GaussianCopulaBeta(2.0, 3.0, CORRELATION),
    "GaussianRandomWalk": lambda: dist.GaussianRandomWalk(0.5, 3),
    "GaussianStateSpace": lambda: dist.GaussianStateSpace(3, TURN, COVARIANCE[:2, :2]),
    "Gompertz": lambda: dist.Gompertz(0.5, 2.0),
    "Gumbel": lambda: dist.Gumbel(1, 2),
    "HalfCauchy": lambda: dist.HalfCauchy(2),
    "HalfNormal": lambda: dist.HalfNormal(2),
    "Independent": lambda: dist.Gamma(CENTRE + 1, 2).expand([2, 3]).to_event(1),
    "InverseGamma": lambda: dist.InverseGamma(3, 2),
    "InverseWishart": lambda: dist.InverseWishart(6, COVARIANCE),
    "InverseWishartCholesky": lambda: dist.InverseWishartCholesky(6, COVARIANCE),
    "Kumaraswamy": lambda: dist.Kumaraswamy(2.0, 0.7),
    "LKJ": lambda: dist.LKJ(3, 0.7),
    "LKJCholesky": lambda: dist.LKJCholesky(3, 2.0),
    "Laplace": lambda: dist.Laplace(1, 2),
    "LeftTruncatedDistribution": lambda: dist.TruncatedNormal(0, 1, low=1),
    "LeftTruncatedGamma": lambda: dist.TruncatedGamma(2.0, 1.5, low=3.0),
    "Levy": lambda: dist.Levy(1.0, 2.0),
    "LogNormal": lambda: dist.LogNormal(0.5, 1),
    "LogUniform": lambda: dist.LogUniform(0.1, 10),
    "Logistic": lambda: dist.Logistic(1, 2),
    "LowRankMultivariateNormal": lambda: dist.LowRankMultivariateNormal(
        CENTRE, ROOT[:, :1], CENTRE**2
    ),
    "LowerTruncatedPowerLaw": lambda: dist.LowerTruncatedPowerLaw(-2.35, 0.5),
    "MaskedDistribution": lambda: dist.Normal(CENTRE, 1).mask(A([True] * 3)),
    "MatrixNormal": lambda: dist.MatrixNormal(np.ones((2, 3)), ROOT[:2, :2], ROOT),
    "MixtureGeneral": lambda: dist.MixtureGeneral(
        weights(0.2, 0.5, 0.3),
        [dist.Uniform(-3, -2), dist.Exponential(2.0), dist.Normal(4, 0.5)],
        support=constraints.real,
    ),
    "MixtureSameFamily": lambda: dist.MixtureSameFamily(
        weights(0.3, 0.7), dist.MultivariateNormal(A([CENTRE + 9, -CENTRE]), COVARIANCE)
    ),
    "MultivariateNormal": lambda: dist.MultivariateNormal(CENTRE, COVARIANCE),
    "MultivariateStudentT": lambda: dist.MultivariateStudentT(2.5, CENTRE, ROOT),
    "Normal": lambda: dist.Normal(1, 2),
    "Pareto": lambda: dist.Pareto(2, 3),
    "ProjectedNormal": lambda: dist.ProjectedNormal(2 * CENTRE),
    "RelaxedBernoulliLogits": lambda: dist.RelaxedBernoulliLogits(0.5, 0.3),
    "RightTruncatedDistribution": lambda: dist.TruncatedCauchy(0, 1, high=1),
    "RightTruncatedGamma": lambda: dist.TruncatedGamma(0.7, 1.5, high=0.5),
    "SineBivariateVonMises": lambda: dist.SineBivariateVonMises(0.5, -1.0, 3.0, 2.0, 1.0),
    "SineSkewed": lambda: dist.SineSkewed(dist.VonMises(CENTRE[:2], 1.0).to_event(1), CENTRE[:2]),
    "SoftLaplace": lambda: dist.SoftLaplace(1.0, 2.0),
    "StudentT": lambda: dist.StudentT(1.5, 1, 2),
    "TransformedDistribution": lambda: after(dist.Normal(0.5, 1), t.PowerTransform(2)),
    "TwoSidedTruncatedDistribution": lambda: dist.TruncatedDistribution(
        dist.StudentT(3.0, 1.0, 2.0), low=0.0, high=9.0
    ),
    "TwoSidedTruncatedGamma": lambda: dist.TruncatedGamma(2.0, 1.5, low=1.0, high=3.0),
    "Uniform": lambda: dist.Uniform(-1, 3),
    "VonMises": lambda: dist.VonMises(3.0, 4.0),
    "Weibull": lambda: dist.Weibull(2, 1.5),
    "Wishart": lambda: dist.Wishart(4, COVARIANCE),
    "WishartCholesky": lambda: dist.WishartCholesky(4, COVARIANCE),
    "ZeroSumNormal": lambda: dist.ZeroSumNormal(1.5, (3,)),
}

TRANSFORMS = {
    "AbsTransform": lambda: normals(t.AbsTransform()),
    "AffineTransform": lambda: after(dist.Exponential(1), t.AffineTransform(CENTRE, -2)),
    "BlockNeuralAutoregressiveTransform": lambda: normals(
        flows.BlockNeuralAutoregressiveTransform(lambda x: (x + autoregressive(x)[0], 0 * x))
    ),
    "CatTransform": lambda: normals(
        t.CatTransform([t.ExpTransform(), t.SigmoidTransform()], -1, [1, 2])
    ),
    "CholeskyTransform": lambda: normals(
        t.LowerCholeskyTransform(), t.CholeskyTransform().inv, t.CholeskyTransform()
    ),
    "ComposeTransform": lambda: normals(
        t.ComposeTransform([t.OrderedTransform(), t.ExpTransform()])
    ),
    "CorrCholeskyTransform": lambda: normals(t.CorrCholeskyTransform()),
    "CorrMatrixCholeskyTransform": lambda: normals(
        t.CorrCholeskyTransform(), t.CorrMatrixCholeskyTransform().inv
    ),
    "DiscreteCosineTransform": lambda: normals(t.DiscreteCosineTransform()),
    "ExpTransform": lambda: normals(t.ExpTransform()),
    "HaarTransform": lambda: normals(t.HaarTransform()),
    "IdentityTransform": lambda: normals(t.IdentityTransform()),
    "IndependentTransform": lambda: normals(t.IndependentTransform(t.ExpTransform(), 1)),
    "InverseAutoregressiveTransform": lambda: normals(
        flows.InverseAutoregressiveTransform(autoregressive)
    ),
    "L1BallTransform": lambda: normals(t.L1BallTransform()),
    "LowerCholeskyAffine": lambda: normals(t.LowerCholeskyAffine(CENTRE, ROOT)),
    "LowerCholeskyTransform": lambda: normals(t.LowerCholeskyTransform()),
    "OrderedTransform": lambda: normals(t.OrderedTransform()),
    "PermuteTransform": lambda: normals(t.PermuteTransform(A([2, 0, 1]))),
    "PowerTransform": lambda: after(dist.Uniform(0, 2), t.PowerTransform(1 / 3)),
    "RecursiveLinearTransform": lambda: normals(t.RecursiveLinearTransform(TURN), shape=(3, 2)),
    "ReshapeTransform": lambda: normals(t.ReshapeTransform((3, 1), (3,))),
    "ScaledUnitLowerCholeskyTransform": lambda: normals(t.ScaledUnitLowerCholeskyTransform()),
    "SigmoidTransform": lambda: normals(t.SigmoidTransform()),
    "SimplexToOrderedTransform": lambda: after(
        dist.Dirichlet(CENTRE + 2), t.SimplexToOrderedTransform(0.5)
    ),
    "SoftplusLowerCholeskyTransform": lambda: normals(t.SoftplusLowerCholeskyTransform()),
    "SoftplusTransform": lambda: normals(t.SoftplusTransform()),
    "StickBreakingTransform": lambda: normals(t.StickBreakingTransform(), shape=(2,)),
    "ZeroSumTransform": lambda: normals(t.ZeroSumTransform(2), shape=(1, 2)),
}

REFUSED = {
    "Delta": lambda: dist.Delta(1.0),
    "HurdleGamma": lambda: dist.HurdleGamma(0.3, 2.0, 1.0),
    "HurdleLogNormal": lambda: dist.HurdleLogNormal(0.3, 0.0, 1.0),
    "HurdleLogits": lambda: dist.HurdleLogits(dist.Exponential(1.0), 0.3),
    "HurdleProbs": lambda: dist.HurdleProbs(dist.Exponential(1.0), 0.3),
    "ImproperUniform": lambda: dist.ImproperUniform(constraints.real, (), ()),
    "IntervalCensoredDistribution": lambda: dist.IntervalCensoredDistribution(
        dist.Normal(), True, False
    ),
    "LeftCensoredDistribution": lambda: dist.LeftCensoredDistribution(dist.Normal(), True),
    "RightCensoredDistribution": lambda: dist.RightCensoredDistribution(dist.Normal(), True),
    # Its sampler is a short series, which falls visibly short of its density.
    "TruncatedPolyaGamma": lambda: dist.TruncatedPolyaGamma(),
    "Unit": lambda: dist.Unit(0.0),
    "ZeroInflatedLogits": lambda: dist.ZeroInflatedLogits(dist.Poisson(1.0), 0.3),
    "ZeroInflatedProbs": lambda: dist.ZeroInflatedProbs(dist.Poisson(1.0), 0.3),
    "ComplexTransform": lambda: normals(t.ComplexTransform(), shape=(2,)),
    "PackRealFastFourierCoefficientsTransform": lambda: normals(
        t.PackRealFastFourierCoefficientsTransform((3,))
    ),
    "RealFastFourierTransform": lambda: normals(t.RealFastFourierTransform((3,))),
    # Those whose support depends on their parameters, so that the class does not show it discrete.
    "BetaBinomial": lambda: dist.BetaBinomial(1.0, 2.0, 5),
    "BinomialLogits": lambda: dist.BinomialLogits(0.3, 5),
    "BinomialProbs": lambda: dist.BinomialProbs(0.3, 5),
    "CategoricalLogits": lambda: dist.CategoricalLogits(CENTRE),
    "CategoricalProbs": lambda: weights(0.5, 0.5),
    "DirichletMultinomial": lambda: dist.DirichletMultinomial(np.ones(2), 5),
    "DiscreteUniform": lambda: dist.DiscreteUniform(0, 5),
    "MultinomialLogits": lambda: dist.MultinomialLogits(CENTRE, 5),
    "MultinomialProbs": lambda: dist.MultinomialProbs(A([0.5, 0.5]), 5),
    "OrderedLogistic": lambda: dist.OrderedLogistic(0.0, A([0.0, 1.0])),
}
