"""A pretend accelerator. Its tensors compute on the CPU, and it is as strict as CUDA.

It refuses mixed devices and what torch's deterministic mode refuses on CUDA, and it notes each
time that the host would wait for it.
"""

import traceback
from contextlib import contextmanager

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: PLC2701
from torch.utils._pytree import tree_leaves, tree_map  # noqa: PLC2701

DEVICE = torch.device("lazy", 0)  # a type that torch knows, and for which it has no kernels
READS = {"_local_scalar_dense", "equal", "allclose", "is_nonzero", "item", "_linalg_check_errors"}
READS |= {"_linalg_eigh", "linalg_eigh"}
SHAPED_BY_DATA = {"nonzero", "masked_select", "unique_dim", "_unique2", "bincount"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
NOT_DETERMINISTIC = {
    "median.dim",
    "nanmedian.dim",
    "cumsum.default",
    "histc.default",
    "put_.default",
}


class Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl  # noqa: SLF001

    def __new__(cls, inner):
        layout = inner.shape, inner.stride(), inner.storage_offset()
        held = cls._make_wrapper_subclass(cls, *layout, dtype=inner.dtype, device=DEVICE)
        held.inner = inner
        return held

    def __repr__(self):
        return f"Held({self.inner})"

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        return (
            torch.nn.Parameter(twin, self.requires_grad)
            if isinstance(self, torch.nn.Parameter)
            else twin
        )

    def tolist(self):
        return self.detach().cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return Device.__torch_dispatch__(Device(), operation, types, args, kwargs)


class Device(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.waits = []

    def wait(self, name):
        frames = [
            frame
            for frame in traceback.extract_stack()
            if "site-packages" not in frame.filename and frame.filename != __file__
        ]
        self.waits.append(f"{name} at {frames[-1].filename.rpartition('/')[2]}:{frames[-1].lineno}")

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), operation.overloadpacket.__name__
        tensors = [item for item in tree_leaves((args, kwargs)) if isinstance(item, torch.Tensor)]
        held = [item for item in tensors if isinstance(item, Held)]
        there = kwargs["device"].type == DEVICE.type if kwargs.get("device") else bool(held)
        if not (there or held):
            return operation(*args, **kwargs)
        self.judge(operation, name, args, kwargs, tensors, there)
        if kwargs.get("device"):
            kwargs["device"] = torch.device("cpu")
        inner = tree_map(
            lambda item: item.inner if isinstance(item, Held) else item, (args, kwargs)
        )
        result = operation(*inner[0], **inner[1])
        if name.endswith("_") and not name.endswith("__"):
            if isinstance(args[0], Held) and args[0].shape != args[0].inner.shape:
                args[0].data = Held(args[0].inner)
            return result if result is None else args[0]
        return tree_map(
            lambda item: Held(item) if there and torch.is_tensor(item) else item, result
        )

    def judge(self, operation, name, args, kwargs, tensors, there):
        on_host = [item for item in tensors if not isinstance(item, Held)]
        if name in ("_to_copy", "copy_"):
            crosses = bool(on_host) or not there
            if crosses and not (kwargs.get("non_blocking") or args[2:] == (True,)):
                self.wait("copy")
        elif name in INDEXING and isinstance(args[0], Held):
            if any(
                index is not None and (index.dtype == torch.bool or not isinstance(index, Held))
                for index in args[1]
            ):
                self.wait(name)
        elif (
            any(item.ndim for item in on_host)
            and not name.startswith("new_")
            and not name.endswith("_like")
        ):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}.")
        elif name in READS | SHAPED_BY_DATA:
            self.wait(name)
        if operation.__name__ in NOT_DETERMINISTIC and args[0].is_floating_point():
            assert not torch.are_deterministic_algorithms_enabled(), operation


@contextmanager
def accelerator():
    """The device, and the Trainer's options for it."""
    torch._C._set_only_lift_cpu_tensors(True)  # noqa: SLF001 (or torch.tensor bypasses the mode)
    try:
        with Device() as device:
            yield device, {"strategy": SingleDeviceStrategy(DEVICE, Pretend())}
    finally:
        torch._C._set_only_lift_cpu_tensors(False)  # noqa: SLF001


class Pretend(CPUAccelerator):
    def setup_device(self, device):
        pass
