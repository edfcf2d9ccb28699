"""TOML and list files as editors save them, and paths as people name them."""

import pytest
from fits_samples import frames_of, write

from awaic import InputError, Pipeline
from awaic._config.text import read_toml
from awaic._plan.reading import read_headers

NAMES = ["plain.fits", "with space.fits", "étoile #2.fits", "M[31].fits"]
SAVED = {
    "clean": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "blank lines and comments": lambda text: ("# mine\n\n" + text.replace("\n", "  # good\n \t\n")).encode(),
    "indented, with no last newline": lambda text: text.replace("\n", " \n\t").rstrip().encode(),
    "an end-of-file character": lambda text: text.encode() + b"\x1a",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home") / "mes données"
    folder.mkdir()
    for name in NAMES:
        write(folder / name)
    return folder


def names_from(toml):
    return [frame.name for frame in read_headers(Pipeline.from_toml(toml)._config).frames]


@pytest.mark.parametrize("saved", SAVED)
def test_each_reads_as_the_clean_file(saved, folder):
    (folder / "list.txt").write_bytes(SAVED[saved]("\n".join(NAMES) + "\n"))
    toml = folder.parent / "stages.toml"
    toml.write_bytes(SAVED[saved](f'[input]\nframes = "@{folder.name}/list.txt"\n'))
    assert names_from(toml) == NAMES


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("frames =\u00a0'a'", "no-break space"),
        ("frames = \u201ca\u201d", "left double quotation mark"),
        ('frames = "C:\\Users\\me"', "single quotes"),
    ],
)
def test_a_fault_that_is_hard_to_see_is_named(line, advice, tmp_path):
    (tmp_path / "a.toml").write_text(f"[input]\n{line}\n", "utf-8")
    with pytest.raises(InputError, match=f"a.toml: it is not valid TOML.*line 2.*{advice}"):
        read_toml(tmp_path / "a.toml")


def test_a_tilde_is_the_home_directory_everywhere(folder, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(folder.parent))
    (folder.parent / "home.txt").write_text(f'"~/{folder.name}/{NAMES[1]}"\n', "utf-8")
    frames = f'["~/{folder.name}/pl*.fits", "@~/home.txt", "~/{folder.name}/{NAMES[2]}"]'
    (folder.parent / "home.toml").write_text(f"[input]\nframes = {frames}\n", "utf-8")
    monkeypatch.chdir(tmp_path)
    assert names_from("~/home.toml") == NAMES[:3]


def test_a_name_is_found_whichever_way_its_accents_are_composed(folder):
    (folder / "mac.txt").write_text("e\u0301toile #2.fits\n", "utf-8")
    assert len(frames_of(f"@{folder}/mac.txt")) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("plain.fits\nétoile.fits".encode("cp1252"), "line 2 is not UTF-8"),
        (b"# nothing\n", "names no file"),
        (b"@bad.txt", "includes itself"),
        (b"\x00\x01\x02\x03\x04", "not a text file"),
        (b"none*.fits", "no file matches"),
    ],
)
def test_a_list_that_cannot_be_understood_is_refused(content, message, folder):
    (folder / "bad.txt").write_bytes(content)
    with pytest.raises(InputError, match=message):
        frames_of(f"@{folder}/bad.txt")
