"""What the pipeline lends a stage: the grid, parallel work within the memory limit, scratch images and checkpoints."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from awaic._engine import progress
from awaic._engine.executors import Executor
from awaic._engine.tiling import Footprint, Tiles, split
from awaic._engine.workspace import Folder
from awaic._model.grid import Grid
from awaic._model.interpolator import Interpolator
from awaic._model.raster import Raster
from awaic._model.stack import Stack

Value = TypeVar("Value")


class Job:
    """A stage's access to the run. It stays in the stage's own thread: tasks get only their arguments.

    Attributes
    ----------
    memory : float
        Bytes that the stage and all its running tasks may use together.
    interpolator : Interpolator
        The run's interpolator, for a stage that needs to know how the co-add is made.
    """

    def __init__(
        self, grid: Grid | None, memory: float, interpolator: Interpolator, executor: Executor, folder: Folder
    ) -> None:
        self._grid = grid
        self.memory = memory
        self.interpolator = interpolator
        self._executor = executor
        self._folder = folder

    @property
    def grid(self) -> Grid:
        """The grid of the products. A stage of the frame phase has none."""
        if self._grid is None:
            raise RuntimeError("the grid is laid out after the frame phase")
        return self._grid

    @grid.setter
    def grid(self, grid: Grid) -> None:
        self._grid = grid

    def tiles(self, stack: Stack, footprint: Footprint | None = None, grid: Grid | None = None) -> Tiles:
        """Cut the run's grid, or another, into tiles that fit the memory. The number of threads plays no part."""
        return split(grid or self.grid, stack, footprint or Footprint(), self.memory)

    def map(
        self,
        function: Callable[..., Value],
        arguments: Sequence[tuple[Any, ...]],
        *,
        label: str | None = None,
        cost: float = 0,
    ) -> Iterator[Value]:
        """Yield ``function(*each)`` for each tuple of arguments, in order, computed in parallel.

        The tasks run in threads or on a cluster, so the function and its arguments and results must pickle, and a
        task may be run twice. It must change nothing that others can see: it reads, and returns.

        Parameters
        ----------
        label : str, optional
            What the progress bar says. Without it there is no bar.
        cost : float
            Bytes that one task needs. It limits how many run at once.
        """
        room = int(self.memory // cost) if cost else len(arguments)
        if label and arguments:
            progress.report(label, 0, len(arguments))
        for done, value in enumerate(self._executor.map(function, arguments, max(room, 1)), 1):
            if label:
                progress.report(label, done, len(arguments))
            yield value

    def raster(self, name: str, shape: tuple[int, int] | None = None, dtype: str = "float32") -> Raster:
        """A scratch image of the grid's shape, or another, under a name that is the stage's own.

        It starts as zeros. Asking again gives the same image, and so does a resumed run if `load` finds a checkpoint;
        the image then also holds whatever was written after that checkpoint.
        """
        return self._folder.raster(name, shape or self.grid.shape, dtype)

    def save(self, state: Mapping[str, Any]) -> None:
        """Replace the stage's checkpoint, atomically. Values are JSON values or numpy arrays."""
        self._folder.save("checkpoint", state)

    def load(self) -> dict[str, Any] | None:
        """What `save` last stored, if this run resumes one that stopped in this stage."""
        return self._folder.load("checkpoint")
