"""The state of a training run, as one file that is replaced atomically."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from safetensors import SafetensorError, safe_open

from semistruct.corpus.text import FileError
from semistruct.models import durable
from semistruct.models.storage import CHECKPOINT, serialise


@dataclass(frozen=True)
class Checkpoint:
    """The checkpoint in `folder`. `run` is a digest of the data and settings that it is for."""

    folder: Path
    run: str
    # One run may have several files.
    suffix: str = ""

    def save(self, state: Any) -> None:
        """Store a pytree of arrays. Of several processes, the first does."""
        if jax.process_index() == 0:
            arrays = {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(state))}
            durable.make_folder(self.folder)
            draft = self.folder / f"{CHECKPOINT}.part"
            durable.write(draft, serialise(arrays, {"run": self.run}))
            durable.rename(draft, self.folder / (CHECKPOINT + self.suffix))

    def restore(self, initial: Any) -> Any:
        """What was stored, in the form of `initial`; or `initial`, if nothing was."""
        path, (leaves, structure) = (
            self.folder / (CHECKPOINT + self.suffix),
            jax.tree.flatten(initial),
        )
        if not path.exists():
            return initial
        try:
            with safe_open(path, "numpy") as file:
                if (file.metadata() or {}).get("run") != self.run:
                    cause = "is from other data, settings or version; delete it or train elsewhere"
                    raise FileError(path, None, cause)
                stored = [file.get_tensor(str(number)) for number in range(len(leaves))]
                return jax.tree.unflatten(structure, stored)
        except SafetensorError as error:
            raise FileError(path, None, f"damaged; delete it to start again: {error}") from None
