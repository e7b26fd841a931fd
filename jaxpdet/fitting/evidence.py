"""Where the data of a fit lie: the record that `outside_domain` goes by."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxpdet.fitting.campaigns import fitted_domain
from jaxpdet.fitting.cell_sums import CellSums
from jaxpdet.fitting.cell_tables import CountTable, VolumeTable
from jaxpdet.injections.campaign import Campaign
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.kernels.cosmology import host_distances
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.catalog import sensitivity
from jaxpdet.model.domain import Domain, Evidence
from jaxpdet.model.model import Model

# A table ends where a model expects only this many of its found injections beyond.
_FEW = 10.0
_SPIN_REACH = 0.9  # next to no draw has a chi_eff beyond this share of the largest spin


def _reach(values: Floats, found: Floats) -> float:
    order = np.argsort(-values)
    beyond = np.cumsum(found[order])
    return float(values[order][np.searchsorted(beyond, min(_FEW, beyond[-1] / 10))])


def _box(edges: Floats, law: DrawLaw, sums: CellSums, found: Floats) -> Domain:
    """That of some cells, whose nodes expect `found` injections each."""
    outer = np.array([edges[..., 0].min(axis=0), edges[..., 1].max(axis=0)]).T
    primary = np.clip(outer[0], law.mass_1_edges[0], law.mass_1_edges[-1]).tolist()
    secondary = np.minimum(np.clip(outer[1], *law.mass_2_range), primary[1]).tolist()
    distances = host_distances(law.cosmology, np.minimum(outer[3], law.z_max)).luminosity_distance
    lightest = max(primary[0] + secondary[0], float(outer[2, 0]) * 4**0.6)  # equal masses
    mass_1, mass_2 = sums.points.table[:2]
    spin = _SPIN_REACH * max(law.spin_1.maximum, law.spin_2.maximum)
    return Domain(
        mass_1_source=(primary[0], primary[1]),
        mass_2_source=(secondary[0], secondary[1]),
        total_mass_detector=(lightest, _reach(mass_1 + mass_2, found)),
        mass_ratio=(1 / _reach(mass_1 / mass_2, found), 1.0),
        chi_eff=(-spin, spin),
        luminosity_distance=(float(distances[0]), float(distances[1])),
    )


def _of_counts(table: CountTable, model: Model, position: Floats) -> Iterator[Domain]:
    """A box for each law in each class of source, that is, each pair of mass ranges."""
    numbers = table.numbers_drawn(position)[0]
    used = table.cells.edges[table.used]
    classes, class_of = np.unique(used[:, :2], axis=0, return_inverse=True)
    for law, sums in table.sums.items():
        found, edges = numbers[law] * sums.terms(model), table.node_cells.edges
        for index in range(len(classes)):
            own = used[class_of.ravel() == index]
            is_own = (edges[:, None] == own).all(axis=(2, 3)).any(axis=1)[sums.cell]
            if found @ is_own > _FEW:
                yield _box(own, law, sums, found * is_own)


def _of_volumes(table: VolumeTable, model: Model) -> Iterator[Domain]:
    found = table.sums.terms(model) * (table.used / table.typical_weight)[table.sums.cell]
    if found.sum() > _FEW:
        yield _box(table.cells.edges[table.used], table.summary._law, table.sums, found)


def evidence_of(
    model: Model,
    position: Floats,
    campaigns: Sequence[Campaign],
    tables: Sequence[CountTable | VolumeTable],
) -> tuple[Evidence, ...]:
    boxes = [("rows", fitted_domain([campaign])) for campaign in campaigns]
    for table in tables:
        if isinstance(table, CountTable):
            boxes += [("counts", box) for box in _of_counts(table, model, position)]
        else:
            boxes += [("volumes", box) for box in _of_volumes(table, model)]
    weights = sensitivity(model)
    return tuple(Evidence(kind=kind, domain=_rounded(box), weights=weights) for kind, box in boxes)


def _rounded(domain: Domain) -> Domain:
    ranges = dataclasses.asdict(domain).items()
    return Domain(**{k: (float(f"{a:.6g}"), float(f"{b:.6g}")) for k, (a, b) in ranges})
