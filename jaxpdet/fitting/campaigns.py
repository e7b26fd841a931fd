"""The campaigns of one fit, as found points and as nodes for the expected count."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import Campaign, DrawSamples
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.nodes import Points, law_nodes, log_pdet_at, pdet_sum
from jaxpdet.injections.rows import count_shared, detector_frame
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.model.domain import Domain
from jaxpdet.model.forms.base import Form
from jaxpdet.model.model import Model, require_model

Campaigns = Campaign | Sequence[Campaign]
FINE_RESOLUTION = 3.0


def as_list(campaigns: Campaigns, form: Form | None = None) -> list[Campaign]:
    """Campaigns that sample one and the same pdet, each with a known draw."""
    listed = [campaigns] if isinstance(campaigns, Campaign) else campaigns
    if (
        not isinstance(listed, Sequence)
        or not listed
        or not all(isinstance(c, Campaign) for c in listed)
    ):
        raise InputError(
            "Expected a Campaign or a list of them, as from jaxpdet.read_injections; got"
            f" {campaigns!r}. For counts or binned VTs, use jaxpdet.fitting.fit_summaries."
        )
    for campaign in listed:
        if campaign.draw is None:
            advice = campaign.provenance.get(
                "fit_instead", "Declare it with --draw (draw= in Python)."
            )
            raise InputError(
                f"The expected count needs the campaign's draw law, which is not known. {advice}"
            )
        if form and form.uses_chi_p and not campaign.found.keys() & {"chi_p", "a_1"}:
            raise InputError(
                f"The {form.name} form needs chi_p, or spin magnitudes and tilts, in the found"
                " rows."
            )
        if form and isinstance(campaign.draw, DrawLaw) and campaign.draw._spin_columns:
            _check_spins(campaign, campaign.draw)
    for first, second in itertools.combinations(listed, 2):
        _check_pair(first, second)
    return list(listed)


def _check_spins(campaign: Campaign, law: DrawLaw) -> None:
    advice = 'If nothing spun, give the law {"maximum": 0} as spin_1 and spin_2.'
    names = campaign.found.keys() & {"chi_eff", "spin_1z", "spin_2z", "a_1", "a_2"}
    if not names:
        raise InputError(
            "The draw law has spins, but the found rows have none. Give their chi_eff or"
            f" component spins. {advice}"
        )
    matters = max(law.spin_1.maximum, law.spin_2.maximum) > 0.01
    if matters and not any(campaign.found[name].any() for name in names):
        warn(f"The draw law has spins, but all found spins are 0, which biases a fit. {advice}")


def far_thresholds(campaigns: Sequence[Campaign]) -> set[float]:
    """Those that the campaigns state."""
    stated = {c.provenance.get("far_threshold") for c in campaigns}
    stated |= {c.candidates.far_threshold for c in campaigns if c.candidates}
    return {threshold for threshold in stated if threshold is not None}


def _check_pair(first: Campaign, second: Campaign) -> None:
    shared = count_shared(first.found, second.found)
    if shared > max(1, 1e-3 * min(len(first), len(second))):  # a few match by chance
        raise InputError(
            f"Two campaigns share {shared:,} found injections, which would count twice. Leave one"
            " out."
        )
    differences: dict[str, tuple[object, ...]] = {
        key: (first.provenance[key], second.provenance[key])
        for key in ("runs", "snr_threshold")
        if key in first.provenance
        and key in second.provenance
        and first.provenance[key] != second.provenance[key]
    }
    if len(thresholds := far_thresholds([first, second])) > 1:
        differences["far_threshold"] = tuple(sorted(thresholds))
    if abs(first.observing_time / second.observing_time - 1) > 0.01:
        differences["observing time"] = first.observing_time, second.observing_time
    if differences:
        raise InputError(
            "Campaigns of one fit must share a run and a threshold, but these differ in"
            f" {differences}. Fit each run alone, then join the models with --combine"
            " (jaxpdet.combine in Python)."
        )


def found_points(campaigns: Sequence[Campaign]) -> Points:
    return Points.joined(
        [Points.of(*detector_frame(c.found, c.cosmology), c.row_weights) for c in campaigns]
    )


def draw_points(campaign: Campaign, form: Form, resolution: float) -> Points:
    """Nodes whose weights sum to the number generated."""
    if isinstance(campaign.draw, DrawSamples):
        nodes = Points.of(
            *detector_frame(campaign.draw.rows, campaign.cosmology), 1 / len(campaign.draw)
        )
    else:
        assert isinstance(campaign.draw, DrawLaw)
        nodes = law_nodes(campaign.draw, resolution=resolution, with_chi_p=form.uses_chi_p)
    return Points(nodes.table, nodes.weights * campaign.total_generated)


def expected_found(model: Model, campaign: Campaigns) -> float:
    """How many of a campaign's injections a model expects to be found.

    It is the number generated, times pdet integrated over the draw law.

    Args:
        model: a `Model`.
        campaign: a `Campaign`, or a list of those of one run. Each needs a known draw.

    Returns:
        A float, to compare with the number that were found.

    Raises:
        InputError: if a campaign has no known draw, or the campaigns differ in run or threshold.
    """
    require_model(model)
    return sum(
        pdet_sum(model, draw_points(c, model.form, FINE_RESOLUTION))
        for c in as_list(campaign, model.form)
    )


def score(model: Model, campaign: Campaigns) -> float:
    """How well a model predicts a campaign: S, its Poisson log-likelihood without the constant.

    S is the sum of ln pdet over the found injections, minus `expected_found`.

    Args:
        model: a `Model`.
        campaign: a `Campaign`, or a list of those of one run. Each needs a known draw.

    Returns:
        A float. Higher is better. Only differences on the same campaign have a meaning.

    Raises:
        InputError: if a campaign has no known draw, or the campaigns differ in run or threshold.
    """
    require_model(model)
    found = found_points(as_list(campaign, model.form))
    return float(found.weights @ log_pdet_at(model, found.table)) - expected_found(model, campaign)


def fitted_domain(campaigns: Sequence[Campaign]) -> Domain:
    """The limits of the draw where a law states them, and the reach of the found rows elsewhere."""
    binary = found_points(campaigns).binary
    primaries, secondaries, distances = [], [], [0.0]
    for campaign in campaigns:
        law = campaign.draw
        if isinstance(law, DrawLaw):
            edges = np.array(law.mass_1_edges)[[0, -1]]
            masses = edges, np.array([law.mass_2_range[0], law._heaviest_secondary(edges)[1]])
            z_max = law.z_max
        else:
            assert isinstance(law, DrawSamples)
            masses = law.rows["mass_1_source"], law.rows["mass_2_source"]
            z_max = float(law.rows["redshift"].max())
        distances.append(float(host_distances(campaign.cosmology, z_max).luminosity_distance))
        # The domain's source frame is the default cosmology's; widen it to hold the campaign's own.
        shift = _frame_shift(campaign.cosmology, z_max, distances[-1])
        primaries += [masses[0].min() * min(shift, 1), masses[0].max() * max(shift, 1)]
        secondaries += [masses[1].min() * min(shift, 1), masses[1].max() * max(shift, 1)]
    return Domain(
        mass_1_source=_extent(primaries),
        mass_2_source=_extent(secondaries),
        total_mass_detector=_extent(
            [min(primaries) + min(secondaries), *_extent(binary.total_mass)]
        ),
        mass_ratio=(float(np.min(binary.mass_2 / binary.mass_1)), 1.0),
        chi_eff=_extent(binary.chi_eff),
        luminosity_distance=_extent(distances),
    )


def _frame_shift(cosmology: Cosmology, z: float, distance: float) -> float:
    if cosmology == Cosmology():
        return 1.0
    return (1 + z) / (1 + float(Cosmology().redshift_at_luminosity_distance(distance)))


def _extent(values: object) -> tuple[float, float]:
    array = np.asarray(values)
    return float(array.min()), float(array.max())
