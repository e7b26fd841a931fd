"""`Events` from a folder or a list of posterior files."""

import glob
import os
import re
import sys
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxpdet._devices import Devices
from jaxpdet._support import PathLike, warn
from jaxpdet.errors import InputError
from jaxpdet.injections.draws import SpinLaw
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.model.coefficients import ReadOnly
from jaxpdet.population.describe.ranges import is_positive
from jaxpdet.population.describe.universe import checked_cosmology
from jaxpdet.population.reweight.events import Events
from jaxpdet.population.reweight.importance import SPIN_COLUMNS
from jaxpdet.population.reweight.induced_spins import Laws, spin_laws
from jaxpdet.population.reweight.posteriors.event import Answer, Event, read_event
from jaxpdet.population.reweight.posteriors.layouts import open_posterior
from jaxpdet.population.reweight.posteriors.priors import NAMED_DISTANCES, NAMED_MASSES
from jaxpdet.quantities.names import FRAMES
from jaxpdet.tables.base import listed

Value = TypeVar("Value")
ByEvent: TypeAlias = Value | Mapping[str, Value] | None

_SUFFIX = re.compile(r"\.(h5|hdf5?|json|csv|tsv|dat|txt|pkl|pickle)(\.gz)?$", re.IGNORECASE)
_EVENT = re.compile(r"GW\d{6}(_\d{6})?(?!\d)")
_TWO_IN_A_DAY = "GW190521_074359"  # GW190521 is another event
_MOST_PROBLEMS = 4
_NEAREST = 15  # Mpc. No event has been this near, and few are as many Gpc away


def read_events(
    files: PathLike | Sequence[PathLike] | Mapping[str, PathLike],
    *,
    analysis: ByEvent[str | Sequence[str]] = None,
    distance_prior: ByEvent[str] = None,
    mass_prior: ByEvent[str] = None,
    spin_prior: ByEvent[SpinLaw | Laws] = None,
    prior_cosmology: ByEvent[Cosmology] = None,
    frame: ByEvent[str] = None,
    spins: str | None = None,
    max_samples: int | None = None,
    seed: int = 0,
    mass_range: tuple[float, float] | None = None,
    z_max: float | None = None,
    cosmology: Cosmology | None = None,
    devices: Devices = None,
    quiet: bool = False,
) -> Events:
    """The posterior samples of one event in each file, with the prior that they were drawn under.

    It reads PESummary's HDF5, GWTC-1's, bilby's JSON and HDF5, and plain tables. What a file does
    not say is never guessed: the error names the argument to give. A prior that you give is for the
    files that name none, and must agree with those that do.

    Each argument from `analysis` to `frame` may be a dict, whose keys are events, or patterns of
    file names such as `*_cosmo.h5`. The first that matches counts, and replaces what a file says.

    Args:
        files: a folder, a file, a pattern, a list of those, or a dict of files by event. An event
            is named by the GW name in its file's name, or else by that name.
        analysis: which to read, of a file that has several; or a list, in order of preference.
        distance_prior: "euclidean" is dL^2. "comoving" is uniform in comoving volume, and
            "source-frame" in that volume and in source-frame time.
        mass_prior: flat in "detector-components", in "source-components", or in the detector-frame
            "chirp-mass-and-ratio".
        spin_prior: the law of each body's spin, or a pair of laws. For aligned spins, one that is
            not axial stands for its component along the orbit, as bilby's `AlignedSpin` does.
        prior_cosmology: that of `distance_prior`, and of the redshifts of a file that has no
            detector-frame masses or no luminosity distance. By default the LVK's.
        frame: "detector" or "source", for a table whose masses do not say.
        spins: "aligned" keeps only the components along the orbit, so that aligned and precessing
            analyses can be mixed. "none" leaves spins out, so that each follows its event's prior.
        max_samples: of an event that has more, so many are drawn at random. By default all count.
        seed: of that draw.
        mass_range: (lowest, highest) source-frame mass in Msun, as for `Events`.
        z_max: the redshift at which the population ends, as for `Events`.
        cosmology: that of the population, as for `Events`.
        devices: "all", or a list of JAX devices, to share the samples among.
        quiet: True does not print the `assumptions` of each event to standard error.

    Returns:
        `Events`, whose `assumptions` say what was taken from where.

    Raises:
        InputError: if a file cannot be read, if its prior is not known or is not the one given,
            if two files are of one event, or if the events differ in their spin coordinates.
    """
    if max_samples is not None and not (is_positive(max_samples) and max_samples % 1 == 0):
        raise InputError(f"max_samples must be a positive whole number; got {max_samples!r}.")
    _one_of("spins", ("aligned", "none"))(spins)
    paths, skipped = _by_event(files)
    options = {
        "analysis": _answers("analysis", analysis, paths, lambda value: value),
        "frame": _answers("frame", frame, paths, _one_of("frame", FRAMES)),
        "distance": _answers(
            "distance_prior", distance_prior, paths, _one_of("distance_prior", NAMED_DISTANCES)
        ),
        "mass": _answers("mass_prior", mass_prior, paths, _one_of("mass_prior", NAMED_MASSES)),
        "spin": _answers("spin_prior", spin_prior, paths, lambda x: spin_laws(x, "spin_prior")),
        "cosmology": _answers("prior_cosmology", prior_cosmology, paths, _prior_cosmology),
    }
    read: dict[str, Event] = {}
    problems: dict[str, list[str]] = {}
    for name, path in paths.items():
        answers = {option: by_event[name] for option, by_event in options.items()}
        choose = _chooser(max_samples, [seed, zlib.crc32(name.encode())])
        try:
            with open_posterior(
                path, analysis=answers["analysis"].value, frame=answers["frame"].value
            ) as stored:
                read[name] = read_event(stored, answers, spins=spins, choose=choose)
        except InputError as error:
            problems.setdefault(str(error), []).append(path.name)
    _raise_any(problems)
    _require_like_spins(read)
    if near := [n for n, x in read.items() if np.median(x.table["luminosity_distance"]) < _NEAREST]:
        warn(
            f"{_some(near)} would be nearer than {_NEAREST} Mpc. If the distances are in Gpc, name"
            " their column luminosity_distance_Gpc."
        )
    assumptions = {name: f"{paths[name].name}, {event.assumptions}" for name, event in read.items()}
    if not quiet:
        lines = [f"{name}: {text}." for name, text in assumptions.items()]
        lines += [f"Not read, by its ending: {path}." for path in skipped]
        print("\n".join(lines), file=sys.stderr)
    events = Events(
        {name: event.table for name, event in read.items()},
        prior_spins={name: event.laws for name, event in read.items()},
        mass_range=mass_range,
        z_max=z_max,
        cosmology=cosmology,
        devices=devices,
    )
    events.assumptions = ReadOnly(assumptions)
    return events


