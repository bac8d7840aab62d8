import os
from pathlib import Path

import gallery
import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def draft_figures(request, monkeypatch):
    """Reports are drawn whole, but coarsely unless they are what is tested."""
    if request.path.parent.name != "report":
        monkeypatch.setattr("stpeb.report.pictures.PRINT_DPI", 40)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("STPEB_REAL_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        reason = f"no real data in {folder}; set STPEB_REAL_DATA"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def reference():
    return lambda name: np.load(ROOT / "data" / "reference" / f"{name}.npz")


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A small PET study as files in the working folder."""
    monkeypatch.chdir(tmp_path)
    return gallery.write_pet(tmp_path)
