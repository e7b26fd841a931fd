"""Writers of simulated runs in the exact layouts of the LVK releases, traps included.

Each file also gets missed rows, and its rows are shuffled. A writer returns what it stored, with
`truth` (whether a row should be found) and `run`, which no file holds.
"""

import h5py
import numpy as np

from tests.injections.simulated_runs import YEAR, aligned_density, distance

O3_SEARCHES = ("cwb", "gstlal", "mbta", "pycbc_bbh", "pycbc_hyperbank")
O4_SEARCHES = ("cwb-bbh", "gstlal", "mbta", "pycbc")
WINDOWS = {  # GPS start and length
    "o1": [(1126627425, 10_022_183)],
    "o2": [(1164556817, 23_176_801)],
    "o3": [(1238166018, 15_843_600), (1256655642, 12_905_976)],
    "o3a": [(1238166018, 15_843_600)],
    "o3b": [(1256655642, 12_905_976)],
    "o4a": [(1368975618, 20_480_400)],
    "o4b": [(1396969218, 25_149_600)],
}
SECONDS = {run: sum(length for _, length in spans) for run, spans in WINDOWS.items()}
SECONDS |= {"o1": 48.6 * 86400, "o2": 118 * 86400}  # live
YEARS = {run: seconds / YEAR for run, seconds in SECONDS.items()}
MONTHS = {"o4a": (1366933504, 1390779904), "o4b": (1393286656, 1422403072)}
FILE_SECONDS = SECONDS | {run: end - start for run, (start, end) in MONTHS.items()}
CARTESIAN = [f"spin{body}{axis}" for body in "12" for axis in "xyz"]
POLAR = [f"spin{b}_{x}" for b in "12" for x in ("magnitude", "polar_angle", "azimuthal_angle")]
JOINT = "lnpdraw_mass1_source_mass2_source_redshift_"


