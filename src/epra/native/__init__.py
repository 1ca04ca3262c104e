"""ctypes bindings for the C++ kernels, which release the GIL and never call back into Python."""

import ctypes
import inspect
import weakref
from collections.abc import Callable
from functools import wraps
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

from epra.native.build import ensure_library, get_avx2_path

# The parameter types of a kernel, besides int (64 bits) and float. Arrays must be contiguous, and
# their lengths are not checked. An array annotated with `| None` may be a null pointer.
Doubles = Annotated[NDArray[np.float64], np.dtype(np.float64)]
Int32s = Annotated[NDArray[np.integer], np.dtype(np.int32)]
Int64s = Annotated[NDArray[np.integer], np.dtype(np.int64)]
Bools = Annotated[NDArray[np.bool_], np.dtype(np.bool_)]
Bytes = Annotated[NDArray[np.uint8], np.dtype(np.uint8)]
Pointer = Annotated[Any, ctypes.c_void_p]  # a Handle, a Csr, bytes or an address
# The return types of a kernel that allocates. If an allocation fails, the call raises MemoryError.
Checked = Annotated[int, "-1 if out of memory"]
Address = Annotated[int, "of a new object, for a Handle to own"]


def _load_library() -> ctypes.CDLL:
    path = ensure_library()
    library, avx2_path = ctypes.CDLL(str(path)), get_avx2_path(path)
    use_avx2 = avx2_path.exists() and library.epra_has_avx2()
    return ctypes.CDLL(str(avx2_path)) if use_avx2 else library


_LIBRARY = _load_library()
_SCALAR_TYPES = {int: ctypes.c_int64, Checked: ctypes.c_int64, float: ctypes.c_double, None: None}
_FAILURE_VALUES = {Checked: -1, Address: None}


def kernel[**P, R](declaration: Callable[P, R]) -> Callable[P, R]:
    """Bind the stub `declaration`, named `_name`, to the C function `epra_name`."""
    signature, name = inspect.signature(declaration), declaration.__name__.lstrip("_")
    hints = [parameter.annotation for parameter in signature.parameters.values()]
    return_hint = signature.return_annotation
    c_types = [_SCALAR_TYPES.get(hint, ctypes.c_void_p) for hint in (return_hint, *hints)]
    function = ctypes.CFUNCTYPE(*c_types)((f"epra_{name}", _LIBRARY))  # type: ignore[arg-type]
    arrays = [(k, dtype) for k, hint in enumerate(hints) if (dtype := _get_dtype(hint)) is not None]
    can_fail, failure_value = return_hint in _FAILURE_VALUES, _FAILURE_VALUES.get(return_hint)

    @wraps(declaration)
    def call_kernel(*args: Any, **kwargs: Any) -> Any:
        arguments = signature.bind(*args, **kwargs).args if kwargs else args
        c_arguments = list(arguments)
        for k, dtype in arrays:
            if (array := arguments[k]) is not None:
                if array.dtype != dtype or not array.flags.c_contiguous:
                    parameter = list(signature.parameters)[k]
                    raise TypeError(f"{parameter} of {name} must be a contiguous {dtype} array")
                c_arguments[k] = array.ctypes.data
        result = function(*c_arguments)
        if can_fail and result == failure_value:
            raise MemoryError("epra ran out of memory")
        return result

    return call_kernel


def _get_dtype(hint: Any) -> np.dtype[Any] | None:
    """Return the dtype of an array annotation, or None if `hint` is not an array."""
    if get_origin(hint) in (Union, UnionType):
        (hint,) = set(get_args(hint)) - {NoneType}
    (metadata,) = getattr(hint, "__metadata__", [None])
    return metadata if isinstance(metadata, np.dtype) else None


@kernel
def _destroy_object(address: Pointer) -> None: ...


class Handle:
    """Owns the C++ `NativeObject` at `address`, and keeps alive the `borrowed` objects it uses."""

    def __init__(self, address: Address, *borrowed: object) -> None:
        self._as_parameter_ = ctypes.c_void_p(address)
        self._borrowed = borrowed
        weakref.finalize(self, _destroy_object, address)
