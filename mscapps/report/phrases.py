"""Wording that the reports share."""

from collections.abc import Sequence

from mscapps import __version__

METHOD = f"model-based sparse coding (Xing, Xie and Zhong, arXiv 2108.09888) in mscapps {__version__}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def kernel_name(correlation: str) -> str:
    return {"ar1": "AR(1)", "gaussian": "Gaussian"}.get(correlation, correlation)


def seed_sentence(seed: object) -> str:
    return f"The random seed was {seed}." if str(seed).isdigit() else ""


def paragraph(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
