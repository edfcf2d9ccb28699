"""Plugins from other packages: found, named, and blamed when they fail."""

import runpy
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from astropy.nddata import CCDData
from fits_samples import coadd_in_place, filled, write
from support import ccd, command_line, tan_wcs

import awaic
from awaic import InputError, PluginError
from awaic._config.registry import installed

EXAMPLE = Path(__file__).parents[2] / "plugins" / "example"
HEADER = "import numpy as np\nfrom awaic.plugin import *\n"
SEVENS = '''
class Sevens(Options):
    """Seven everywhere."""
    value: float = 7
    def interpolate(self, stack, tile):
        return TileImages(np.full(tile.shape, self.value), np.ones(tile.shape))
'''


def offering(hook, name, target):
    return f"@hookimpl\ndef {hook}():\n    return {{{name!r}: {target}}}\n"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay a package out as pip does, in a directory of the test's own."""
    site = tmp_path / "site"
    site.mkdir()
    monkeypatch.syspath_prepend(site)
    modules = set()

    def lay_out(package, source, entry=True):
        module = package.replace("-", "_")
        modules.add(module)
        if isinstance(source, Path):
            shutil.copytree(source, site / module)
        else:
            (site / f"{module}.py").write_text(HEADER + source)
        if entry:
            (info := site / f"{module}-1.0.dist-info").mkdir()
            (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
            (info / "entry_points.txt").write_text(f"[awaic]\nplugins = {module}\n")
        monkeypatch.syspath_prepend(site)  # which also clears the import caches
        installed.cache_clear()

    yield lay_out
    for name in [name for name in sys.modules if name.partition(".")[0] in modules]:
        del sys.modules[name]
    installed.cache_clear()


@pytest.fixture
def frame(tmp_path):
    return write(tmp_path / "a.fits", filled(5))


@pytest.fixture
def example(install):
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    (module,) = project["entry-points"]["awaic"].values()
    install(project["name"], EXAMPLE / module)
    return runpy.run_path(str(EXAMPLE / "simulate.py"))["write_frames"]


def test_the_example_runs_from_its_toml(example, tmp_path):
    example(tmp_path / "frames")
    result = awaic.coadd(config=shutil.copy(EXAMPLE / "stages.toml", tmp_path), background=None, qa=None)
    assert (list(result.frames["profile"]), result.header()["INTERP"]) == (["rooftop"] * 12, "bilinear")
    # With the extinction right, the sky of 50 is the same in every frame.
    sky = 50 * 10 ** (0.4 * (result.header()["MAGZP"] - 20 - 2.5 * np.log10(30)))
    np.testing.assert_allclose(result.frames["level"], sky, rtol=0.01)
    assert np.nanmax(result["coadd-int"]) < 2000


def test_a_class_is_named_in_toml_with_no_packaging(install, frame, tmp_path):
    install("loose", SEVENS, entry=False)
    (tmp_path / "run.toml").write_text('[interpolator]\nplugin = "loose:Sevens"\nvalue = 3\n')
    result = awaic.coadd(frame, config=tmp_path / "run.toml", qa=None)
    assert (result["coadd-int"] == 3).all()
    assert tomllib.loads(result.documents["stages.toml"])["interpolator"] == {"plugin": "loose:Sevens", "value": 3}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.deep:Thing", "package absent cannot be imported: ModuleNotFoundError.*PYTHONPATH"),
        ("loose:Eights", "package loose cannot be imported: AttributeError"),
        ("loose:np", "package loose is not a class"),
        ("loose:Options", r"package loose is no Interpolator: it has no method interpolate\(\)"),
    ],
)
def test_a_name_that_leads_to_no_plugin(name, message, install, frame):
    install("loose", SEVENS, entry=False)
    with pytest.raises(InputError, match=message):
        coadd_in_place(frame, interpolator=name)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import not_installed", "No module named 'not_installed'"),
        ("raise SystemExit('no GPU')", "no GPU"),
        ("def (", "SyntaxError"),
        (offering("awaic_interpolators", "fancy", "'not_installed:Fancy'"), "No module named 'not_installed'"),
        (SEVENS + offering("awaic_interpolator", "fancy", "Sevens"), "Did you mean 'awaic_interpolators'"),
        ("@hookimpl\ndef awaic_interpolators():\n    return ['fancy']", "returned list, not a dict"),
    ],
)
def test_a_package_that_fails_stops_only_the_runs_that_use_it(source, cause, install, frame, monkeypatch, capsys):
    install("awaic-broken", source)
    np.testing.assert_allclose(coadd_in_place(frame)["coadd-int"], 5, rtol=1e-6)
    with pytest.raises(InputError, match=f"package awaic-broken .*{cause}"):
        coadd_in_place(frame, interpolator="fancy")
    status, out, _ = command_line(monkeypatch, capsys, "plugins")
    assert status == 0
    assert "package awaic-broken" in out


