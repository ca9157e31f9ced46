"""A simulated accelerator, which finds the mistakes with devices that a GPU would, on a machine that has none.

Its tensors hold their values on the CPU, so branches that depend on the data run, which they do not on `meta`. It has
CUDA's rules for mixing devices and generators. It shows nothing of a GPU's speed, memory or rounding.

`install` makes it torch's accelerator for the rest of the process, so tests call it in a process of their own.
"""

import copy
from functools import cache
from operator import attrgetter

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

aten = torch.ops.aten
NAME, CPU = "simulated", torch.device("cpu")
# CUDA takes a CPU tensor with no axes as a number, in elementwise operations and in these.
TAKE_NUMBERS = {aten.fill_, aten.masked_fill, aten.masked_fill_, aten.index_fill, aten.index_fill_, aten.floor_divide}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
PRODUCTS = {aten.mm, aten.bmm, aten.mv, aten.dot, aten.addmm, aten.baddbmm}
# Older releases of torch cannot have a device that is written in Python.
SUPPORTED = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
HostGenerator = torch.Generator
# The device's generators by their address, since an operation gets another Python object for the same generator.
GENERATORS = {}


@cache
def device():
    """The device, once it is installed."""
    return torch.device(NAME, 0)


class DeviceTensor(torch.Tensor):
    """A tensor that claims to be on the device, and keeps its values in `host`."""

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, device=device(), **layout)
        torch._C._set_conj(tensor, host.is_conj())
        torch._C._set_neg(tensor, host.is_neg())
        tensor.host = host
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})

    def __repr__(self):
        return f"DeviceTensor({self.host})"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __deepcopy__(self, memo):
        return DeviceTensor(copy.deepcopy(self.host, memo)).requires_grad_(self.requires_grad)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor of the device has to be copied to the CPU first.")
        return self.cpu().numpy(force=True)


class DeviceGenerator(HostGenerator):
    """It gives the CPU's stream, so that results can be compared between the devices."""

    device = property(lambda self: device())

    def __init__(self):
        GENERATORS[self._cdata] = self


class GeneratorType(type):
    """Lets `torch.Generator(device)` make a generator of either device."""

    def __call__(cls, device="cpu"):
        return HostGenerator() if torch.device(device) == CPU else DeviceGenerator()

    def __instancecheck__(cls, value):
        return isinstance(value, HostGenerator)


def each(kind, change, value):
    """`value` with `change` applied to each `kind` in it. Torch's `tree_map` would take most of the tests' time."""
    if isinstance(value, kind):
        return change(value)
    return [each(kind, change, x) for x in value] if isinstance(value, list | tuple) else value


def tensors(args):
    """The tensors among the arguments of an operation, which may be in lists."""
    return [x for arg in args for x in (arg if type(arg) is list else [arg]) if isinstance(x, torch.Tensor)]


def check_devices(operation, args, kwargs):
    """Raise where CUDA would, for an operation on a tensor of the device."""
    kind = operation.overloadpacket
    if kind in PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"CUDA has no {operation} for {args[0].dtype}.")
    if kind in INDEXING and isinstance(args[0], DeviceTensor):
        args = (args[0], *args[2:])  # The indices may be on the CPU.
    for x in tensors([*args, *kwargs.values()]):
        if isinstance(x, DeviceTensor) or kind is aten.copy_:
            continue
        takes_numbers = torch.Tag.pointwise in operation.tags or kind in TAKE_NUMBERS or kind in INDEXING
        is_target = (operation._schema.is_mutable or kind in INDEXING) and x is kwargs.get("out", args[0])
        if x.ndim or not takes_numbers or is_target:
            raise RuntimeError(f"{operation} mixes the device with a CPU tensor of shape {tuple(x.shape)}.")


def dispatch(operation, args, kwargs):
    """Run an operation on the values, and put its results on the device where they belong."""
    involved = any(isinstance(x, DeviceTensor) for x in tensors([*args, *kwargs.values()]))
    target = kwargs.get("device") or (device() if involved else CPU)
    to_device, generator = target.type == NAME, kwargs.get("generator")
    if generator is not None and (generator._cdata in GENERATORS) != to_device:
        raise RuntimeError(f"{operation} draws on {target} with a generator of the other device.")
    if not involved and not to_device:
        return operation(*args, **kwargs)
    if involved:
        check_devices(operation, args, kwargs)
    host = attrgetter("host")
    host_kwargs = {name: CPU if name == "device" else each(DeviceTensor, host, x) for name, x in kwargs.items()}
    result = operation(*each(DeviceTensor, host, args), **host_kwargs)
    if operation is aten.copy_.default:
        return args[0]
    if not to_device:
        return result
    wrapped = each(torch.Tensor, DeviceTensor, result)
    wrapped = tuple(wrapped) if isinstance(result, tuple) else wrapped
    return return_and_correct_aliasing(operation, args, kwargs, wrapped) if operation._schema.is_mutable else wrapped


class Rules(TorchDispatchMode):
    """Work on the device needs this context, for the operations that make a tensor of it or get its generator."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


class Backend:
    """What torch asks of a device's module, such as `torch.cuda`."""

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def device(self, device):
        return torch.accelerator.device_index(None)


def install():
    """Give this process the device. That must come before its first backward pass."""
    module = type("Module", (Backend, backend_registration._DummyBackendModule), {})
    backend_registration._setup_privateuseone_for_python_backend(NAME, module())
    torch.autograd.set_multithreading_enabled(False)
    torch.Generator = GeneratorType("Generator", (), {})

    # `torch.tensor(values, device=...)` and indexing by a list go past all modes, straight to these two kernels.
    @torch.library.impl("aten::empty_strided", "privateuseone")
    def empty_strided(size, stride, dtype=None, **_):
        return DeviceTensor(torch.empty_strided(size, stride, dtype=dtype))

    @torch.library.impl("aten::_copy_from", "privateuseone")
    def copy_from(source, target, non_blocking=False):
        getattr(target, "host", target).copy_(getattr(source, "host", source))
        return target
