"""Short names for the jobs of a sweep, from the settings that tell them apart."""

from collections.abc import Collection, Sequence
from pathlib import PurePath

from dgnn.config.schema import PATH_KEYS

LONGEST_NAME = 30


def _short_names(paths: Collection[str]) -> dict[str, str]:
    """For each path, the last of its parts that tells it from the others, or else as few parts as do."""
    parts = {path: PurePath(path.strip("'\"")).parts or (".",) for path in paths}
    for length in range(1, max(map(len, parts.values())) + 1):
        for tail in (slice(-length, 1 - length or None), slice(-length, None)):
            names = {path: "/".join(each[tail] or each) for path, each in parts.items()}
            if len(set(names.values())) == len(paths):
                half = LONGEST_NAME // 2
                cut = {path: f"{n[:half]}…{n[1 - half :]}" if len(n) > LONGEST_NAME else n for path, n in names.items()}
                return cut if len(set(cut.values())) == len(paths) else names
    return {path: path for path in paths}


def labels(sweep: Sequence[Sequence[str]], left_out: Collection[str] = ()) -> list[str]:
    """One for each job's overrides in `sweep`, without what all jobs share or the keys that are `left_out`.

    For example, the jobs ["model=a/x.npz", "t_end=1"] and ["model=b/x.npz", "t_end=1"] give "model=a" and "model=b".
    """
    common = set.intersection(*map(set, sweep))
    jobs = [[text.lstrip("+").partition("=") for text in overrides if text not in common] for overrides in sweep]
    names: dict[tuple[str, str], str] = {}
    for path_key in PATH_KEYS:
        if paths := {value for job in jobs for key, _, value in job if key == path_key}:
            names |= {(path_key, path): name for path, name in _short_names(paths).items()}
    return [
        " ".join(key + equals + names.get((key, value), value) for key, equals, value in job if key not in left_out)
        for job in jobs
    ]
