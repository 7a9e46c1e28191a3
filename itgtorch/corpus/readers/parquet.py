"""Parquet, through pyarrow."""

from collections.abc import Iterator
from typing import Any

from itgtorch.errors import InputError

ROWS_AT_ONCE = 4096


def parquet_rows(path: str, name: str) -> Iterator[tuple[str, Any]]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f'{name} is Parquet, which needs the "parquet" extra: pip install "itgtorch[parquet]"'
        ) from None
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            rows = (row for batch in file.iter_batches(ROWS_AT_ONCE) for row in batch.to_pylist())
            for number, row in enumerate(rows, 1):
                yield f"row {number}", row
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{name}: the Parquet file is damaged ({' '.join(str(error).split())[:200]})") from None
