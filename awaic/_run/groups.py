"""A run that is split by band or epoch: a co-add for each group, all on one grid."""

import logging
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from awaic._config.stage_kinds import in_phase
from awaic._errors import AwaicError
from awaic._io.directory import OutputDirectory
from awaic._model.stack import Stack
from awaic._plan.bands import by_band
from awaic._plan.epochs import Epochs
from awaic._run import colour, group_page, record, store
from awaic._run.course import Course
from awaic._run.execution import Execution
from awaic._run.result import Result

log = logging.getLogger("awaic")

_PUBLISHING, _PUBLISHED = "publishing", "published"


@dataclass
class Groups:
    course: Course
    directory: OutputDirectory | None
    results: dict[str, Result] = field(default_factory=dict)
    failures: dict[str, AwaicError] = field(default_factory=dict)

    def run(self) -> Result:
        """The result of the whole. A group that fails is noted in `failures`, and the others go on."""
        course, output = self.course, self.course.config.output
        every = [frame for frame in course.inputs.frame_table.frames.values() if frame.mjd is not None]
        epochs = Epochs(course.inputs.frames, output.epoch_length) if output.by_epoch else None
        numbers = {frame.name: epochs.number(frame) for frame in every} if epochs else {}
        labels = dict(zip(course.bands, self._band_labels(), strict=True))
        planned = {band: self._members(each, labels[band], numbers) for band, each in course.bands.items()}
        for name in (name for members in planned.values() for name in members) if self.directory else ():
            if not self._marked(name, _PUBLISHED):
                with self._output(name) as own:
                    own.check()
        for band, whole in course.bands.items():
            try:
                if isinstance(whole, AwaicError):
                    raise whole
                whole.correct(kind for kind in in_phase("corrections") if kind.across_epochs)
            except AwaicError as error:
                self.failures.update(dict.fromkeys(planned[band], error))
                continue
            for name, members in planned[band].items():
                try:
                    self.results[name] = self._group(name, whole, members)
                except AwaicError as error:
                    self.failures[name] = error
        if not self.results:
            raise next(iter(self.failures.values()))
        return self._overview()

    def _band_labels(self) -> Iterator[str]:
        """Safe as folders' names, also where case does not count."""
        frames, taken = by_band(list(self.course.inputs.frame_table.frames.values())), set[str]()
        for band in self.course.bands:
            if not self.course.config.output.by_band:
                yield ""
                continue
            spelled = "unknown" if band is None else re.sub(r"[^A-Za-z0-9.]+", "-", str(frames[band][0].band))
            label = f"band-{spelled.strip('-.')[:40]}"
            while label.lower() in taken:
                label += "+"
            taken.add(label.lower())
            yield label

    def _members(self, whole: Execution | AwaicError, label: str, epochs: dict[str, int]) -> dict[str, set[str]]:
        """The names of each group's frames, skipped ones included."""
        if isinstance(whole, AwaicError):
            return {label: set()}
        known = whole.plan.frame_table.frames
        if not epochs:
            return {label: set(known)}
        digits = len(str(max(epochs.values())))
        return {
            f"{label}{'_' * bool(label)}epoch-{number:0{digits}}": {
                name for name in known if epochs.get(name) == number
            }
            for number in sorted({epochs[frame.name] for frame in whole.stack})
        }

    def _group(self, name: str, whole: Execution, members: set[str]) -> Result:
        if self.directory and self._marked(name, _PUBLISHED):
            log.info("The group %s was finished before.", name)
            return Result.read(self.directory.path / name)
        stack = Stack(frame for frame in whole.stack if frame.name in members)
        log.info("Group %s: %d frames.", name, len(stack))
        plan = replace(whole.plan, stack=stack, frame_table=whole.plan.frame_table.part(members))
        execution = Execution(plan, whole.steps.branch(name))
        execution.correct(kind for kind in in_phase("corrections") if not kind.across_epochs)
        result = self.course.finish(execution)
        if self.directory:
            marks = self.course.steps.root.child(name)
            with self._output(name) as own:
                store.publish(result, own, self.course.threads, lambda: marks.save(_PUBLISHING, {}))
            marks.save(_PUBLISHED, {})
            for folder in marks.path.parent.glob("*+*"):
                if folder.name.rpartition("+")[0] == name:
                    shutil.rmtree(folder)
        return result

    def _marked(self, name: str, mark: str) -> bool:
        return self.course.steps.root.child(name).load(mark) is not None

    def _output(self, name: str) -> OutputDirectory:
        assert self.directory
        overwrite = self.directory.overwrite or self._marked(name, _PUBLISHING)
        return OutputDirectory(self.directory.path / name, overwrite, self.course.files)

    def _overview(self) -> Result:
        course = self.course
        overview = course.adopt(Result(course.grid))
        overview.groups, overview.timings = self.results, course.steps.timings
        overview.tables["frames"] = group_page.frames_of(self.results, course.inputs.frame_table.table())
        overview.warnings = [f"The group {name} failed: {error}" for name, error in self.failures.items()]
        caption = ""
        if picture := colour.picture(self.results):
            overview.pictures["color.png"], caption = picture
        overview.documents["index.html"] = group_page.render(overview, self.failures, caption)
        overview.documents.update(record.documents(course.config, course.inputs, course.grid))
        return overview

    def raise_any_failure(self) -> None:
        if self.failures:
            lines = "".join(f"\n  {name}: {error}" for name, error in self.failures.items())
            raise AwaicError(
                f"{len(self.failures)} of {len(self.failures) + len(self.results)} groups failed. The others were "
                f"written, and --resume goes on with these:{lines}"
            )
