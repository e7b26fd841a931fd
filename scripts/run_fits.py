"""The -v2 fits of the runs. docs/models.md gives the reason for each step."""

import dataclasses
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from jaxpdet import Campaign, Cosmology, Model, combine, read_injections
from jaxpdet.detectors.orientation import simulated_run
from jaxpdet.fitting import SummaryFit, approximate, fit_summaries, rescale_to_count
from jaxpdet.injections import (
    BinnedVolumes,
    FoundCounts,
    draw_law,
    read_counts,
    read_volumes,
    reweighted,
)
from jaxpdet.injections.nodes import law_nodes, pdet_sum
from jaxpdet.model import Uncertainty

YEAR = 365.25 * 86_400
FIVE_SEARCHES = "FAR < 1/yr in any of cWB, GstLAL, MBTA, PyCBC-BBH and PyCBC-broad"
FOUR_SEARCHES = "FAR < 1/yr in any of cWB, GstLAL, MBTA and PyCBC"
O3_CREDIT = "LVK injections, LIGO-T2100113 v12 (Zenodo 7890437), as repackaged by ml-gw-pop."
O1_O2_CREDIT = "LVK injections, LIGO-T2100377 (Zenodo 7890398), as repackaged by pixelpop."
COUNTS_CREDIT = "Counts of LVK injections (Zenodo 7890437 and 19500052), from LIGO-P2600188."
VOLUMES_CREDIT = "VTs of the LVK's GWTC-4.0 injections (Zenodo 16740128), as binned by gppop."

# Rows of o1o2o3-bbh-found.h5, and days of coincident live time.
SEMI_ANALYTIC = {"o1": (slice(39_346, 40_969), 48.6), "o2": (slice(35_465, 39_346), 118.0)}
# Draws within the run, its seconds, and the mean monthly weight of a found injection. That is the
# mean over time of (the run's draws a second) / (the month's draws a second).
O4 = {"o4a": (365_773_634, 20_480_400, 1.0106), "o4b": (378_310_419, 25_149_600, 1.0007)}
UPTIME = {"o3": 0.967, "o4a": 0.831, "o4b": 0.887}  # with any detector on, as in cbc_pdet
O3_DRAWS = 86_318_296  # of its four campaigns together
O4A_FOUND = {"gwtc4": 474_603, "gwtc5": 482_163}
FOUND_AT_A_QUARTER = 1_478_693 - 369_995  # in O3 and O4, at FAR < 0.25/yr, in GWTC-5.0
PLANCK_15 = Cosmology(H0=67.74, Om0=0.3089)

FLOOR = 0.015  # of a count, for monthly weights and rounded edges
IMBH_FLOOR = 0.08  # how much the loss from the two missing searches may vary between cells
SEMI_ANALYTIC_DRIFT = 0.7  # those injections are an SNR cut too, with other noise curves
OBSERVED_REACH_ERROR = 0.02  # GWTC-4.0 made O1 and O2 again, perhaps with other noise curves
_IMPOSSIBLE = -20.0  # ln pdet from noise curves; the next rows have -7


def annotated(model: Model, name: str | None = None, **entries: Any) -> Model:
    provenance = {**model.provenance, **entries}
    return dataclasses.replace(model, name=name or model.name, provenance=provenance)


def _with_error(model: Model, coefficient: str, relative: float, mode: str) -> Model:
    assert model.uncertainty is not None
    column = np.array(model.coefficient_names) == coefficient
    own = Uncertainty((mode,), relative * model.coefficients[coefficient] * column[:, None])
    return dataclasses.replace(model, uncertainty=Uncertainty.summed([model.uncertainty, own]))


def _scaled(model: Model, coefficient: str, factor: float) -> Model:
    return model.with_coefficients({coefficient: model.coefficients[coefficient] * factor})


def _joined(counts: FoundCounts, ranges: dict[str, Any], **columns: Any) -> FoundCounts:
    """With more cells, which all have these ranges."""
    more = len(columns["found"])
    edges = {
        k: np.vstack([v, [ranges.get(k, (0, np.inf))] * more]) for k, v in counts.ranges.items()
    }
    longer: Any = {name: np.append(getattr(counts, name), own) for name, own in columns.items()}
    return dataclasses.replace(counts, ranges=edges, **longer)


