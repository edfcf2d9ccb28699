"""The pluggy hooks: one for each kind of plugin.

Each returns a mapping from the names that users write to classes. A class may be given as ``"package.module:Class"``,
and is then imported only by a run that uses it.
"""

import pluggy

from awaic._config.stage_kinds import KINDS

hookimpl = pluggy.HookimplMarker("awaic")
"""Marks a function, in a module of the ``awaic`` entry-point group, that offers plugins."""


def specifications() -> type:
    mark = pluggy.HookspecMarker("awaic")
    return type("Hooks", (), {kind.hook: mark(lambda: None) for kind in KINDS.values()})
