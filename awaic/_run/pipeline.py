"""A configured run, and where its products and working files go."""

import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from awaic._config.configuration import Configuration
from awaic._config.settings import Settings
from awaic._config.stage_kinds import in_phase
from awaic._engine import checkpoints
from awaic._errors import InputError
from awaic._io.directory import OutputDirectory
from awaic._model.planes import ArrayPlane
from awaic._run import store
from awaic._run.course import Course, started
from awaic._run.groups import Groups
from awaic._run.result import Result
from awaic._run.steps import timed

if TYPE_CHECKING:
    from astropy.nddata import CCDData

_PUBLISHING = "publishing"


class Pipeline:
    """A run's configuration, checked and ready.

    Parameters
    ----------
    options : mapping
        The sections and keys of ``stages.toml``. Values may also be Python objects: images, quantities, a dask
        ``Client``. A stage's section may be just its plugin: a name, an instance, or None.

    Examples
    --------
    >>> Pipeline({"input": {"frames": "*.fits"}, "background": None}).run()  # doctest: +SKIP
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        settings = Settings()
        settings.update(options)
        self._config = Configuration(settings)

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> "Pipeline":
        """Read a TOML file.

        Parameters
        ----------
        path : path
            A file such as ``awaic init`` writes, or the record of an earlier run.
        options : mapping, optional
            Sections and keys that take precedence over it.
        """
        settings = Settings()
        settings.read(path)
        settings.update(options or {})
        return cls._from_settings(settings)

    @classmethod
    def _from_settings(cls, settings: Settings) -> "Pipeline":
        pipeline = object.__new__(cls)
        pipeline._config = Configuration(settings)
        return pipeline

    def run(self) -> Result:
        """Make the products, and write them if ``output.directory`` is set.

        Returns
        -------
        Result
        """
        if self._config.output.directory is None:
            return self._run_in_scratch()
        result = self._run_in_directory()
        self._hold_if_small(result)
        return result

    def _run_in_directory(self) -> Result:
        config = self._config
        assert config.output.directory
        with OutputDirectory(config.output.directory, config.output.overwrite, config.settings.files) as directory:
            steps = directory.work / "steps"
            # A run that was killed among its last renames left some of its own products.
            directory.overwrite |= config.run.resume and (steps / _PUBLISHING).exists()
            directory.check()
            if config.run.resume and checkpoints.is_from_first_release(steps):
                settings = copy(config.settings)
                settings.first_release = True
                config = Configuration(settings)
            try:
                with started(config, directory.work, directory) as course:
                    groups = Groups(course, directory)
                    result = groups.run() if config.output.split else course.coadd()
                    with timed(result.timings, "writing"):
                        store.publish(result, directory, course.threads, (steps / _PUBLISHING).touch)
                groups.raise_any_failure()
            except BaseException:
                shutil.rmtree(directory.work / "spool", ignore_errors=True)
                if not checkpoints.is_resumable(steps):
                    shutil.rmtree(directory.work, ignore_errors=True)
                raise
            shutil.rmtree(directory.work, ignore_errors=True)
        return result

    def _run_in_scratch(self) -> Result:
        scratch = _Scratch(self._config.run.scratch)
        with ExitStack() as cleanup:
            cleanup.callback(scratch.close)
            with started(self._config, scratch.path) as course:
                result = Groups(course, None).run() if self._config.output.split else course.coadd()
            if not self._hold_if_small(result):
                for each in (result, *result.groups.values()):
                    each._scratch = scratch
                cleanup.pop_all()
        return result

    def _hold_if_small(self, result: Result) -> bool:
        """Bring the images into memory, where they outlast their files."""
        results = [result, *result.groups.values()]
        size = sum(4 * math.prod(image.pixels.shape) for each in results for image in each.images.values())
        if size >= self._config.run.memory / 8:
            return False
        for each in results:
            each.images = {name: replace(image, pixels=ArrayPlane(each[name])) for name, image in each.images.items()}
        return True

    def _prepared(self) -> list["CCDData"]:
        with closing(_Scratch(self._config.run.scratch)) as scratch, started(self._config, scratch.path) as course:
            course.only.correct(in_phase("corrections"))
            return [frame.to_ccddata() for frame in course.only.stack]

    @contextmanager
    def _planned(self) -> Iterator[Course]:
        """What a run would do, without the long work."""
        scratch = _Scratch(self._config.run.scratch)
        with closing(scratch), started(self._config, scratch.path, looking=True) as course:
            yield course


class _Scratch:
    """A temporary directory that goes when its owner does, and not when a forked child ends."""

    def __init__(self, parent: Path | None) -> None:
        try:
            self.path = Path(tempfile.mkdtemp(prefix="awaic-", dir=parent))
        except OSError as error:
            raise InputError(f"run.scratch: cannot work in {parent or 'a temporary directory'} ({error})") from error
        self.close = weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)
