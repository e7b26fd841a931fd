"""Posterior files as bilby and PESummary write them. The samples are draws from the prior."""

import copy
import logging
import warnings
from functools import cache

import h5py
import numpy as np
import pandas as pd
from scipy.integrate import quad

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import bilby
    from bilby.core import prior as core
    from bilby.gw import prior as gw

bilby.core.utils.logger.setLevel(logging.ERROR)
# The integrand of bilby's AlignedSpin jumps at |chi|. Left to find that, quad takes minutes.
gw.quad = lambda integrand, low, high, chi: quad(integrand, low, high, chi, points=[abs(chi)])
NEAR, FAR = 100.0, 9000.0


def distance(kind, name="luminosity_distance", ends=(NEAR, FAR), **more):
    return {name: kind(minimum=ends[0], maximum=ends[1], name=name, **more)}


def both(**makers):
    return {
        name.replace("X", body): make(name.replace("X", body))
        for name, make in makers.items()
        for body in "12"
    }


def aligned_spin(name, largest=0.9):
    return gw.AlignedSpin(a_prior=core.Uniform(0, largest), name=name)


DISTANCES = {
    "euclidean": lambda: distance(core.PowerLaw, alpha=2),
    "flat": lambda: distance(core.Uniform),
    "log": lambda: distance(core.LogUniform),
    "comoving": lambda: distance(gw.UniformComovingVolume),
    "source-frame": lambda: distance(gw.UniformSourceFrame, cosmology="Planck15_LAL"),
    "own-cosmology": lambda: distance(gw.UniformSourceFrame, cosmology={"H0": 55.0, "Om0": 0.5}),
    "in-redshift": lambda: distance(gw.UniformSourceFrame, "redshift", (0.02, 1.3)),
    "in-comoving": lambda: distance(gw.UniformComovingVolume, "comoving_distance", (100, 4000)),
}
MASSES = {
    "lvk": lambda: {
        "chirp_mass": gw.UniformInComponentsChirpMass(15, 80),
        "mass_ratio": gw.UniformInComponentsMassRatio(0.2, 1),
        "mass_1": core.Constraint(1, 1000),
    },
    "chirp": lambda: {"chirp_mass": core.Uniform(15, 80), "mass_ratio": core.Uniform(0.2, 1)},
    "total": lambda: {
        "total_mass": core.LogUniform(30, 190),
        "symmetric_mass_ratio": core.Uniform(0.14, 0.25),
    },
    "source": lambda: {
        "mass_1_source": core.PowerLaw(-1.5, 10, 90),
        "mass_ratio": core.Uniform(0.2, 1),
    },
    "unordered": lambda: {"mass_1": core.Uniform(35, 110), "mass_2": core.Uniform(10, 95)},
}
SPINS = {
    "isotropic": lambda: both(
        a_X=lambda n: core.Uniform(0, 0.99, n), tilt_X=lambda n: core.Sine(name=n)
    ),
    "cosines": lambda: both(
        a_X=lambda n: core.Beta(1.5, 2, name=n),
        cos_tilt_X=lambda n: core.TruncatedGaussian(1, 1.5, -1, 1, n),
    ),
    "angles": lambda: both(
        a_X=lambda n: core.Uniform(0, 0.99, n), tilt_X=lambda n: core.Uniform(0, np.pi, n)
    ),
    "aligned": lambda: both(chi_X=aligned_spin),
    "aligned-own": lambda: both(
        chi_X=lambda n: gw.AlignedSpin(
            core.PowerLaw(1, 0, 0.9), core.TruncatedGaussian(1, 1.5, -1, 1), n, num_interp=1000
        )
    ),
    "axial": lambda: both(chi_X=lambda n: core.Uniform(-0.9, 0.9, n)),
    "cylindrical": lambda: both(
        chi_X=lambda n: aligned_spin(n, 0.99),
        chi_X_in_plane=lambda n: gw.ConditionalChiInPlane(0, 0.99, n),
    ),
}


@cache
def spin_priors(kind):
    return SPINS[kind]()  # bilby takes seconds to tabulate some


@cache
def result(distance="euclidean", masses="lvk", spins="isotropic", count=500, is_converted=True):
    """A bilby result. `is_converted` adds the columns that bilby derives."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        priors = gw.BBHPriorDict(
            DISTANCES[distance]() | MASSES[masses]() | copy.deepcopy(spin_priors(spins))
        )
        bilby.core.utils.random.seed(1)
        sampled = [name for name, prior in priors.items() if not isinstance(prior, core.Constraint)]
        samples = priors.sample_subset(sampled, size=count)
        if is_converted:
            samples = bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters(samples)[0]
        columns = pd.DataFrame(samples).assign(log_likelihood=0.0)
        return bilby.gw.result.CBCResult(
            label="event",
            priors=priors,
            posterior=columns,
            search_parameter_keys=sampled,
            meta_data={},
            fixed_parameter_keys=[],
            constraint_parameter_keys=[],
        )


def write_bilby(path, of=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        extension = "hdf5" if path.suffix == ".hdf5" else "json"
        (of or result()).save_to_file(str(path), outdir=str(path.parent), extension=extension)
    return path


def write_long_bilby(path, of):
    """bilby writes HDF5 one number at a time. So it writes a few rows, and the rest are put in."""
    short = copy.copy(of)
    short.posterior = of.posterior[:10]
    with h5py.File(write_bilby(path, short), "a") as file:
        for name, column in of.posterior.items():
            del file["posterior"][name]
            file["posterior"][name] = column.to_numpy()
    return path


@cache
def _list_packages_once():
    """PESummary asks pip for them with each file that it writes, which takes a second."""
    from pesummary import PackageInformation

    known = PackageInformation()
    PackageInformation.__init__ = lambda self: vars(self).update(vars(known))


def write_pesummary(path, analyses, *, without_priors=(), reweight=None):
    """PESummary reads each bilby result, with its priors, and writes them into one file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from pesummary.gw.file.formats.pesummary import write_pesummary
        from pesummary.io import read
        from pesummary.utils.samples_dict import MultiAnalysisSamplesDict

        _list_packages_once()
        logging.getLogger("PESummary").setLevel(logging.ERROR)
        files = {}
        for label, each in analyses.items():
            source = write_bilby(path.with_name(".source.json"), each)
            files[label] = read(
                str(source), package="gw", disable_prior=False, nsamples_for_prior=10
            )
            source.unlink()
            if reweight:
                files[label].generate_all_posterior_samples()
                files[label].reweight_samples(reweight)
        said = {k: x.priors["analytic"] for k, x in files.items() if k not in without_priors}
        write_pesummary(
            MultiAnalysisSamplesDict({label: x.samples_dict for label, x in files.items()}),
            file_kwargs={label: x.extra_kwargs for label, x in files.items()},
            file_versions=dict.fromkeys(files, "1"),
            priors={"analytic": said},
            filename=path.name,
            outdir=str(path.parent),
            hdf5=True,
        )
    return path
