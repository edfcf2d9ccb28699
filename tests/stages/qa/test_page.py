"""report.html: in a browser, on awkward inputs, and with many frames."""

import base64
import io
import json
import os
import re
import shutil
import subprocess
import warnings
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from astropy.table import Table, vstack
from awaic_stages.qa.graticule import graticule
from awaic_stages.qa.report import Report
from PIL import Image as Picture
from support import ccd, plain_coadd, tan_wcs

import awaic
from awaic.plugin import ArrayPlane, Image, Options, Products, Stack
from awaic.testing import Camera, Sky, job_for, stack_of, star_field

HOSTILE = "<script>console.error(1)</script><img src=x>"
FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync""".split()  # noqa: SIM905


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.tags if attribute in attributes]


def opened(path, scratch):
    """The page as Chromium builds it, and its console. The page's policy makes any request an error there."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        pytest.skip("Chromium is not installed")
    command = [browser, *FLAGS, f"--user-data-dir={scratch / 'profile'}"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += ["--enable-logging=stderr", "--virtual-time-budget=5000", "--dump-dom", path.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    return Page(done.stdout), [line for line in done.stderr.splitlines() if ":CONSOLE" in line]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """With every section, and markup in file names and header values."""
    folder, camera = tmp_path_factory.mktemp("report"), Camera(shape=(128, 128))
    sky = Sky(stars=star_field(30, 400, (100, 5000)), level=30)
    for number, exposure in enumerate(camera.observe(sky, 6, roll=180, offsets=3, hits=1e-3)):
        hdus = exposure.to_ccddata().to_hdu()
        hdus[0].header.update(TELESCOP=HOSTILE, FILTER="</title><script>", BUNIT="<script>")
        hdus[0].data *= np.nan if number == 0 else 1
        hdus.writeto(folder / f"<script>'\"{number}.fits")
    options = {"deconvolver": {"plugin": "mcm", "iterations": 3}}
    awaic.coadd(sorted(folder.glob("*.fits")), prf=camera.prf_hdu(), options=options, output=folder / "out")
    return folder / "out" / "report.html"


@pytest.mark.slow
def test_chromium_shows_it_offline_without_errors_and_with_markup_as_text(report, tmp_path):
    page, console = opened(report, tmp_path)
    assert not console
    assert HOSTILE in page.text
    assert "<script>'\"0.fits" in page.text
    assert [tag for tag, _ in page.tags if tag in ("script", "img")] == ["script"] * 2
    sections = ["verdict", "images", "viewer", "noise", "stars", "photometry", "hires", "regions", "frames", "run"]
    assert page.values("id") == [*sections, "viewer-data"]
    assert not page.values("hidden")


DRIVER = """<script>
addEventListener("load", () => setTimeout(async () => {
  const canvas = document.querySelector("canvas"), box = canvas.getBoundingClientRect(), seen = {};
  const find = (name) => document.querySelector("#viewer " + name);
  const at = (x, y) => ({ clientX: box.left + x, clientY: box.top + y, pointerId: 1 });
  const point = (name, x, y) => canvas.dispatchEvent(new PointerEvent(name, at(x, y)));
  const look = (name) => (seen[name] = [find(".place").textContent, find(".state").textContent,
    find(".layers [aria-pressed=true]").textContent,
    canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.reduce((a, b) => a + b)]);
  const [x, y] = [Math.round(box.width / 2 + 0.18 * box.height), Math.round(0.22 * box.height)];
  point("pointermove", x, y); look("start");
  for (let n = 0; n < 3; n++) canvas.dispatchEvent(new WheelEvent("wheel", { ...at(x, y), deltaY: -300 }));
  look("zoomed");
  point("pointerdown", x, y); point("pointermove", x - 70, y + 40); point("pointerup", x - 70, y + 40); look("dragged");
  find("select").selectedIndex = 1; find("select").dispatchEvent(new Event("change")); look("stretched");
  find(".blink").click(); await new Promise((done) => setTimeout(done, 900)); look("blinked"); find(".blink").click();
  document.body.textContent = JSON.stringify(seen);
}, 300));
</script></body>"""


@pytest.mark.slow
@pytest.mark.parametrize("side", [100, 1200])
def test_the_viewer_pans_zooms_stretches_blinks_and_tells_the_place(side, tmp_path):
    data, wcs = noise(side, side), tan_wcs((side, side), 3, (359.9, -40))
    data[round(0.7 * side) : round(0.86 * side), round(0.6 * side) : round(0.76 * side)] += 500
    html = plain_coadd([ccd(data, wcs)], grid=wcs, qa="report").documents["report.html"]
    (tmp_path / "driven.html").write_text(re.sub("<meta http-equiv.*", "", html).replace("</body>", DRIVER), "utf-8")
    page, console = opened(tmp_path / "driven.html", tmp_path)
    seen = json.loads(page.text[page.text.index('{"start"') :])
    assert not console
    x, y, ra, dec = map(float, re.match(r"x (.*), y (\S*) .*\((\S*) (\S*)\)", seen["start"][0]).groups())
    assert (x / side, y / side) == pytest.approx((0.68, 0.78), abs=0.012)
    assert wcs.wcs_world2pix([[ra, dec]], 1)[0] == pytest.approx((x, y), abs=0.06)
    assert side > 1000 or float(seen["start"][0].rpartition("about ")[2]) == pytest.approx(500, rel=0.03)
    zooms = [int(re.search(r"\d+", seen[name][1])[0]) for name in ("start", "zoomed")]
    assert zooms[1] / zooms[0] == pytest.approx(8, rel=0.03)
    places = [list(map(float, re.findall(r"[\d.]+\d", seen[name][0])[:2])) for name in ("zoomed", "dragged")]
    np.testing.assert_allclose(places, [(x, y)] * 2, atol=0.003 * side + 0.1)
    assert [each[2] for each in seen.values()] == ["Co-add"] * 4 + ["Coverage"]
    assert len({each[3] for each in seen.values()}) == 5


@pytest.mark.slow
def test_the_console_would_tell_of_any_request_or_script_or_broken_drawing(report, tmp_path):
    faults = '<img src="beside.png"><script>1</script><svg><path d="M nan 0"/></svg>'
    (tmp_path / "spoilt.html").write_text(report.read_text("utf-8").replace("<footer>", faults + "<footer>"), "utf-8")
    console = "\n".join(opened(tmp_path / "spoilt.html", tmp_path)[1])
    for words in ("beside.png", "inline script", "Expected number"):
        assert words in console


def test_it_holds_every_picture_and_refers_to_nothing_else(report):
    page = Page(report.read_text("utf-8"))
    wanted = {"The co-add", "Coverage", "Uncertainty", "Outliers", "Footprints", "Residuals", "Offsets", "Noise"}
    wanted |= {"A star in the co-add", "Before", "After", "Correction-factor variance", "Chi-square", "Corrections"}
    assert wanted <= set(page.values("aria-label"))
    assert not page.values("src")
    assert all(address.startswith("data:") for address in page.values("href"))
    assert not re.search(r"url\(|@import|https?:", report.read_text("utf-8"))
    assert "Right ascension" in page.text


def assert_well_drawn(result):
    page = Page(result.documents["report.html"])
    assert not re.search(
        r"\b(nan|inf)\b", " ".join(page.values("d") + page.values("transform") + page.values("viewbox"))
    )
    assert not re.search(r"\b(nan|inf)\b", page.text)
    json.loads(result.documents["qa.json"], parse_constant=pytest.fail)
    addresses = [address.partition("base64,")[2] for address in page.values("href") if "base64" in address]
    return [np.array(Picture.open(io.BytesIO(base64.b64decode(each))).convert("L")) for each in addresses]


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def all_sky():
    wcs = tan_wcs((40, 80), 4.2 * 3600, (0, 0))
    wcs.wcs.ctype = ["GLON-AIT", "GLAT-AIT"]
    return wcs


AWKWARD = {
    "a ramp of 4 x 4": lambda: ([ccd(np.arange(16).reshape(4, 4))], {}),
    "zeros": lambda: ([ccd(np.zeros((16, 16)))] * 1, {"prf": "2 arcsec"}),
    "noiseless frames with priors": lambda: ([ccd(np.full((64, 64), 5), sigma=1) for _ in range(6)], {}),
    "a grid of one pixel": lambda: ([ccd(each, sigma=1) for each in noise(2, 8, 8)], {"size": 1, "prf": "2 arcsec"}),
    "a thin grid": lambda: ([ccd(each, sigma=1) for each in noise(2, 8, 8)], {"size": [3000, 2]}),
    "a speck on a large grid": lambda: ([ccd(noise(2, 2), sigma=1)], {"size": 2100, "pixel_scale": "1 arcsec"}),
    "a high level": lambda: ([ccd(1e7 + each, sigma=1) for each in noise(2, 32, 32)], {}),
    "extreme values": lambda: ([ccd(1e30 * each, sigma=1e30) for each in noise(2, 32, 32)], {}),
    "the pole": lambda: ([ccd(each, tan_wcs(center=(10, 90))) for each in noise(2, 64, 64)], {}),
    "all the sky": lambda: ([ccd(each, tan_wcs((32, 32), 3600)) for each in noise(2, 32, 32)], {"grid": all_sky()}),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_inputs_give_a_clean_page(case):
    frames, keywords = AWKWARD[case]()
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        result = plain_coadd(frames, qa="report", **keywords)
    assert len(assert_well_drawn(result)) >= 2
    assert not result.warnings


def test_the_picture_has_north_up_and_east_to_the_left():
    data = noise(50, 80)
    data[40:, :10] = 100
    picture = assert_well_drawn(plain_coadd([ccd(data)], grid=tan_wcs(data.shape), qa="report"))[0]
    assert picture.shape == (50, 80)
    assert picture[:10, :10].min() > 240 > 100 > np.median(picture)


@pytest.mark.parametrize(
    ("center", "scale", "turn"), [((150, 30), 1, 0), ((0, -0.01), 2, 0), ((83, -75), 300, 20), ((20, 5), 0.01, 90)]
)
def test_tick_labels_name_the_coordinates_at_their_places(center, scale, turn):
    wcs, (cos, sin) = tan_wcs((200, 300), scale, center), (np.cos(np.radians(turn)), np.sin(np.radians(turn)))
    wcs.wcs.pc = [[cos, -sin], [sin, cos]]
    found = graticule(wcs, (200, 300), (520, 347))
    for edge, (label, ticks) in enumerate(zip(found.labels, found.ticks, strict=True)):
        assert len(ticks) >= 2
        for share, text in ticks:
            world = wcs.wcs_pix2world([[-0.5, 200 * share - 0.5] if edge else [300 * share - 0.5, -0.5]], 0)[0]
            value = sum(float(part) / 60**n for n, part in enumerate(re.findall(r"[\d.]+", text)))
            value *= 15 if label == "Right ascension" else 1 if text[0] == "+" else -1
            assert abs((value - world[int(label == "Declination")] + 180) % 360 - 180) < 0.2 * scale / 3600


class Sharpener(Options):
    def deconvolve(self, stack, coadd, job):
        images = {"hires-int": Image(ArrayPlane(coadd["coadd-int"]), "model")}
        return Products(images=images, tables={"hires-history": Table({"step": ["a"]})}, metrics={"how": [HOSTILE]})


def test_a_strangers_deconvolver_is_shown_as_far_as_it_goes():
    result = plain_coadd([ccd(noise(16, 16))], deconvolver=Sharpener(), qa="report")
    page = Page(result.documents["report.html"])
    assert {"Before", "After"} <= set(page.values("aria-label"))
    assert HOSTILE in page.text
    assert_well_drawn(result)


@pytest.mark.slow
def test_5000_frames_stay_small_and_readable():
    exposures = list(Camera(shape=(32, 32)).observe(Sky(), 50, roll=180))
    result, frames = plain_coadd(exposures), stack_of(exposures)
    table = result.tables["frames"] = vstack([result.frames] * 100)
    table["name"] = [f"{number:05d}a001-w1-int-1b-{'x' * 200}.fits" for number in range(5000)]
    table["level"] = noise(5000)
    table["outlier_fraction"][3210] = 0.01
    with job_for(result.grid) as job:
        html = Report().assess(Stack(replace(frame) for frame in [*frames] * 100), result, job).documents["report.html"]
    shown, folded = html.split("<details>")
    assert len(html.encode()) < 4e6
    assert "03210a001" in shown
    assert shown.count("a001-w1") == 16
    assert folded.count("a001-w1") == 5000
    assert "150 of the 5,000 frames" in shown
