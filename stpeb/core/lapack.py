"""In-place Cholesky routines that release the GIL.

``scipy.linalg.lapack`` holds the GIL, so two Dask threads would run no faster than one, and NumPy has no
triangular solve. These call the same LAPACK through the function pointers that SciPy exports for
Cython. Matrices are C-ordered and only their upper triangle is read: C = UᵀU.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

_PREFIX = {np.dtype(np.float32): "s", np.dtype(np.float64): "d"}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(module: Any, name: str, n_arguments: int) -> Any:
    capsule = module.__pyx_capi__[name]
    signature = _capsule_name(capsule)
    if b" int *" not in signature:
        raise RuntimeError(f"SciPy's {name} does not take C ints: {signature!r}")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(_capsule_pointer(capsule, signature))


def _int(value: int) -> Any:
    return ctypes.byref(ctypes.c_int(value))


def _require(array: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if array.shape != shape or array.dtype != dtype or not array.flags.carray:
        raise ValueError(f"need a writable C-ordered {dtype} array of shape {shape}")


def _in_place(name: str, matrix: np.ndarray) -> np.ndarray:
    n = len(matrix)
    _require(matrix, (n, n), matrix.dtype)
    info = ctypes.c_int()
    routine = _routine(cython_lapack, _PREFIX[matrix.dtype] + name, 5)
    routine(b"L", _int(n), matrix.ctypes.data, _int(max(n, 1)), ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    return matrix


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Overwrite the upper triangle of ``matrix`` with U. The lower triangle is left alone."""
    return _in_place("potrf", matrix)


def invert(factor: np.ndarray) -> np.ndarray:
    """Return the whole symmetric C⁻¹, destroying ``factor``."""
    upper = np.triu(_in_place("potri", factor))
    inverse = upper + upper.T
    np.fill_diagonal(inverse, upper.diagonal())
    return inverse


def _solve(factor: np.ndarray, columns: np.ndarray, transpose: bytes) -> np.ndarray:
    n, k = columns.shape
    _require(factor, (n, n), factor.dtype)
    _require(columns, (n, k), factor.dtype)
    one = np.ones(1, factor.dtype)
    _routine(cython_blas, _PREFIX[factor.dtype] + "trsm", 11)(
        b"R", b"L", transpose, b"N", _int(k), _int(n), one.ctypes.data,
        factor.ctypes.data, _int(max(n, 1)), columns.ctypes.data, _int(max(k, 1)),
    )  # fmt: skip
    return columns


def whiten(factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Overwrite ``columns`` (n, k) with U⁻ᵀ columns."""
    return _solve(factor, columns, b"T")


def back_substitute(factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Overwrite ``columns`` (n, k) with U⁻¹ columns; after `whiten` this completes C⁻¹ columns."""
    return _solve(factor, columns, b"N")