def stored_rows(simulated, run, searches, *, early=0, seed=0):
    """Every quantity of one run. `early` more rows are found before the run began."""
    random, found = np.random.default_rng([seed, *run.encode()]), len(simulated)
    source = np.concatenate([np.arange(found), random.integers(found, size=early + found // 2)])
    count, place = len(source), np.arange(len(source))
    rows = {name: column[source] for name, column in simulated.rows.items()}
    m1, m2, z = rows["mass_1_source"], rows["mass_2_source"], rows["redshift"]
    table = {"mass1_source": m1, "mass2_source": m2, "redshift": z, "distance": distance(z)}
    table |= {f"p_{name}": p[source] for name, p in simulated.densities._asdict().items()}
    for body in "12":
        a, tilt = rows[f"a_{body}"], np.arccos(rows[f"cos_tilt_{body}"])
        azimuth = random.uniform(0, 2 * np.pi, count)
        table |= {
            f"spin{body}_magnitude": a,
            f"spin{body}_polar_angle": tilt,
            f"spin{body}_azimuthal_angle": azimuth,
            f"spin{body}x": a * np.sin(tilt) * np.cos(azimuth),
            f"spin{body}y": a * np.sin(tilt) * np.sin(azimuth),
            f"spin{body}z": a * np.cos(tilt),
        }
        per_steradian = table[f"p_a_{body}"] * table[f"p_cos_tilt_{body}"] / (2 * np.pi)
        table[f"p_cartesian_{body}"] = per_steradian / a**2
        table[f"p_polar_{body}"] = per_steradian * np.sin(tilt)
    table["p_masses_z"] = table["p_mass_1"] * table["p_mass_2"] * table["p_redshift"]
    table["sampling_pdf"] = table["p_masses_z"] * table["p_cartesian_1"] * table["p_cartesian_2"]
    starts, lengths = np.transpose(WINDOWS[run])
    span = random.choice(len(starts), count, p=lengths / lengths.sum())
    table["time"] = starts[span] + lengths[span] * random.random(count)
    table["time"][found : found + early] = starts[0] - random.uniform(1, 2e6, early)
    is_loud, is_early_run = place < found + early, run in ("o1", "o2")

    # Misses have FARs of 1 and more, or none. One search for certain finds each loud row.
    far = np.where(
        random.random((len(searches), count)) < 0.5,
        np.inf,
        1 + random.exponential(50, (len(searches), count)),
    )
    far[0, ::7] = 1.0
    if is_early_run:
        far[:] = np.inf
    else:
        finds = random.random(far.shape) < 0.3
        finds[random.integers(len(searches), size=count), place] = True
        far = np.where(finds & is_loud, 10 ** -random.exponential(8, far.shape).clip(1e-3, 66), far)
    table |= {f"far_{name}": column for name, column in zip(searches, far, strict=True)}
    # Searches miss many loud signals, so an SNR cut must not reach their rows.
    snr = np.where(is_loud, 10.001 + random.exponential(3, count), random.uniform(8.5, 10, count))
    table["snr"] = snr if is_early_run else random.uniform(6, 30, count)
    return table | {"truth": place < found, "run": np.full(count, run)}


def _joined(tables, weights):
    tables = [
        t | {"weight": np.full(len(t["run"]), w)} for t, w in zip(tables, weights, strict=True)
    ]
    names = dict.fromkeys(name for table in tables for name in table)
    order = np.random.default_rng(0).permutation(sum(len(table["run"]) for table in tables))
    return {
        name: np.concatenate([t.get(name, np.full(len(t["run"]), np.inf)) for t in tables])[order]
        for name in names
    }


def _mixed(totals, seconds):
    """The number generated, the time, and the weight of each part."""
    total, time = sum(totals), sum(seconds)
    return total, time, [(t / time) / (n / total) for n, t in zip(totals, seconds, strict=True)]


def _o3_searches(table):
    columns = {}
    for name in O3_SEARCHES:
        far = table[f"far_{name}"]
        columns |= {f"far_{name}": far, f"ifar_{name}": 1 / far, f"pastro_{name}": 1 / (1 + far)}
    return columns


def _write_group(path, columns, attributes, *, on_group=True):
    with h5py.File(path, "w") as file:
        group = file.create_group("injections")
        group.update(columns)
        for holder in (file, group)[: 1 + on_group]:
            holder.attrs.update(attributes)


def _write_events(path, fields, attributes):
    names = sorted(fields, key=lambda name: name[::-1])  # in no meaningful order
    kinds = [(name, "S50" if name == "approximant" else "<f8") for name in names]
    events = np.zeros(len(fields["weights"]), kinds)
    for name in names:
        events[name] = fields[name]
    with h5py.File(path, "w") as file:
        file["events"] = events
        file.attrs.update(attributes)


def _pick(table, *names):
    return {name: table[name] for name in names}


def write_endo3(path, simulated, *, run="o3", mixture=False):
    table = _joined([stored_rows(simulated, run, O3_SEARCHES)], [1.0])
    count, stretch = len(table["run"]), 1 + table["redshift"]
    columns = _pick(table, "mass1_source", "mass2_source", *CARTESIAN)
    columns |= {f"mass{body}": table[f"mass{body}_source"] * stretch for body in "12"}
    attributes = {"analysis_time_s": SECONDS[run], "n_accepted": count}
    if mixture:
        attributes["total_generated"] = float(simulated.total)
    else:
        columns = {name: column.astype(np.float32) for name, column in columns.items()}
        columns |= {
            "mass1_source_sampling_pdf": table["p_mass_1"],
            "mass1_source_mass2_source_sampling_pdf": table["p_mass_1"] * table["p_mass_2"],
            "redshift_sampling_pdf": table["p_redshift"],
            "spin1x_spin1y_spin1z_sampling_pdf": table["p_cartesian_1"],
            "spin2x_spin2y_spin2z_sampling_pdf": table["p_cartesian_2"],
        }
        attributes |= {
            "total_generated": int(simulated.total),
            "start_time_s": WINDOWS[run][0][0],
            "end_time_s": sum(WINDOWS[run][-1]),
            "N_exp/R(z=0)": 524.1837931943585,
        }
    attributes["n_rejected"] = attributes["total_generated"] - count
    angles = ["right_ascension", "declination", "inclination"]
    unused = [*angles, *(f"{name}_sampling_pdf" for name in angles), "polarization"]
    unused += [f"detection_statistic_{name}" for name in O3_SEARCHES if name != "gstlal"]
    columns |= dict.fromkeys([*unused, "optimal_snr_h", "optimal_snr_l"], np.full(count, 0.5))
    columns |= _pick(table, "redshift", "distance", "sampling_pdf") | _o3_searches(table)
    columns |= {"gps_time": table["time"], "gps_time_int": np.floor(table["time"])}
    columns |= {"optimal_snr_net": table["snr"], "mixture_weight": table["weight"]}
    _write_group(path, columns, attributes)
    return table


def write_gwtc3(path, runs):
    """`runs` maps o1, o2 and o3 to simulations, whose draws span the live time of O1 and O2."""
    calendar = {"o1": 11_203_200, "o2": 23_176_801, "o3": SECONDS["o3"]}
    totals = [part.total * calendar[run] / SECONDS[run] for run, part in runs.items()]
    total, seconds, weights = _mixed(totals, [calendar[run] for run in runs])
    table = _joined([stored_rows(part, run, O3_SEARCHES) for run, part in runs.items()], weights)
    columns = _pick(table, "mass1_source", "mass2_source", "redshift", *CARTESIAN, "sampling_pdf")
    columns |= {"optimal_snr_net": table["snr"], "mixture_weight": table["weight"]}
    columns |= _o3_searches(table) | {"name": table["run"].astype("S2")}
    count = float(len(table["run"]))
    attributes = {"analysis_time_s": float(seconds), "n_accepted": count, "total_generated": total}
    _write_group(path, columns, attributes)
    return table


def write_gwtc2(path, simulated):
    """The release drew aligned spins uniformly; these have the density of their own draw."""
    searches = ("gstlal", "pycbc_full", "pycbc_bbh")
    table = _joined([stored_rows(simulated, "o3a", searches)], [1.0])
    spins = aligned_density(table["spin1z"]) * aligned_density(table["spin2z"])
    columns = _pick(
        table, "mass1_source", "mass2_source", "redshift", "distance", "spin1z", "spin2z"
    )
    columns |= {f"ifar_{name}": 1 / table[f"far_{name}"] for name in searches}
    columns["sampling_pdf"] = table["p_masses_z"] * spins
    attributes = {"total_generated": simulated.total, "analysis_time_s": SECONDS["o3a"]}
    _write_group(path, columns, attributes | {"N_exp/R(z=0)": 1.0}, on_group=False)
    return table


def _file_exposure(runs):
    totals = [part.total * FILE_SECONDS[run] / SECONDS[run] for run, part in runs.items()]
    return _mixed(totals, [FILE_SECONDS[run] for run in runs])


def _unused_o4_fields():
    sites = ("H", "L", "net")
    extrinsic = [
        "right_ascension",
        "declination",
        "inclination",
        "polarization",
        "coa_phase",
        "eccentricity",
    ]
    names = ["q", "eta", "chi_eff", "chi_p", "time_H", "time_L", *extrinsic]
    names += [f"lnpdraw_{name}" for name in (*extrinsic, "time_geocenter")]
    names += [
        f"{kind}snr_{s}" for kind in ("", "observed_", "observed_phase_maximized_") for s in sites
    ]
    names += ["semianalytic_weights_1ifo", "semianalytic_weights_2ifo", "fref", "deltaf"]
    names += ["snr_flow", "snr_fhigh", "waveform_flow", "waveform_fhigh", "waveform_tref"]
    names += ["phenomxhm_mband_threshold", "phenomxphm_mband_threshold"]
    names += ["truncate_low_frequencies", "truncate_high_frequencies", "gstlal_chi_eff"]
    for search in O4_SEARCHES:
        kinds = ["gps_time", "ranking_statistic", *(f"rec_snr_{site}" for site in sites)]
        kinds += ["p_astro"] * (search != "pycbc") + ["spin1z", "spin2z"] * (
            search in ("mbta", "pycbc")
        )
        if search == "cwb-bbh":
            kinds += [
                "bandwidth",
                "central_freq",
                "central_rec_time",
                "chirp_mass_detector",
                "duration",
            ]
        else:
            kinds += ["mass1_detector", "mass2_detector"]
        names += [f"{search}_{kind}" for kind in kinds]
    return names


def write_o4(path, runs, *, early=0):
    """`runs` maps o4a, or o4a and o4b, to simulations whose draws span the official runs."""
    total, seconds, weights = _file_exposure(runs)
    parts = [stored_rows(part, run, O4_SEARCHES, early=early) for run, part in runs.items()]
    table = _joined(parts, weights)
    write_o4_table(path, table, total, seconds, MONTHS["o4a"][0], MONTHS[list(runs)[-1]][1])
    return table


def write_o4_table(path, table, total, seconds, start, end):
    z = table["redshift"]
    fields = _pick(table, "mass1_source", "mass2_source", *CARTESIAN, *POLAR) | {
        "z": z,
        "luminosity_distance": table["distance"],
        "dluminosity_distance_dredshift": distance(z, 1),
        "time_geocenter": table["time"],
        "weights": table["weight"],
        "approximant": b"IMRPhenomXPHM",
        "lnpdraw_mass1_source": np.log(table["p_mass_1"]),
        "lnpdraw_mass2_source_GIVEN_mass1_source": np.log(table["p_mass_2"]),
        "lnpdraw_z": np.log(table["p_redshift"]),
    }
    for body in "12":
        in_angle = table[f"p_cos_tilt_{body}"] * np.sin(table[f"spin{body}_polar_angle"])
        fields |= {
            f"mass{body}_detector": table[f"mass{body}_source"] * (1 + z),
            f"lnpdraw_spin{body}_magnitude": np.log(table[f"p_a_{body}"]),
            f"lnpdraw_spin{body}_polar_angle": np.log(in_angle),
            f"lnpdraw_spin{body}_azimuthal_angle": -np.log(2 * np.pi),
        }
    fields |= {f"{name}_far": table[f"far_{name}"] for name in O4_SEARCHES}
    attributes = {
        "total_generated": np.int64(round(total)),
        "num_accepted": np.int64(2.65 * len(z)),
        "total_analysis_time": float(seconds),
        "total_analysis_time_1ifo": 0.715 * seconds,
        "total_analysis_time_2ifo": 0.459 * seconds,
        "gps_start": start,
        "gps_end": end,
        "searches": np.array(O4_SEARCHES, dtype=h5py.string_dtype()),
        "date": np.bytes_(b"13:38:22 UTC Sat 03 May 2025"),
    }
    _write_events(path, fields | dict.fromkeys(_unused_o4_fields(), 0.25), attributes)


def write_cumulative(path, runs, *, polar):
    def named(run):
        return [f"{run}_{name}" for name in (O3_SEARCHES if run == "o3" else O4_SEARCHES)]

    total, seconds, weights = _file_exposure(runs)
    searches = [name for run in runs if run not in ("o1", "o2") for name in named(run)]
    table = _joined([stored_rows(part, run, named(run)) for run, part in runs.items()], weights)
    spins, kind = (POLAR, "polar") if polar else (CARTESIAN, "cartesian")
    density = table["p_masses_z"] * table[f"p_{kind}_1"] * table[f"p_{kind}_2"]
    fields = _pick(table, "mass1_source", "mass2_source", "redshift", *spins) | {
        JOINT + "_".join(spins): np.log(density),
        "luminosity_distance": table["distance"],
        "dluminosity_distance_dredshift": distance(table["redshift"], 1),
        "time_geocenter": table["time"],
        "weights": table["weight"],
        "semianalytic_observed_phase_maximized_snr_net": (
            table["snr"] * np.isin(table["run"], ["o1", "o2"])
        ),
        "inclination": 1.0,
        "lnpdraw_inclination": -0.87,
        **{f"estimated_optimal_snr_{site}": 12.0 for site in ("H", "L", "V", "net")},
    }
    for name in searches:
        fields[f"{name}_far"] = table[f"far_{name}"]
        fields |= {f"{name}_p_astro": 0.5} if not name.endswith("_pycbc") else {}
        fields |= {f"{name}_ranking_statistic": 0.5} if name != "o3_gstlal" else {}
    attributes = {
        "total_generated": float(total),
        "total_analysis_time": float(seconds),
        "num_accepted": len(density),
        "searches": np.array(searches, dtype="S"),
    }
    _write_events(path, fields, attributes)
    return table


def write_found_table(path, simulated, *, years=YEARS["o3"], bare=False):
    """As repackaged for gwpopulation: with `bare` names in float64, or else in float32."""
    rows = dict(simulated.rows)
    mass_1 = rows.pop("mass_1_source")
    rows |= {
        "mass_1" if bare else "mass_1_source": mass_1,
        "mass_ratio": rows.pop("mass_2_source") / mass_1,
    }
    with h5py.File(path, "w") as file:
        file.update({name: x.astype(float if bare else np.float32) for name, x in rows.items()})
        file["prior"] = np.prod(simulated.densities, axis=0) * mass_1
        if bare:
            file.update({"total_generated": int(simulated.total), "analysis_time": years})
        else:
            file.update({"total": [int(simulated.total)], "time": [years]})
