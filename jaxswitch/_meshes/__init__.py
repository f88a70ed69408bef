"""How long a step is."""

from .base import Mesh, Trial
from .classic import AdaptiveMesh, FixedMesh
from .robust import RobustMesh, with_longest_step

__all__ = ["AdaptiveMesh", "FixedMesh", "Mesh", "RobustMesh", "Trial", "with_longest_step"]
