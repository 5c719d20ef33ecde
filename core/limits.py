"""The sizes past which input is refused. Each is far above any published model; docs/api.md lists them."""

from .errors import LimitError

PARAM_FILE_BYTES = 16 << 20
WEIGHT_FILE_BYTES = 64 << 30
LAYERS = 100_000
BLOBS = 400_000
ARRAY_LENGTH = 65_536
BLOB_ELEMENTS = 2**31 - 1
WEIGHT_ELEMENTS = 2**31 - 1


def require_within(amount: int, limit: int, what: str) -> None:
    """Raise LimitError if `amount`, a number of `what`, is past `limit`."""
    if amount > limit:
        raise LimitError(f"{amount:,} {what} is more than the limit of {limit:,}")
