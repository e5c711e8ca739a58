"""Where the daemon keeps what it knows: a database for state and health, and Parquet files for readings."""

from detmon.store.changes import Changes
from detmon.store.database import StoreError
from detmon.store.records import StoredRecords, open_records
from detmon.store.writer import Store

__all__ = ["Changes", "Store", "StoreError", "StoredRecords", "open_records"]
