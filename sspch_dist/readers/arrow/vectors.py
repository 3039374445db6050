"""The ways in which an Arrow cell holds a vector: a list, nested lists, a tensor, or Spark's struct."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sspch_dist.core import sparse as sp

SPARK_FIELDS = ["type", "size", "indices", "values"]
SPARK_SPARSE = 0


def stored_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return stored_type(kind.value_type)
    if pa.types.is_string_view(kind):  # which few of Arrow's functions take
        return pa.large_string()
    is_wrapped = isinstance(kind, pa.BaseExtensionType) and pa.types.is_nested(kind.storage_type)
    return kind.storage_type if is_wrapped else kind


def stored(array: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        return stored(array.dictionary).take(array.indices)
    if pa.types.is_string_view(array.type):
        return array.cast(pa.large_string())
    return array if stored_type(array.type) == array.type else array.storage


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def is_number(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def is_spark(kind: pa.DataType) -> bool:
    return bool(pa.types.is_struct(kind)) and [field.name for field in kind] == SPARK_FIELDS


def cell_type(kind: pa.DataType) -> np.dtype | None:
    """Of the numbers in a column of numbers or of vectors."""
    while is_list(kind):
        kind = kind.value_type
    if is_spark(kind) or pa.types.is_decimal(kind):
        return np.dtype(np.float64)
    return np.dtype(kind.to_pandas_dtype()) if is_number(kind) else None


def numbers(flat: pa.Array, dtype: np.dtype) -> np.ndarray:
    return flat.cast(pa.from_numpy_dtype(dtype), safe=False).to_numpy(zero_copy_only=False)


def flattened(array: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """How many numbers each cell has, and all of them."""
    if array.null_count:
        lengths = pc.list_value_length(array).fill_null(0).to_numpy().astype(np.int64)
    elif pa.types.is_fixed_size_list(array.type):
        lengths = np.full(len(array), array.type.list_size)
    else:
        lengths = np.diff(array.offsets.to_numpy()).astype(np.int64)
    if not is_list(array.type.value_type):
        return lengths, array.flatten()
    inner, flat = flattened(array.flatten())
    return np.diff(np.r_[0, np.cumsum(inner)][np.r_[0, np.cumsum(lengths)]]), flat


def spark_sizes(array: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Each vector's length, 0 for a null, and whether it is stored sparse."""
    kinds, sizes, _, values = array.flatten()
    sparse = kinds.fill_null(1).to_numpy() == SPARK_SPARSE
    return np.where(sparse, sizes.fill_null(0).to_numpy(), flattened(values)[0]), sparse


def spark_matrix(array: pa.Array, width: int) -> sp.csr_array:
    _, _, indices, values = array.flatten()
    (lengths, data), sparse = flattened(values), spark_sizes(array)[1]
    indptr = np.r_[0, np.cumsum(lengths)]
    columns = np.arange(indptr[-1]) - np.repeat(indptr[:-1], lengths)
    columns[np.repeat(sparse, lengths)] = indices.filter(pa.array(sparse)).flatten().to_numpy()
    matrix = sp.csr_array((numbers(data, np.dtype(np.float64)), columns, indptr), (len(array), width))
    matrix.check_format(full_check=True)
    return matrix