def _by_event(
    files: PathLike | Sequence[PathLike] | Mapping[str, PathLike],
) -> tuple[dict[str, Path], list[Path]]:
    """The file of each event, and what else a folder holds."""
    if isinstance(files, Mapping):
        return {str(name): Path(path) for name, path in files.items()}, []
    paths: dict[str, Path] = {}
    skipped = []
    for entry in map(Path, [files] if isinstance(files, str | os.PathLike) else files):
        if entry.is_dir():
            inside = sorted(path for path in entry.iterdir() if not path.name.startswith("."))
            found = [path for path in inside if _SUFFIX.search(path.name) and not path.is_dir()]
            skipped += [path for path in inside if path not in found]
        else:
            found = [entry] if entry.exists() else sorted(map(Path, glob.glob(str(entry))))
        if not found:
            raise InputError(f"There is no posterior file at {entry}.")
        for path in found:
            match = _EVENT.search(path.name)
            name = match[0] if match else _SUFFIX.sub("", path.name)
            if name in paths:
                raise InputError(
                    f"{paths[name]} and {path} are both of {name}, which would count twice. Choose"
                    ' with a pattern, such as "folder/*_cosmo.h5", or with a dict by event.'
                )
            paths[name] = path
    for name in paths:
        if name[:8] in paths and _EVENT.fullmatch(name) and name not in (name[:8], _TWO_IN_A_DAY):
            warn(
                f"{name[:8]} and {name} may be one event, from two catalogues. If they are not,"
                " give a dict of files by event."
            )
    return paths, skipped


def _one_of(option: str, allowed: Collection[str]) -> Callable[[object], object]:
    def checked(value: object) -> object:
        if value is not None and not (isinstance(value, str) and value in allowed):
            raise InputError(f"{option} must be one of {listed(list(allowed))}; got {value!r}.")
        return value

    return checked


def _prior_cosmology(value: object) -> Cosmology:
    if not isinstance(value, Cosmology):
        raise InputError(
            "prior_cosmology must be a jaxpdet.Cosmology(H0=..., Om0=...); got"
            f" {type(value).__name__}."
        )
    return checked_cosmology(value)


def _answers(
    option: str, given: object, paths: Mapping[str, Path], checked: Callable[[object], object]
) -> dict[str, Answer]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(paths, Answer(None if given is None else checked(given)))
    answers: dict[str, Answer] = {}
    for key, value in given.items():
        names = [n for n, path in paths.items() if any(fnmatchcase(x, key) for x in (n, path.name))]
        if not names:
            raise InputError(
                f"{option} has the key {key!r}, which matches no event and no file. The events are"
                f" {listed(list(paths))}."
            )
        answer = Answer() if value is None else Answer(checked(value), is_own=True)
        answers = dict.fromkeys(names, answer) | answers
    return dict.fromkeys(paths, Answer()) | answers


def _chooser(most: int | None, seed: list[int]) -> Callable[[int], slice | NDArray[np.integer]]:
    def choose(count: int) -> slice | NDArray[np.integer]:
        # Never the first rows: a nested sampler's are in order of likelihood.
        if most is None or count <= most:
            return slice(None)
        return np.sort(np.random.default_rng(seed).choice(count, int(most), replace=False))

    return choose


def _raise_any(problems: Mapping[str, list[str]]) -> None:
    lines = [f"Cannot read {_some(names)}. {problem}" for problem, names in problems.items()]
    if more := [name for names in list(problems.values())[_MOST_PROBLEMS:] for name in names]:
        lines[_MOST_PROBLEMS:] = [f"Nor {_some(more)}."]
    if lines:
        raise InputError("\n".join(lines))


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")


def _require_like_spins(read: Mapping[str, Event]) -> None:
    kinds: dict[str, list[str]] = {}
    for name, event in read.items():
        columns = ", ".join(column for column in SPIN_COLUMNS if column in event.table)
        kinds.setdefault(columns or "no spins", []).append(name)
    if len(kinds) > 1:
        raise InputError(
            "The events differ in their spins: "
            + "; ".join(f"{kind} in {_some(names)}" for kind, names in kinds.items())
            + ". Choose other analyses, or keep only the components along the orbit with"
            ' spins="aligned", or leave spins out with spins="none".'
        )
