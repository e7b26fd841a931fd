"""From what a file holds to a campaign, with the draw law that its densities bear out."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.injections import cuts
from jaxpdet.injections.agreement import likely_law, offsets
from jaxpdet.injections.campaign import Campaign, Candidates, DensityError, DrawSamples
from jaxpdet.injections.download import RELEASES
from jaxpdet.injections.draws import Columns, DrawLaw
from jaxpdet.injections.readers.options import Options, option
from jaxpdet.injections.readers.runs import SEMIANALYTIC, Exposure
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.thresholds import FAR_LIMITS

_MAX_REDSHIFT = 200
_LOST_TO_ROUNDING = 5  # rows, at the limits of a cut
_SAMPLE = 2000  # rows that are enough to tell cosmologies apart
_FILE_TO_FIT = {
    run: f"{RELEASES[name].file} (jaxpdet download {name})" + f" with --run {run}" * (run != "o3")
    for name, runs in {"o3-bbh": ("o3", "o3a", "o3b"), "o4ab": ("o4a", "o4b")}.items()
    for run in runs
}


@dataclass(frozen=True, kw_only=True)
class Contents:
    """The found rows of a file, in the conventions of `Campaign`.

    Attributes:
        luminosity_distance: as stored, in Mpc, which shows the file's cosmology.
        every_draw: all rows, found or not, if they are to stand in for the draw law.
        has_known_law: the layout is that of a single population, so one known law should match.
        doubts: warnings, given once the file has been read.
        signs_of_a_cut: the same, unless the caller has stated the cut.
        details: the layout, searches and thresholds, for the provenance.
    """

    found: Columns
    exposure: Exposure
    log_draw_density: Floats | None = None
    weights: Floats | None = None
    luminosity_distance: Floats | None = None
    every_draw: DrawSamples | None = None
    candidates: Candidates | None = None
    has_known_law: bool = False
    doubts: Sequence[str] = ()
    signs_of_a_cut: Sequence[str] = ()
    details: Mapping[str, Any] = field(default_factory=dict)


def loosest_far(threshold: float) -> float:
    """Below which a row is kept as a candidate."""
    return max(threshold, FAR_LIMITS[1])


def candidates_of(
    rows: Columns, far: Floats, threshold: float, weights: Floats | None
) -> Candidates | None:
    """A bad row that is not found is no reason to refuse a file, but ends the range of FARs."""
    for kept in (far < loosest_far(threshold), far < threshold):
        with suppress(InputError):
            return Candidates(
                rows={name: column[kept] for name, column in rows.items()},
                far=far[kept],
                far_threshold=threshold,
                weights=None if weights is None else weights[kept],
            )
    return None  # `Campaign` names what is wrong


def _provenance(name: str, contents: Contents, options: Options) -> dict[str, Any]:
    entries = {"file": name, **contents.details, "time_kind": contents.exposure.time_kind}
    if contents.exposure.runs:
        entries["runs"] = list(contents.exposure.runs)
    if options.rows is not None:
        entries["rows"] = options.describe_rows()
    if options.ignore_density:
        entries["ignore_density"] = True
    return entries


def assemble(name: str, contents: Contents, options: Options) -> Campaign:
    weights = contents.weights
    if (farthest := np.max(contents.found["redshift"], initial=0)) > _MAX_REDSHIFT:
        raise InputError(
            f"A found injection has the redshift {farthest:.4g}; expected at most {_MAX_REDSHIFT}."
            " Check that the column is not a distance."
        )
    bare = Campaign(
        found=contents.found,
        total_generated=contents.exposure.total_generated,
        observing_time=contents.exposure.years,
        log_draw_density=None if options.ignore_density else contents.log_draw_density,
        weights=None if weights is None or np.all(weights == 1) else weights,
        cosmology=options.known_cosmology or Cosmology(),
        provenance=_provenance(name, contents, options),
        candidates=contents.candidates,
    )
    if (draw := contents.every_draw if options.draw is None else options.draw) is not None:
        try:
            campaign = dataclasses.replace(bare, draw=draw)
        except DensityError as error:
            raise InputError(
                f"{_cause(error)} Leave out {option('draw')}, or choose the law that was used."
                f" {_overrule('this law')}"
            ) from None
    elif options.draw_samples is None:
        campaign = _with_known_law(bare, contents, options)
    else:
        campaign = bare
    if contents.luminosity_distance is not None:
        is_fixed = options.cosmology is not None or isinstance(campaign.draw, DrawLaw)
        campaign = _with_stored_cosmology(campaign, contents.luminosity_distance, is_fixed)
    doubts = [*contents.doubts, *_stray_densities(campaign)]
    abrupt, is_cut_stated = _abrupt_ends(campaign), False
    if options.cut is not None:
        if isinstance(campaign.draw, DrawSamples) or options.draw_samples:
            options.refuse("cut", because="only a draw law can be narrowed, and not samples")
        campaign = cuts.within(campaign, options.cut)
        # A cut that the rows have not had does not explain why some are missing.
        is_cut_stated = bool(abrupt) or len(bare) - len(campaign) <= _LOST_TO_ROUNDING
        abrupt = _abrupt_ends(campaign)
    if abrupt:
        doubts.append(abrupt)
    elif not is_cut_stated:
        doubts += contents.signs_of_a_cut[:1]
    for doubt in doubts:
        warn(f"{name}: {doubt}")
    return campaign


def _cause(error: InputError) -> str:
    return str(error).partition(" Choose the law")[0]


def _overrule(law: str) -> str:
    return (
        f"If {law} made all the draws and the stored density is what is wrong, give it as"
        f" {option('draw')} with {option('ignore_density')}."
    )


def _stray_densities(campaign: Campaign) -> Iterator[str]:
    law, stored = campaign.draw, campaign.log_draw_density
    if isinstance(law, DrawLaw) and stored is not None:
        offset = offsets(law, campaign.found, stored)
        if count := np.sum(np.abs(offset) > 0.01):
            yield (
                f"The stored density is off that of {law.name} by over 1 % in {count:,} of"
                f" {len(offset):,} rows, at worst by a factor of"
                f" {np.exp(offset[np.abs(offset).argmax()]):.3g}. A fit uses the law. Reweighting"
                f" uses the stored values, unless you give {option('draw')} and"
                f" {option('ignore_density')}."
            )


def _abrupt_ends(campaign: Campaign) -> str | None:
    law = campaign.draw
    if not isinstance(law, DrawLaw) or not (ends := cuts.abrupt_ends(law, campaign.found)):
        return None
    name, (low, high) = next(iter(ends.items()))
    span = f"{name}={'' if low is None else f'{low:.4g}'}:{'' if high is None else f'{high:.4g}'}"
    if name in cuts.CUTTABLE and not (name == "redshift" and low):
        pair = tuple(end and float(f"{end:.4g}") for end in (low, high))
        step = f"State the cut, as in --cut {span} (cut={ {name: pair} } in Python)."
    else:
        step = (
            "Use the uncut file, or give masses and redshifts that lie wholly inside the cut, as"
            f" {option('cut')}."
        )
    return (
        f"The found rows look cut to {span}, inside the law {law.name}. Rows that were cut count"
        f" as missed, which biases a fit, and the VT of a population that reaches them. {step}"
    )


def _with_known_law(bare: Campaign, contents: Contents, options: Options) -> Campaign:
    runs, reason = contents.exposure.runs, ""
    # O1 and O2 mix several laws, so their rows prove nothing by matching one.
    semianalytic = any(run in SEMIANALYTIC for run in runs)
    if not semianalytic and (law := likely_law(bare.found, bare.log_draw_density)):
        try:
            return dataclasses.replace(bare, draw=law)
        except DensityError as error:
            reason = f"{_cause(error)} {_overrule(law.name)}"
        except InputError as error:
            reason = _cause(error)
            reason += "" if options.cosmology else f" Declare its law with {option('draw')}."
    if contents.has_known_law:
        advice = reason or (
            f"No known draw law gives its stored densities. Declare its law with {option('draw')}."
            f" {_overrule('a known law')}"
        )
        name = bare.provenance["file"]
        warn(f"{name} can be reweighted but not fitted. {advice}")
    else:
        advice = f"{reason} {_advice(runs, bare.provenance['layout'])}".strip()
    return dataclasses.replace(bare, provenance={**bare.provenance, "fit_instead": advice})


def _advice(runs: Sequence[str], layout: str) -> str:
    declare = (
        f"Declare its draw law with {option('draw')}, or give samples taken before any cut with"
        f" {option('draw_samples')}."
    )
    if not runs:
        return declare
    steps = [f"For {run}, fit {_FILE_TO_FIT[run]}." for run in runs if run in _FILE_TO_FIT]
    if early := [run for run in runs if run in SEMIANALYTIC]:
        steps.append(
            f"For {' and '.join(early)}, whose draw was never published, "
            + ("rescale a fit of O3" if steps else f"fit {_FILE_TO_FIT['o3']} and rescale it")
            + " (--rescale), one run at a time."
        )
    elif "table" in layout or "gwtc-2" in layout:
        steps.insert(0, f"{declare} Or use a release.")
    return " ".join(steps)


def _with_stored_cosmology(campaign: Campaign, distance: Floats, is_fixed: bool) -> Campaign:
    """Check the cosmology against the stored distances, which may set one that is not fixed."""
    step = max(1, len(campaign) // _SAMPLE)
    z, distance = campaign.found["redshift"][::step], distance[::step]
    if not (usable := (z > 0) & (distance > 0) & (distance < np.inf)).any():
        raise InputError("The stored luminosity distances are not positive numbers.")
    z, distance = z[usable], distance[usable]

    def misses(cosmology: Cosmology) -> Floats:
        return np.log(host_distances(cosmology, z).luminosity_distance / distance)

    def typical_offset(cosmology: Cosmology) -> float:
        return float(np.median(np.abs(misses(cosmology))))

    def is_rounding(miss: Floats) -> bool:
        """Small, and around zero at every redshift."""
        return len(miss) >= 40 and all(
            np.median(np.abs(part)) < 0.02
            and abs(np.median(part)) < 5e-4 + 6 * part.std() / np.sqrt(len(part))
            for part in np.array_split(miss[np.argsort(z)], 4)
        )

    offset = typical_offset(campaign.cosmology)
    if offset < 5e-4 or is_rounding(misses(campaign.cosmology)):
        return campaign
    if is_fixed:
        raise InputError(
            f"The stored luminosity distances differ by {np.expm1(offset):.2%} from those of"
            f" {campaign.cosmology}. They must be in Mpc, and the cosmology, or that of the draw"
            " law, must be the campaign's own. If the distances are what is wrong, delete them."
        )
    from scipy.optimize import least_squares

    best = least_squares(
        lambda x: misses(Cosmology(H0=x[0], Om0=x[1])), [68, 0.3], bounds=([40, 0.05], [110, 1])
    ).x
    cosmology = Cosmology(H0=round(float(best[0]), 4), Om0=round(float(best[1]), 6))
    if typical_offset(cosmology) > 5e-4:
        raise InputError(
            "No flat LCDM cosmology turns the stored redshifts into the stored distances. Expected"
            " luminosity distances in Mpc."
        )
    return dataclasses.replace(campaign, cosmology=cosmology)
