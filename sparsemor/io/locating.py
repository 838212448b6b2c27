"""From a path to a model's variables: one file, a struct in it, or a set of files."""

import os
import re
from functools import cache, partial
from pathlib import Path
from typing import Any

from sparsemor.errors import InputError
from sparsemor.io.blobs import Blob, reading
from sparsemor.io.contents import UNNAMED, Contents, Entry
from sparsemor.io.formats import calculix
from sparsemor.io.formats.text import decode
from sparsemor.io.numbering import NODAL_DOFS
from sparsemor.io.sniffing import archive_members, contents_of

MODEL_NAMES = (
    "A",
    "B",
    "C",
    "D",
    "E",
    "M",
    "K",
    "G",
    "Cp",
    "Cv",
    "Ca",
    "Kloss",
    "dt",
    "Ts",
    "F",
    "mapping",
    "coordinates",
)
# How Abaqus ends the name of each file of a step.
_ABAQUS = {"stif": "K", "mass": "M", "dmpv": "D", "load": "B", "dmps": "Kloss"}
CONTROLLER_NAMES = ("Acontroller", "Bcontroller", "Ccontroller")
FILTER_NAMES = ("Afilter", "Bfilter", "Cfilter", "Dfilter", "Efilter")
RESULT_NAMES = (
    "sparsemor_format", "improper_hsv", "hsv", "error_bound", "bound_proved", "order",
    "unstable_poles", "hankel_error", "left", "right", "band", "input_weights", "output_weights",
    "channel_bounds", "h2_error", "displacements", "damping_ratio", "feedthrough", "Dq", "Bq",
    "kept_dofs", "gap_bound", *CONTROLLER_NAMES, "relative_bound", "weighted_bound", *FILTER_NAMES,
    "horizon_shift", "horizon", "reduced_initial_states", "initial_state_bounds", "kept_positions",
)  # fmt: skip
SECOND_ORDER_NAMES = ("M", "Dq", "K", "Bq", "Cp", "Cv")
NAME_FILES = {"input_names": "B.names", "output_names": "C.names"}
_SET_MEMBER = re.compile(
    rf"(?P<folder>.*/)?(?!\._)(?:(?P<stem>[^/]+?)[._-])??"
    rf"(?P<name>{'|'.join(RESULT_NAMES + MODEL_NAMES)}|[BC]\.names|(?:{'|'.join(_ABAQUS)})\d+)"
    r"(?:\.(?:mtx|mm|txt|csv|dat|hb|rb|r[sur]a|petsc|bin|np[yz]|mat|h5))?(?:\.(?:gz|bz2|xz))?",
    re.I,
)
_MAX_NESTING = 3
_BESIDE = ""  # the name, within a set, of the files that only lie beside it


def locate(location: str | os.PathLike[str]) -> Contents:
    """The variables of the model that a file, folder, archive, stem or FILE:STRUCT names."""
    path, variable = split_variable(location)
    if variable is not None:
        group = named_value(contents_of(Blob.of(path)), variable, str(path))
        if not isinstance(group, dict):
            raise InputError(f"{variable} in {path} is a single matrix, not a struct with a model.")
        return group
    if os.path.isdir(path):
        return _only_model(_listing(path), str(path))
    if os.path.isfile(path):
        blob = Blob.of(path)
        if (members := archive_members(blob)) is not None:
            return _only_model(members, str(path))
        if (job := calculix.MEMBER.fullmatch(path.name)) and (
            files := _siblings(path, job["stem"])
        ):
            is_thermal = job["ending"] in ("con", "sph")
            others = () if job["ending"] == "dof" else ("K", "M") if is_thermal else ("A", "E")
            return _set_contents([(k, b) for k, b in files if not (k in others and _is_export(b))])
        contents, member = contents_of(blob), _SET_MEMBER.fullmatch(path.name)
        one_matrix = UNNAMED in contents or [entry.is_group for entry in contents.values()] == [
            False
        ]
        files = _siblings(path, member["stem"] or "") if member and one_matrix else []
        if step := _step(path.name):
            own = {name for name, blob in files if _step(blob.name) == step}
            files = [(k, b) for k, b in files if k not in own or _step(b.name) in (None, step)]
        return _set_contents(files) if len(files) > 1 else _model_group(contents, str(path))
    if files := _siblings(path, path.name) or _siblings(path, path.name.removesuffix(".mtx")):
        return _set_contents(files)
    raise InputError(f"There is no file {path}, and no set of files such as {path}.A either.")


