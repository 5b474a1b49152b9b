"""Convex functions with a value and a proximal operator. Their numbers are pytree leaves."""

from prisma_jax.terms.affine import Affine
from prisma_jax.terms.base import Scaled, Term
from prisma_jax.terms.calculus import Conjugate, PlusLinear, PlusQuadratic, Shifted
from prisma_jax.terms.composed import Composed
from prisma_jax.terms.custom import Custom
from prisma_jax.terms.entrywise import (
    L1,
    ElasticNet,
    Entropy,
    Hinge,
    Huber,
    LogBarrier,
    Pinball,
    SquaredL2,
    Zero,
)
from prisma_jax.terms.forms import PenaltyForm
from prisma_jax.terms.groups import L21, GroupLasso, TotalVariation
from prisma_jax.terms.intercept import WithIntercept
from prisma_jax.terms.losses import Logistic, Poisson, Softmax
from prisma_jax.terms.norms import L2, LInf, Max, SortedL1, SumLargest
from prisma_jax.terms.quadratic import LeastSquares, Quadratic
from prisma_jax.terms.separable import AlongAxis, PerLeaf
from prisma_jax.terms.sets import (
    Box,
    BoxSection,
    HalfSpace,
    Hyperplane,
    L1Ball,
    L2Ball,
    LInfBall,
    Monotone,
    NonNegative,
    SecondOrderCone,
    Simplex,
)
from prisma_jax.terms.smoothing import Distance, MoreauEnvelope
from prisma_jax.terms.spectral import (
    PSD,
    MaxDiag,
    MaxEigenvalue,
    NegLogDet,
    Nuclear,
    NuclearBall,
    SpectralBall,
    SpectralNorm,
    Spectraplex,
)

__all__ = [
    "Affine",
    "AlongAxis",
    "Box",
    "BoxSection",
    "Composed",
    "Conjugate",
    "Custom",
    "Distance",
    "ElasticNet",
    "Entropy",
    "GroupLasso",
    "HalfSpace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "L1",
    "L1Ball",
    "L2",
    "L21",
    "L2Ball",
    "LInf",
    "LInfBall",
    "LeastSquares",
    "LogBarrier",
    "Logistic",
    "Max",
    "MaxDiag",
    "MaxEigenvalue",
    "Monotone",
    "MoreauEnvelope",
    "NegLogDet",
    "NonNegative",
    "Nuclear",
    "NuclearBall",
    "PSD",
    "PenaltyForm",
    "PerLeaf",
    "Pinball",
    "PlusLinear",
    "PlusQuadratic",
    "Poisson",
    "Quadratic",
    "Scaled",
    "SecondOrderCone",
    "Shifted",
    "Simplex",
    "Softmax",
    "SortedL1",
    "SpectralBall",
    "SpectralNorm",
    "Spectraplex",
    "SquaredL2",
    "SumLargest",
    "Term",
    "TotalVariation",
    "WithIntercept",
    "Zero",
]
