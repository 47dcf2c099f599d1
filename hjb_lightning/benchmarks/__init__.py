"""Problems with known solutions: the paper's four families, and two that are harder to fit."""

from hjb_lightning.benchmarks.eikonal import Eikonal
from hjb_lightning.benchmarks.lqr import LQR, VariableDiffusionLQR
from hjb_lightning.benchmarks.manufactured import Ridges, SteepRim
from hjb_lightning.benchmarks.van_der_pol import VanDerPol

__all__ = ["LQR", "Eikonal", "Ridges", "SteepRim", "VanDerPol", "VariableDiffusionLQR"]