def observed_snr(optimal: Model) -> Model:
    """From a cut on the optimal network SNR at 10, to one on the observed SNR of two detectors.

    The square of the observed SNR is a noncentral chi-squared with four degrees of freedom. So the
    new cut is a mixture of cuts on the optimal SNR, and each of those is a change of distance.
    """
    normal, shares = np.polynomial.hermite_e.hermegauss(7)
    grid = np.linspace(3, 17, 2000)
    cuts = np.interp(stats.norm.cdf(normal), stats.ncx2.sf(100, 4, grid**2), grid)
    parts = [
        dataclasses.replace(
            _scaled(optimal, "D0", 10 / cut), name=f"{cut}", observing_time=share, provenance={}
        )
        for cut, share in zip(cuts, shares, strict=True)
    ]
    mixture = approximate(combine(parts), form=optimal)
    model = optimal.with_coefficients(mixture.coefficients)
    return annotated(
        _with_error(model, "D0", OBSERVED_REACH_ERROR, "observed-snr.0"),
        optimal.name.replace("-v", "-observed-v"),
        summary=f"{optimal.name} with noise in the SNR, as from GWTC-4.0 on",
        threshold="semi-analytic observed network SNR > 10",
    )


class Runs:
    """The real data in a folder, and the fit of each run to them."""

    def __init__(self, data: Path) -> None:
        self.data = data
        self._simulated: dict[str, Model] = {}

    def simulated(self, run: str) -> Model:
        if run not in self._simulated:
            self._simulated[run] = annotated(approximate(simulated_run(run)), f"{run} noise curves")
        return self._simulated[run]

    def semi_analytic_rows(self, run: str) -> Campaign:
        """Less a few that no detector could see, such as 16 + 6 Msun at z = 1.2 in O2."""
        whole, (rows, days) = read_injections(self.data / "o1o2o3-bbh-found.h5"), SEMI_ANALYTIC[run]
        assert whole.log_draw_density is not None
        found = {name: column[rows] for name, column in whole.found.items()}
        kept = np.asarray(simulated_run(run).log_pdet(**found)) > _IMPOSSIBLE
        campaign = Campaign(
            found={name: column[kept] for name, column in found.items()},
            log_draw_density=whole.log_draw_density[rows][kept],
            total_generated=whole.total_generated * days / 365.25 / whole.observing_time,
            observing_time=days / 365.25,
            provenance={
                "file": "o1o2o3-bbh-found.h5",
                "rows": [rows.start, rows.stop],
                "left_out_as_impossible": (rows.start + np.flatnonzero(~kept)).tolist(),
                "runs": [run],
                "time_kind": "live",
            },
        )
        return reweighted(campaign, to="o3-bbh")

    @cached_property
    def o3_rows(self) -> Campaign:
        return read_injections(self.data / "o3-bbh-found.h5", draw="o3-bbh")

    def counts(self, run: str) -> FoundCounts:
        """As published."""
        file, provenance = self.data / "found-counts.csv", {"time_kind": "calendar"}
        if run in O4:
            drawn, seconds, weight = O4[run]
            details = {"draw": "o4", "total_generated": drawn, "observing_time": seconds / YEAR}
            return read_counts(
                file, run=run, **details, mean_weight=weight, floor=FLOOR, provenance=provenance
            )
        # The sum of the draws is not used: two searches missed the IMBH set, so its number is
        # fitted as an effective one.
        draw = {"o3-bbh": self.o3_rows.total_generated} | dict.fromkeys(
            ["o3-bns", "o3-nsbh", "o3-imbh"]
        )
        counts = read_counts(
            file,
            run=run,
            draw=draw,
            observing_time=self.o3_rows.observing_time,
            provenance=provenance,
        )
        has_rounded_edges = (counts.ranges["redshift"] != (0, np.inf)).any(axis=1)
        has_imbh = counts.ranges["mass_2_source"][:, 1] > 2.5
        return dataclasses.replace(
            counts, floor=np.where(has_imbh, IMBH_FLOOR, FLOOR * has_rounded_edges)
        )

    @cached_property
    def _heavy_share_at_a_quarter(self) -> float:
        """Of what is found above a chirp mass of 35 Msun, from the release's total at FAR 0.25.

        Every lighter cell is taken to lose what the reference cell of its class does.
        """
        lighter = heavier = 0.0
        for counts in map(self.counts, ("o3", *O4)):
            edges = np.hstack([counts.ranges["mass_1_source"], counts.ranges["mass_2_source"]])
            chirp = counts.ranges["chirp_mass_detector"][:, 0]
            is_whole = (counts.far_threshold == 1) & (counts.ranges["redshift"] == (0, np.inf)).all(
                1
            )
            heavier += counts.found @ (is_whole & ((chirp >= 35) | (edges[:, 0] >= 100)))
            for k in np.flatnonzero(counts.far_threshold == 0.25):
                alike = is_whole & (edges == edges[k]).all(axis=1)
                share = counts.found[k] / counts.found[alike & (chirp == chirp[k])].item()
                lighter += share * (counts.found @ (alike & (chirp < 35)))
        return (FOUND_AT_A_QUARTER - lighter) / heavier

    def _with_heavy_threshold(self, counts: FoundCounts) -> FoundCounts:
        ranges = dict.fromkeys(["mass_1_source", "mass_2_source"], (2.5, 100))
        heavy = (counts.ranges["chirp_mass_detector"][:, 0] >= 35) & (counts.far_threshold == 1)
        found = counts.found @ heavy * np.array([1, self._heavy_share_at_a_quarter])
        # Only the ratio of the two is news, so the floor leaves the first no weight.
        columns = {"found": found.round(), "far_threshold": [1, 0.25], "floor": [0.9, 0.9]}
        return _joined(counts, ranges | {"chirp_mass_detector": (35, 300)}, **columns)

    @cached_property
    def volumes(self) -> BinnedVolumes:
        """As published."""
        file, years = self.data / "gwtc4-binned-vt.csv", O4["o4a"][1] / YEAR
        return read_volumes(file, observing_time=years, cosmology=PLANCK_15)

    def semi_analytic(self, run: str) -> SummaryFit:
        rows, prior = self.semi_analytic_rows(run), self.simulated(run)
        return fit_summaries(rows, prior=prior, drift=SEMI_ANALYTIC_DRIFT, name=f"{run}-v2")

    @cached_property
    def early(self) -> list[Model]:
        details = {"threshold": "semi-analytic optimal network SNR > 10", "credit": O1_O2_CREDIT}
        models = (self.semi_analytic(run).model for run in SEMI_ANALYTIC)
        return [annotated(model, **details) for model in models]

    @cached_property
    def early_observed(self) -> list[Model]:
        return [observed_snr(model) for model in self.early]

    def _o3(self, prior: Model, name: str) -> SummaryFit:
        data = [self.o3_rows, self._with_heavy_threshold(self.counts("o3"))]
        return fit_summaries(data, prior=prior, uptime=UPTIME["o3"], name=name)

    @cached_property
    def o3(self) -> SummaryFit:
        return self._o3(self.simulated("o3"), "o3-v2")

    @cached_property
    def o3_precessing(self) -> SummaryFit:
        prior = approximate(simulated_run("o3"), form="broadband-precessing")
        return self._o3(annotated(prior, "o3 noise curves"), "o3-precessing-v2")

    @cached_property
    def o3_imbh_set(self) -> SummaryFit:
        """O3 with the three searches that ran on its IMBH set. The heavy VTs hold that set."""
        (check,), drawn = self.o3.cells, self.o3.drawn
        ranges = check.summary.ranges
        own = (check.summary.floor == IMBH_FLOOR) & (ranges["redshift"] == (0, np.inf)).all(axis=1)
        own &= check.used
        rest = O3_DRAWS - self.o3_rows.total_generated - drawn["o3-bns"] - drawn["o3-nsbh"]
        counts = FoundCounts(
            ranges={name: edges[own] for name, edges in ranges.items()},
            found=check.observed[own],
            draw="o3-imbh",
            total_generated=rest,
            observing_time=self.o3_rows.observing_time,
            floor=0.03,
        )
        prior = dataclasses.replace(self.o3.model, uncertainty=None)
        return fit_summaries(counts, prior=prior, uptime=UPTIME["o3"], name="o3-imbh-set")

    def _carried(self, model: Model, earlier: str, later: str) -> Model:
        """The model of one run, changed as the noise curves changed by a later one."""
        before, after = self.simulated(earlier).coefficients, self.simulated(later).coefficients
        series = {k: c + after[k] - before[k] for k, c in model.coefficients.items() if np.ndim(c)}
        moved = _scaled(model.with_coefficients(series), "D0", after["D0"] / before["D0"])
        return annotated(moved, f"{model.name}, with the noise curves of {later}")

    @cached_property
    def _o4a_prior(self) -> Model:
        """From O3 without its IMBH set: in O4, every search ran on every injection."""
        counts = self.counts("o3")
        counts = counts[counts.ranges["mass_2_source"][:, 1] <= 2.5]
        draw = {law: number for law, number in counts.draw.items() if law.name != "o3-imbh"}
        data: list[Any] = [self.o3_rows, dataclasses.replace(counts, draw=draw)]
        o3 = fit_summaries(data, prior=self.simulated("o3"), uptime=UPTIME["o3"], name="o3").model
        # Its own error is small beside the drift from one run to the next.
        o3 = dataclasses.replace(o3, uncertainty=None, far_dependence=self.o3.model.far_dependence)
        return self._carried(o3, "o3", "o4a")

    @cached_property
    def gwtc4_reach(self) -> float:
        """Of O4a's searches in GWTC-4.0, over that in GWTC-5.0: what gives the ratio of counts."""
        model = self._o4a_prior
        drawn, nodes = O4["o4a"][0], law_nodes(draw_law("o4"), resolution=3.0, with_chi_p=False)
        found = drawn * pdet_sum(model, nodes) * O4A_FOUND["gwtc4"] / O4A_FOUND["gwtc5"]
        rescaled = rescale_to_count(
            model, found=found, total_generated=drawn, draw="o4", observing_time=1
        )
        return round(rescaled.provenance["scale"], 5)

    @cached_property
    def o4a(self) -> SummaryFit:
        volumes = dataclasses.replace(self.volumes, reach=self.gwtc4_reach)
        low, high = volumes.ranges["mass_1_source"].T
        # Between these two, O3's share is a mixture of its BBH and IMBH sets.
        light, heavy = volumes[high < 90].without(self.o3_rows), volumes[low > 100]
        imbh = self.o3_imbh_set.model
        data: list[Any] = [
            self._with_heavy_threshold(self.counts("o4a")),
            dataclasses.replace(light, other_runs=self.early_observed),
            dataclasses.replace(heavy, other_runs=[*self.early_observed, imbh]),
        ]
        return fit_summaries(data, prior=self._o4a_prior, uptime=UPTIME["o4a"], name="o4a-v2")

    @cached_property
    def o4b(self) -> SummaryFit:
        counts = self._with_heavy_threshold(self.counts("o4b"))
        prior = self._carried(self.o4a.model, "o4a", "o4b")
        return fit_summaries(counts, prior=prior, drift=0.5, uptime=UPTIME["o4b"], name="o4b-v2")


