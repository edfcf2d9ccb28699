import os
from pathlib import Path

import pytest
from hypothesis import settings

# The tests already run on every core, and idle threads of the linear algebra would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Seeded, and with no time limit: the first example may have to compile a kernel.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of archive images."""
    folder = os.environ.get("AWAIC_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("AWAIC_TEST_DATA does not name the folder of real images")
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def field(tmp_path_factory):
    """A folder of six small WISE-like frames with their sidecars and a PRF. Tests must not change it."""
    from awaic.testing import Camera, Sky, star_field

    folder = tmp_path_factory.mktemp("field")
    sky, camera = Sky(stars=star_field(30, 400, (100, 5000)), level=30), Camera(shape=(128, 128), distortion=0.2)
    for number, exposure in enumerate(camera.observe(sky, 6, roll=180, offsets=3, hits=1e-3)):
        exposure.write(folder, number, dead=exposure.data == exposure.data.min())
    camera.prf_hdu().writeto(folder / "prf.fits")
    return folder


@pytest.fixture(scope="session")
def field_frames(field):
    return sorted(field.glob("*-int-*"))
