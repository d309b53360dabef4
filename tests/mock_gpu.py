"""A device that computes on the CPU and is as strict as a GPU.

Inside `with MockGPU()`, a tensor that is sent to `DEVICE` gets a mark on its memory, and so does whatever is computed
from it. Three mistakes then raise, as they would on a GPU:

- one operation takes marked and unmarked tensors, other than scalars and indices;
- NumPy reads a marked tensor;
- a marked tensor is float64 or sparse, which Apple's GPUs do not have.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("mps", 0)
# These take only a shape or values from their other arguments, and leave the result where the first one is.
ACROSS_DEVICES = ("copy_", "view_as", "reshape_as", "expand_as", "__getitem__", "__setitem__")
UNCHECKED = ("_parse_to", "device", "__set__", "_has_compatible_shallow_copy_type", "backward")


def _tensors(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


def is_marked(tensor):
    with torch._C.DisableTorchFunction():
        return tensor.layout == torch.strided and hasattr(tensor.untyped_storage(), "mock_gpu")


def _mark(result, but=()):
    with torch._C.DisableTorchFunction():
        for tensor in _tensors(result):
            if tensor.layout != torch.strided or tensor.dtype == torch.float64:
                raise TypeError("The device has no float64 or sparse tensors.")
            if not any(tensor is other for other in but):
                tensor.untyped_storage().mock_gpu = True
    return result


def _send(tensor, *args, copy=False, **kwargs):
    "`Tensor.to`."
    if args and isinstance(args[0], torch.Tensor):
        args = (DEVICE if is_marked(args[0]) else "cpu", args[0].dtype)
    device, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
    to_gpu = is_marked(tensor) if device is None else device.type == DEVICE.type
    result = tensor.to(dtype=dtype or tensor.dtype, memory_format=layout or torch.preserve_format)
    result = result.clone() if copy or to_gpu != is_marked(tensor) else result
    return _mark(result) if to_gpu else result


def _attribute(getter, tensor):
    name, value = getattr(getter.__self__, "__name__", ""), getter(tensor)
    return {"device": DEVICE, "is_cpu": False}.get(name, _mark(value)) if is_marked(tensor) else value


class MockGPU(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in UNCHECKED:
            return func(*args, **kwargs)
        if name == "__get__":
            return _attribute(func, *args)
        if name in ("to", "type_as", "cpu"):
            return _send(*args, *["cpu"] * (name == "cpu"), **kwargs)
        if kwargs.get("device") is not None:
            return _send(func(*args, **kwargs | {"device": "cpu"}), kwargs["device"])
        given = _tensors(args, kwargs)
        if not any(map(is_marked, given)):
            return func(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise TypeError("NumPy cannot read a tensor on the device.")
        if name in ACROSS_DEVICES:
            if name.endswith("item__") and not is_marked(args[0]) and any(map(is_marked, _tensors(args[1]))):
                raise RuntimeError("A tensor on the CPU is indexed by one on the device.")
            return _mark(func(*args, **kwargs)) if is_marked(args[0]) else func(*args, **kwargs)
        if any(tensor.ndim and not is_marked(tensor) for tensor in given):
            raise RuntimeError(f"`{name}` got tensors on the CPU and on the device.")
        return _mark(func(*args, **kwargs), but=given)