def _step(name: str) -> str | None:
    """The number of the step of Abaqus that wrote this file."""
    match = re.search(rf"(?i)(?:{'|'.join(_ABAQUS)})(\d+)(?:\.[a-z]\w*)*$", name)
    return match[1] if match else None


def _siblings(path: Path, stem: str) -> list[tuple[str, Blob]]:
    return _sets(_listing(path.parent) if os.path.isdir(path.parent) else []).get(stem, [])


def split_variable(location: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """FILE[:VARIABLE]. A colon that belongs to an existing path stays in it."""
    if not isinstance(location, str | os.PathLike):
        raise InputError(f"Expected a path, but got {type(location).__name__}.")
    text = os.fspath(location)
    file, colon, variable = text.rpartition(":")
    if colon and not os.path.exists(text) and os.path.isfile(file):
        return Path(file), variable
    return Path(text), None


def named_value(contents: Contents, variable: str, label: str) -> Any:
    """A variable's value. Dots or slashes lead into structs and groups, and {k} picks a cell."""
    if variable not in contents and (pick := re.fullmatch(r"(.+)\{([0-9]{1,9})\}", variable)):
        cells = named_value(contents, pick[1], label)
        if not (isinstance(cells, list) and 1 <= int(pick[2]) <= len(cells)):
            raise InputError(f"{pick[1]} in {label} has no cell {pick[2]}. Cells count from 1.")
        return cells[int(pick[2]) - 1]
    value: Any = contents
    for part in [variable] if variable in contents else re.split("[./]", variable.strip("/")):
        names = (
            [name for name in value if name.lower() == part.lower()]
            if isinstance(value, dict)
            else []
        )
        if part not in names and len(names) != 1:
            raise InputError(f"{label} has no variable {variable!r}. It holds {listed(contents)}.")
        value = value[part if part in names else names[0]].load()
    return value


def single_matrix(blob: Blob, name: str | None) -> Any:
    """The matrix of a file that holds only one, or else the one of this name."""
    contents = contents_of(blob)
    if UNNAMED in contents or len(contents) == 1:
        value = contents.get(UNNAMED, next(iter(contents.values()))).load()
        if not isinstance(value, dict):
            return value
    elif name is not None and name.lower() in map(str.lower, contents):
        return named_value(contents, name, blob.label)
    raise InputError(f"{blob.label} holds {listed(contents)}. Name the matrix, as FILE:VARIABLE.")


def listed(contents: Contents) -> str:
    names = [
        name or "one unnamed matrix" for name in contents if name not in (NODAL_DOFS, "coordinates")
    ]
    return ", ".join(names if len(names) <= 20 else [*names[:20], "…"]) or "nothing"


def _listing(folder: Path) -> list[Blob]:
    with reading(str(folder)):
        return [Blob.of(path) for path in sorted(folder.iterdir()) if os.path.isfile(path)]


def _sets(blobs: list[Blob]) -> dict[str, list[tuple[str, Blob]]]:
    sets: dict[str, list[tuple[str, Blob]]] = {}
    for blob in blobs:
        if match := _SET_MEMBER.fullmatch(blob.name):
            stem = (match["folder"] or "") + (match["stem"] or "")
            name = match["name"]
            name = _ABAQUS[name[:4].lower()] if name[-1].isdigit() else name
            sets.setdefault(stem, []).append((name, blob))
    exports = [(job, blob) for blob in blobs if (job := calculix.MEMBER.fullmatch(blob.name))]
    jobs = {job["stem"] for job, _ in exports if job["ending"] in ("sti", "con")}
    for job, blob in exports:
        if job["stem"] in jobs:
            sets.setdefault(job["stem"], []).append((calculix.ROLES[job["ending"]], blob))
    for stem in jobs:  # a job may need its deck, and the files that the deck includes
        sets[stem] += [(_BESIDE, blob) for blob in blobs]
    # The B and C that a user has written beside a job's exports have no stem.
    for stem, files in sets.items():
        names, plain = {name for name, _ in files}, sets.get(stem[: stem.rfind("/") + 1], [])
        is_export = stem in jobs or ("K" in names and any(_is_export(blob) for _, blob in files))
        if plain is not files and is_export:
            files += [(name, blob) for name, blob in plain if name in {"B", "C", "Cv", "Ca"}]
    return sets


def _is_export(blob: Blob) -> bool:
    """Whether Abaqus or CalculiX has named this file."""
    return bool(_step(blob.name) or calculix.MEMBER.fullmatch(blob.name))


def _set_contents(files: list[tuple[str, Blob]]) -> Contents:
    folder = {blob.name: blob for name, blob in files if name == _BESIDE}
    files = [(name, blob) for name, blob in files if name != _BESIDE]
    exports = {name: blob for name, blob in files if calculix.MEMBER.fullmatch(blob.name)}
    if {"K", "A"} <= exports.keys():
        raise InputError(f"Name one model: {exports['K'].label} or {exports['A'].label}.")
    job: Contents = {}
    if match := exports and calculix.MEMBER.fullmatch(next(iter(exports.values())).name):
        job = calculix.Job(match["stem"], exports, folder).contents()
    keys = {file.lower(): key for key, file in NAME_FILES.items()}

    def load(name: str) -> Any:
        first, *others = (blob for key, blob in files if key == name)
        if others:
            raise InputError(
                f"Both {first.label} and {others[0].label} could be {name}. Move one away."
            )
        if name in job:
            return job[name].load()
        if name.lower() not in keys:
            return single_matrix(first, name)
        with reading(first.label):
            return [line.strip() for line in decode(first.read()).split("\n") if line.strip()]

    return job | {
        keys.get(name.lower(), name): Entry(
            cache(partial(load, name)),
            origin=blob.name if _is_export(blob) and name in MODEL_NAMES else "",
        )
        for name, blob in files
    }


def _only_model(blobs: list[Blob], label: str) -> Contents:
    sets = {
        stem: files
        for stem, files in _sets(blobs).items()
        if _has_model([name for name, _ in files])
    }
    if len(sets) == 1:
        return _set_contents(*sets.values())
    single = [
        b for b in blobs if re.search(r"(^|/)[^./][^/]*\.(mat|npz|h5|hdf5)(\.gz)?$", b.name, re.I)
    ]
    if not sets and len(single) == 1:
        return _model_group(contents_of(single[0]), single[0].label)
    if found := [*sets, *(blob.name for blob in single)]:
        raise InputError(
            f"{label} holds several models ({', '.join(found[:20])}). Name one of them."
        )
    raise InputError(f"{label} holds no model: no files such as model.A, model_A.mtx or A.mtx.")


def _has_model(names: Any) -> bool:
    lower = {name.lower() for name in names}
    pairs = (
        "a b",
        "m k",
        "a e mapping",
        "a aux",
        "ma mb",
        "kc dc",
        "kc ec",
        "k l",
    )  # ours, then other tools'
    return any(set(pair.split()) <= lower for pair in pairs)


def _model_group(contents: Contents, label: str) -> Contents:
    """The top level if it holds a model, or else the one struct that does."""
    level = {"": contents}
    for _ in range(_MAX_NESTING + 1):
        found = [path for path, group in level.items() if _has_model(group)]
        if len(found) == 1:
            return level[found[0]]
        if found:
            raise InputError(
                f"{label} holds several models ({', '.join(found)}). Name one, as "
                f"{label}:{found[0]}."
            )
        level = {
            f"{path}.{name}".lstrip("."): group
            for path, parent in level.items()
            for name, entry in parent.items()
            if entry.is_group and (group := _group_or_nothing(entry))
        }
    return contents


def _group_or_nothing(entry: Entry) -> Contents:
    try:
        value = entry.load()
    except InputError:  # an unrelated struct must not stop the search
        if entry.is_model:
            raise
        return {}
    return value if isinstance(value, dict) else {}
