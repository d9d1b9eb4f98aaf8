"""Giving an Arrow table's columns other types."""

import pyarrow as pa


def retyped(table: pa.Table, index: int, column: pa.Array | pa.ChunkedArray) -> pa.Table:
    """Replace the column at `index`, and drop pandas' metadata, which describes the old type."""
    metadata = {
        key: value for key, value in (table.schema.metadata or {}).items() if key != b"pandas"
    }
    table = table.set_column(index, table.column_names[index], column)
    return table.replace_schema_metadata(metadata or None)


def cast(column: pa.ChunkedArray, dtype: pa.DataType, safe: bool = True) -> pa.ChunkedArray:
    """Return the column in this type. Arrow's own cast fails on a field that is always null."""
    if column.type == dtype:
        return column
    if not _has_null_field(column.type):
        return column.cast(dtype, safe=safe)
    return pa.chunked_array([_rebuilt(chunk, dtype, safe) for chunk in column.chunks], dtype)


def _has_null_field(dtype: pa.DataType) -> bool:
    inner = (dtype.field(index).type for index in range(dtype.num_fields))
    return any(field_type == pa.null() or _has_null_field(field_type) for field_type in inner)


def _rebuilt(values: pa.Array, dtype: pa.DataType, safe: bool) -> pa.Array:
    if values.type == pa.null():
        return pa.nulls(len(values), dtype)
    if pa.types.is_struct(values.type) and pa.types.is_struct(dtype):
        children = dict(zip((field.name for field in values.type), values.flatten(), strict=True))
        fields = [
            _rebuilt(children.get(f.name, pa.nulls(len(values))), f.type, safe) for f in dtype
        ]
        return pa.StructArray.from_arrays(fields, fields=list(dtype), mask=values.is_null())
    if pa.types.is_list(dtype) and hasattr(values, "offsets"):
        elements = _rebuilt(values.values, dtype.value_type, safe)
        offsets = pa.array(values.offsets.to_numpy(), pa.int32())
        return pa.ListArray.from_arrays(offsets, elements, dtype, mask=values.is_null())
    return values.cast(dtype, safe=safe)
