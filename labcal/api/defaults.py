"""Where the store is, unless a call says."""

import os
from pathlib import Path


def store_path(store: str | Path | None) -> Path:
    return Path(store or os.environ.get("LABCAL_STORE") or "labcal.db")