def _shortened(model: Model) -> Model:
    """Five digits of a covariance are plenty, and keep the files small."""
    assert model.uncertainty is not None
    factor = np.vectorize(lambda x: float(f"{x:.5g}"))(model.uncertainty.factor)
    return dataclasses.replace(model, uncertainty=Uncertainty(model.uncertainty.modes, factor))


def run_fits(data: Path) -> list[Model]:
    runs = Runs(data)
    o3 = [
        annotated(
            fit.model,
            threshold=FIVE_SEARCHES,
            credit=f"{O3_CREDIT} {COUNTS_CREDIT}",
        )
        for fit in (runs.o3, runs.o3_precessing)
    ]
    o4a, o4b = (
        annotated(
            fit.model,
            threshold=f"{FOUR_SEARCHES}, as in GWTC-5.0",
            method="No O4 injection row was seen. Its spin dependence is that of the prior.",
            credit=credit,
        )
        for fit, credit in (
            (runs.o4a, f"{COUNTS_CREDIT} {VOLUMES_CREDIT}"),
            (runs.o4b, COUNTS_CREDIT),
        )
    )
    in_gwtc4 = annotated(
        _scaled(o4a, "D0", runs.gwtc4_reach),
        "o4a-gwtc4-v2",
        summary=f"o4a-v2 with {runs.gwtc4_reach:.2%} of its reach, as analysed for GWTC-4.0",
        threshold=f"{FOUR_SEARCHES}, as in GWTC-4.0",
    )
    return list(map(_shortened, [*runs.early, *runs.early_observed, *o3, o4a, in_gwtc4, o4b]))
