import gc
import os
from pathlib import Path

from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"
# Machine code is shared by the workers, and kept out of the user's own cache.
os.environ.setdefault("JAXCHAIN_CACHE", str(Path(__file__).parent.parent / ".pytest_cache" / "jaxchain"))

# Session fixtures of models that several folders share, so that each is compiled once.
pytest_plugins = ["shared_models"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_sessionfinish():
    # A last collection over all that JAX has cached takes so long that xdist interrupts its workers.
    gc.freeze()
