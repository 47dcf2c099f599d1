"""A solution as a self-contained graph: ONNX or torch.export."""

import copy
import logging
import warnings
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from hjb_lightning.solution.queries import Solution
from hjb_lightning.support import files

OUTPUTS = ["value", "control", "gradient"]


class Graph(nn.Module):
    """x ↦ (V, u, ∇V) in the problem's own units and sign."""

    def __init__(self, solution: Solution) -> None:
        super().__init__()
        snapshot = solution.snapshot
        self.working = snapshot.networks.blueprint.working_dtype(snapshot.dtype)
        self.networks = copy.deepcopy(snapshot.networks).to(self.working)
        self.sign = -1.0 if snapshot.maximize else 1.0

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        networks, y = self.networks, x.to(self.working)
        return (
            self.sign * networks.value(y).to(x.dtype),
            networks.control.controls.project(networks.control(y).to(x.dtype)),
            self.sign * networks.value_gradient(y).to(x.dtype),
        )


def export(solution: Solution, path: Path) -> torch.dtype:
    """Write .onnx or .pt2, with any batch size. Returns the graph's dtype, which is training's."""
    if path.suffix not in (".onnx", ".pt2"):
        raise ValueError(f"{path} must end in .onnx, or in .pt2 for torch.export.")
    if path.suffix == ".onnx" and not (find_spec("onnx") and find_spec("onnxscript")):
        raise ImportError("ONNX needs two more packages: pip install onnx onnxscript")
    graph, snapshot = Graph(solution).eval(), solution.snapshot
    example = snapshot.domain.frame()[0].repeat(3, 1).to(snapshot.dtype)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(), files.replacing(path) as scratch:
        warnings.simplefilter("ignore")  # the exporters warn about their own internals
        program = torch.export.export(
            graph, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)
        )
        if path.suffix == ".pt2":
            torch.export.save(program, scratch)
        else:
            torch.onnx.export(
                program,
                f=scratch,
                input_names=["x"],
                output_names=OUTPUTS,
                dynamic_shapes=({0: "batch"},),
                external_data=False,
                verbose=False,
            )
    return snapshot.dtype
