"""Simulate, differentiate and calibrate SDEs whose coefficients switch with a Markov chain."""

from . import models
from ._batch.simulate import simulate
from ._chain import ChainPath, make_generator, sample_chain
from ._estimators.estimate import Estimate
from ._estimators.expectation import expectation, replicate
from ._mesh import AdaptiveMesh, FixedMesh, Mesh, RobustMesh
from ._model import Shared, SwitchingSDE
from ._path.problem import PerPath
from ._path.report import AccuracyWarning
from ._path.solution import Solution, Status
from ._path.solve import solve
from ._random.brownian import BrownianPath
from ._schemes import (
    EulerMaruyama,
    ImplicitEuler,
    ImplicitMilstein,
    ImplicitTaylor15,
    Milstein,
    ProjectedEuler,
    ProjectedMilstein,
    Scheme,
    TamedEuler,
    TamedMilstein,
    Taylor15,
    TruncatedEuler,
    TruncatedMilstein,
)