@pytest.mark.parametrize(
    "source",
    [
        offering("awaic_instruments", "odd", "'not_installed:Odd'"),
        "class Odd:\n    detect = frames = lambda self, file: 1 / 0\n" + offering("awaic_instruments", "odd", "Odd"),
    ],
)
def test_a_faulty_profile_does_not_stop_others_from_reading(source, install, frame, caplog):
    install("awaic-broken", source)
    assert coadd_in_place(frame).frames["profile"][0] == "generic"
    assert "package awaic-broken" in caplog.text


def test_a_name_clash_names_both_packages_and_the_way_out(install, frame):
    for package in ("awaic-one", "awaic-two"):
        install(package, SEVENS + offering("awaic_interpolators", "sevens", "Sevens"))
    both = r'(?=.*"awaic_one:Sevens" of package awaic-one)(?=.*"awaic_two:Sevens" of package awaic-two)'
    with pytest.raises(InputError, match=both):
        coadd_in_place(frame, interpolator="sevens")
    assert (coadd_in_place(frame, interpolator="awaic_two:Sevens")["coadd-int"] == 7).all()
    assert coadd_in_place(frame).header()["INTERP"] == "area"


WRONG = {
    "interpolator": ("awaic_interpolators", "interpolate", "TileImages(np.ones((3, 2)), np.ones((3, 2)))", r"\(3, 2\)"),
    "scaler": ("awaic_scalers", "scale", "Scaling([1, 2])", "2 factors for 1 frames"),
    "background": ("awaic_background_matchers", "match", "Backgrounds([np.ones(3)])", "two-dimensional"),
    "outliers": ("awaic_outlier_flaggers", "flag", "Outliers([np.ones((64, 64), bool)])", "not flat indices"),
    "deconvolver": (
        "awaic_deconvolvers",
        "deconvolve",
        "Products(images={'hires-int': Image(ArrayPlane(np.ones((3, 2))), '')})",
        r"shape \(3, 2\)",
    ),
    "qa": ("awaic_qa", "assess", "{}", "dict, not Products"),
}


@pytest.mark.parametrize("section", WRONG)
def test_a_stage_that_returns_the_wrong_shape_is_named_with_its_package(section, install, frame):
    hook, method, value, complaint = WRONG[section]
    install("awaic-odd", f"class Odd:\n    {method} = lambda *_: {value}\n" + offering(hook, "odd", "Odd"))
    with pytest.raises(PluginError, match=f"'odd' of package awaic-odd .*{complaint}"):
        coadd_in_place(frame, **{section: "odd"})


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ("ArrayPlane(np.ones((3, 2)))", "another shape, 2 x 3"),
        ("np.ones((64, 64))", "not a Plane"),
        ("type('Own', (), {'shape': (64, 64), 'read': lambda *_: np.ones((3, 2))})()", r"shape \(3, 2\)"),
    ],
)
def test_so_is_a_profile(data, complaint, install, frame):
    source = f"class Odd:\n    detect = lambda *_: True\n    frames = lambda _, f: [Frame('a', {data}, f.geometry())]\n"
    install("awaic-odd", source + offering("awaic_instruments", "odd", "Odd"))
    with pytest.raises(awaic.AwaicError, match=f"'odd' of package awaic-odd.*{complaint}"):
        coadd_in_place(frame)


@pytest.fixture
def dithered():
    random = np.random.default_rng(0)
    return [ccd(random.normal(10, 0.1, (64, 64)), tan_wcs(shift=(2 * n, n)), 0.1) for n in range(7)]


def test_backgrounds_are_matched_alone(dithered):
    shifted = [ccd(frame.data + 3 * n, frame.wcs, 0.1) for n, frame in enumerate(dithered)]
    matched = awaic.prepare(shifted, background="overlap")
    assert all(isinstance(frame, CCDData) and frame.unit == "adu" for frame in matched)
    assert np.ptp([frame.data.mean() for frame in matched]) < 0.02
    assert np.ptp(matched[3].data - shifted[3].data) < 1e-4
    assert matched[3].wcs.pixel_to_world(1, 2).separation(shifted[3].wcs.pixel_to_world(1, 2)).arcsec < 1e-6


def test_frames_are_scaled_alone(dithered):
    dithered[0].meta["MAGZP"] = 20
    (scaled,) = awaic.prepare(dithered[:1], scaler={"plugin": "zero-point", "target": 22.5})
    np.testing.assert_allclose([scaled.data / dithered[0].data, scaled.uncertainty.array / 0.1], 10, rtol=1e-6)
    assert scaled.meta["MAGZP"] == 22.5


def test_outliers_are_flagged_alone(dithered):
    dithered[2].data[30, 30] += 50
    flagged = awaic.prepare(dithered, outliers="mad")
    assert flagged[2].mask[30, 30]
    assert sum(frame.mask.sum() for frame in flagged) < 30


def test_an_optional_hook_of_a_later_release_is_passed_over(install):
    later = "@hookimpl(optionalhook=True)\ndef awaic_time_machines():\n    return {}\n"
    install("ahead", SEVENS + later + offering("awaic_interpolators", "sevens", "Sevens"))
    assert not installed().failures
    assert installed().find("interpolator", "sevens").package == "ahead"
