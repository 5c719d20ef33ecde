"""The kernel variants that won on this machine, stored by device and driver."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path

from ...core.errors import UsageError
from ..device.disk_cache import cache_folder, read_trusted, write_atomically
from ..plan.capabilities import Capabilities

logger = logging.getLogger(__name__)


def tuning_path(capabilities: Capabilities) -> Path:
    return cache_folder() / "tuning" / f"{capabilities.identity}.json"


def load_tuning(capabilities: Capabilities) -> dict[str, str]:
    """Return the variant of each problem. The planner ignores one that it does not know."""
    path = tuning_path(capabilities)
    try:
        stored = json.loads(read_trusted(path))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, RecursionError) as error:
        logger.warning("%s is ignored: %s", path, error)
        return {}
    entries = stored.items() if isinstance(stored, dict) else ()
    return {problem: variant for problem, variant in entries if isinstance(variant, str)}


def save_tuning(capabilities: Capabilities, variants: Mapping[str, str]) -> Path:
    """Add these winners to the stored ones, and return the file."""
    path = tuning_path(capabilities)
    merged = load_tuning(capabilities) | dict(variants)
    try:
        write_atomically(path, json.dumps(merged, indent=1, sort_keys=True).encode())
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}. Set XDG_CACHE_HOME to a writable folder.") from error
    return path
