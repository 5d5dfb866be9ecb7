"""A stand-in for a GPU, named "sim". Its tensors hold CPU values, but obey CUDA's rules.

They mix with no CPU tensor but a scalar or an index, and give no NumPy array. Importing this registers the device for
the whole process, so only `tour.py` does.
"""

import collections
import copy
import traceback

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
torch.autograd.set_multithreading_enabled(False)

DEVICE = torch.device("sim", 0)
FAULTS = set()
"""Mixed devices and operations that CUDA makes in no fixed order, with the line of ours that asked for each."""

COUNTS = collections.Counter()
"""The "operations" that were launched, and the "waits" of the host for a result."""
RULES = {"float64": True}

WAITS = {"_local_scalar_dense", "nonzero", "equal", "is_nonzero"}
TRANSFERS = {"copy_", "_to_copy"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
TAKE_SCALARS = INDEXING | {"fill_", "masked_fill", "masked_fill_", "where"}
# From the documentation of torch.use_deterministic_algorithms. Some serve other operations' backward.
UNORDERED = {"index_add", "scatter_add", "scatter_reduce", "index_copy", "put", "histc", "bincount", "kthvalue"}
FACTORIES = ["empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step", "eye", "eye.m"]
FACTORIES += ["linspace", "triu_indices", "tril_indices"]


def blame(fault):
    ours = [frame for frame in traceback.extract_stack() if "/torchppk" in frame.filename]
    FAULTS.add(f"{fault} at {ours[-1].filename.rsplit('/', 1)[-1]}:{ours[-1].lineno}" if ours else fault)


def is_refused(operation, name, arguments, tensor):
    if name in TRANSFERS:
        return False
    if name in INDEXING and isinstance(arguments[0], Held) and any(tensor is index for index in arguments[1]):
        return False
    is_written = tensor is arguments[0] and (operation._schema.is_mutable or name in INDEXING)
    return is_written or tensor.ndim > 0 or not (torch.Tag.pointwise in operation.tags or name in TAKE_SCALARS)


def unwrap(item, strays):
    """``item`` with plain tensors for ours. Those that were plain already are added to ``strays``."""
    if isinstance(item, Held):
        return item.values_on_cpu
    if isinstance(item, list | tuple):
        return [unwrap(part, strays) for part in item]
    if isinstance(item, torch.Tensor):
        strays.append(item)
    return item


def wrap(item):
    if isinstance(item, list | tuple):
        return type(item)([wrap(part) for part in item])
    return Held(item) if isinstance(item, torch.Tensor) else item


def dispatch(operation, arguments, options):
    name, strays = operation.overloadpacket.__name__, []
    inner_arguments = unwrap(arguments, strays)
    inner_options = {key: unwrap(value, strays) for key, value in options.items()}
    if any(is_refused(operation, name, arguments, tensor) for tensor in strays):
        blame(f"{name} mixes devices")
        raise RuntimeError(f"Expected all tensors to be on the same device in {name}")
    sums_floats = name == "cumsum" and arguments[0].is_floating_point()
    if name.rstrip("_") in UNORDERED or sums_floats or operation is torch.ops.aten.median.dim:
        blame(f"{name} is nondeterministic")
    leaves = options.get("device") is not None and options["device"].type != DEVICE.type
    is_fetched = leaves or (name == "copy_" and not isinstance(arguments[0], Held))
    COUNTS.update(operations=1, waits=is_fetched or name in WAITS)
    if "device" in options and not leaves:
        inner_options["device"] = "cpu"
    result = operation(*inner_arguments, **inner_options)
    if not name.endswith("_") or not operation._schema.is_mutable:
        return result if leaves else wrap(result)
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, arguments, options, wrap(result))
    return arguments[0]


class Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64 and not RULES["float64"]:
            raise TypeError("This device has no float64.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        held = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        held.values_on_cpu = values
        return held

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})

    def __tensor_flatten__(self):
        return ["values_on_cpu"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return Held(parts["values_on_cpu"])

    def __deepcopy__(self, memo):
        twin = memo[id(self)] = Held(self.values_on_cpu.clone()).requires_grad_(self.requires_grad)
        vars(twin).update(copy.deepcopy({k: v for k, v in vars(self).items() if k != "values_on_cpu"}, memo))
        return twin

    def __repr__(self):
        return f"Held({self.values_on_cpu})"

    def __format__(self, specification):
        return format(self.values_on_cpu, specification)

    def tolist(self):
        COUNTS["waits"] += 1
        return self.values_on_cpu.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert sim:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self.values_on_cpu.numpy().copy()


def factory(operation):
    return lambda *arguments, **options: dispatch(operation, arguments, options)


def receive(source, target, non_blocking=False):
    """torch.tensor(..., device=) copies by this, and not through __torch_dispatch__."""
    plain_source, plain_target = unwrap((source, target), [])
    plain_target.copy_(plain_source)
    return target


KERNELS = torch.library.Library("aten", "IMPL", "PrivateUse1")
KERNELS.impl("_copy_from", receive)
KERNELS.impl("_efficientzerotensor", factory(torch.ops.aten.zeros.default))
for full_name in FACTORIES:
    packet, _, overload = full_name.partition(".")
    KERNELS.impl(full_name, factory(getattr(getattr(torch.ops.aten, packet), overload or "default")))
