"""Finding a checkpoint: in a folder, or on the Hugging Face hub through its own client."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from semistruct.corpus.text import FileError, FilePath
from semistruct.nn.pretrained.pieces import optional


def folder_with(
    name: FilePath, revision: str | None, patterns: Sequence[str], shows_progress: bool
) -> tuple[Path, str | None]:
    """The folder that has those of a checkpoint's files that match, and any commit on the hub."""
    if (path := Path(name).expanduser()).is_dir():
        return path, None
    if path.exists():
        raise FileError(name, None, "an encoder is a folder with config.json in it, not a file")
    hub, errors = optional("huggingface_hub"), optional("huggingface_hub.errors")
    try:
        with _quietly(shows_progress):
            found = Path(
                hub.snapshot_download(str(name), revision=revision, allow_patterns=[*patterns])
            )
        return found, found.name
    except errors.HFValidationError:
        cause = "there is no such folder"
    except errors.RevisionNotFoundError:
        cause = f"the Hugging Face hub has no revision {revision!r} of it"
    except errors.GatedRepoError:
        cause = "this model is gated; accept its terms on the Hugging Face hub, and log in"
    except (errors.HfHubHTTPError, errors.LocalEntryNotFoundError) as error:
        response = getattr(error.__cause__, "response", None) or getattr(error, "response", None)
        cause = (
            "there is no such folder, and the Hugging Face hub gives no model of that name"
            if getattr(response, "status_code", None) in (401, 403, 404)
            else "there is no such folder or cached model, and Hugging Face's hub cannot be reached"
        )
    except OSError:
        raise
    # The client lets through the errors of whichever HTTP library its version uses.
    except Exception as error:
        cause = f"fetching it from the Hugging Face hub failed: {type(error).__name__}: {error}"
    raise FileError(name, None, cause)


@contextmanager
def _quietly(shows_progress: bool) -> Iterator[None]:
    """Without the client's notices, since a failure gets one line of ours."""
    utils, logger = optional("huggingface_hub.utils"), logging.getLogger("huggingface_hub")
    level, hides = logger.level, not shows_progress and not utils.are_progress_bars_disabled()
    logger.setLevel(logging.ERROR)
    if hides:
        utils.disable_progress_bars()
    try:
        yield
    finally:
        logger.setLevel(level)
        if hides:
            utils.enable_progress_bars()
