"""Tell from their names which files hold the same data, so that none is counted twice."""

from collections.abc import Hashable

from mscapps.brain.read.bids import ACQUISITION, VERSION, Name, unaligned
from mscapps.messages import InputError, examples, note, warn

# XCP-D and HCP join the runs that differ in these, and leave them out of the name.
_JOINED_OVER = ("dir", "run")


def check_copies(names: list[Name], on_purpose: bool) -> None:
    """Check that no run is given twice, and that the runs are in one space.

    Two versions of a run get a warning if they were listed `on_purpose`, and are refused if a pattern matched
    both.
    """
    seen: dict[Hashable, Name] = {}
    for name in names:
        identity = _identity(name)
        if identity not in seen:
            seen[identity] = name
            continue
        first = seen[identity]
        message = f"{first.path} and {name.path} are named as the same run"
        # Two sites may well each have a sub-01.
        if on_purpose or first.path.name == name.path.name:
            warn(f"{message}. If they are, it counts twice: leave one out.")
            return
        raise InputError(f"{message}, which would count twice. Narrow the pattern to one version of each.")
    if joined := joined_runs(names):
        warn(
            f"{joined[0].path} is named as a concatenation of other runs, which then count twice. "
            "Leave it out."
        )
    if reason := unaligned(names):
        warn(f"{reason} Give runs that are all in one template space.")


def report_doubtful_labels(names: list[Name]) -> None:
    """Say how subjects' labels were read where a name does not show their end, and no folder settles it.

    sub-A_x_run-1 and sub-A_y_run-1 may be two scans of one person, or two people.
    """
    guessed = [
        (label, name)
        for name in names
        if (label := name.entities.get("sub")) and not name.is_hcp
        if (name.subject_folder or name.path).name != f"sub-{label}"
    ]
    remedy = "give labels of only letters and digits, or put each subject's files in a folder sub-LABEL."
    if lengthened := list(dict.fromkeys(label for label, _ in guessed if "_" in label)):
        note(f"{examples(lengthened)} are each taken to be a subject's label. If they are not, {remedy}")
    first_of: dict[str, Name] = {}
    for label, name in guessed:
        if (first := first_of.setdefault(label, name)).words != name.words:
            warn(
                f"{first.path.name} and {name.path.name} are both taken to be of the subject {label!r}. If "
                f"they are of two people, {remedy}"
            )
            return


def joined_runs(names: list[Name]) -> list[Name]:
    """Return the files that a pipeline has made by concatenating others among these."""
    rest = [key for key in ACQUISITION if key not in _JOINED_OVER]
    parts = {name.key(rest) for name in names if any(name.key(_JOINED_OVER))}
    return [
        name
        for name in names
        if (name.is_hcp or is_denoised(name)) and not any(name.key(_JOINED_OVER)) and name.key(rest) in parts
    ]


def is_denoised(name: Name) -> bool:
    """Return whether a file's name says that it was denoised after preprocessing."""
    step = name.entities.get("desc", "preproc")
    return "clean" in step if name.is_hcp else name.suffix == "timeseries" or step != "preproc"


def _identity(name: Name) -> Hashable:
    if "sub-" not in name.stem and not name.is_hcp:
        return name.path.parent, name.stem
    keys = sorted(key for key in name.entities if key not in VERSION)
    return tuple(keys), name.key(keys), name.words
