"""A benchmark neither reads nor fills the user's store of programs."""

import atexit
import os
import tempfile


def use_empty_store() -> None:
    """Give this process a store that is deleted at exit, so that its first calls compile."""
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)
    os.environ["JAXSLRA_CACHE_DIR"] = folder.name
