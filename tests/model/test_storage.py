import dataclasses
import json

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpdet
from jaxpdet.errors import InputError
from jaxpdet.model import storage
from jaxpdet.model.records import Uncertainty
from jaxpdet.model.shipped import frozen_names, shipped_model

PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    source=st.sampled_from(frozen_names()),
    seed=st.integers(0, 2**32),
    name=st.text(),
    time=st.floats(1e-6, 100),
    notes=st.dictionaries(st.text(), PLAIN, max_size=3),
    modes=st.integers(0, 3),
)
def test_a_saved_model_comes_back_whole(tmp_path_factory, source, seed, name, time, notes, modes):
    random, model = np.random.default_rng(seed), shipped_model(source)
    factor = random.normal(size=(len(model.coefficient_names), modes))
    model = dataclasses.replace(
        jax.tree.map(lambda leaf: leaf * random.lognormal(size=np.shape(leaf)), model),
        name=name,
        observing_time=time,
        provenance={"notes": notes},
        uncertainty=Uncertainty.independent(factor) if modes else None,
    )
    path = tmp_path_factory.mktemp("fits") / "fit.json"
    model.save(path)
    loaded = jaxpdet.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    assert all(map(np.array_equal, jax.tree.leaves(loaded), jax.tree.leaves(model)))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(format_version=3), "version 3, from a newer jaxpdet"),
        (lambda d: d.pop("format_version"), "damaged: its format_version is None"),
        (lambda d: d.pop("format"), "not a saved fit"),
        (lambda d: d.pop("domain"), "lacks the entry 'domain'"),
        (lambda d: d.update(form="neural"), "form 'neural' is not one of"),
        (lambda d: d["coefficients"].pop("tail"), r"Missing: \['tail'\]"),
        (lambda d: d["coefficients"].update(D0=float("nan")), "D0 must be a finite number"),
        (lambda d: d["coefficients"].update(D0="66"), "D0 must be a finite number"),
        (lambda d: d["coefficients"].update(D0=-66), "D0 must be positive"),
        (lambda d: d["coefficients"]["mass"].pop(), r"mass must have the shape \(19,\)"),
        (lambda d: d["uncertainty"]["modes"].pop(), "covariance factor"),
        (lambda d: d["form_settings"].update(layers=3), "layers"),
        (lambda d: d.pop("evidence"), "lacks the entry 'evidence'"),
        (lambda d: d["evidence"][0].update(kind="hearsay"), "has a kind among"),
        (lambda d: d["far_dependence"]["terms"].pop(), "far_dependence needs 32 terms"),
        (lambda d: d["far_dependence"].update(far_threshold=99), "a threshold in its limits"),
        (lambda d: d.update(observing_time_yr=0), "observing_time must be positive"),
    ],
)
def test_a_damaged_fit_is_named(tmp_path, damage, message):
    document = storage.to_document(vars(jaxpdet.load("o3")))
    document = json.loads(json.dumps(document))
    damage(document)
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"fit.json.*{message}"):
        jaxpdet.load(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b'{"format": "jaxp', "not JSON"),
        (b"\x89HDF\r\n\x1a\n", "not JSON"),
        (b"[1]", "not a saved fit"),
    ],
)
def test_other_files_are_named(tmp_path, content, message):
    (tmp_path / "fit.json").write_bytes(content)
    with pytest.raises(InputError, match=message):
        jaxpdet.load(tmp_path / "fit.json")


def test_an_unknown_name_lists_the_models():
    with pytest.raises(InputError, match=r"O5 is neither a shipped model nor a file.*gwtc3"):
        jaxpdet.load("O5")


def test_saving_never_loses_a_file(tmp_path, monkeypatch):
    path, model = tmp_path / "fit.json", jaxpdet.load("o3")
    path.write_text("precious")
    with pytest.raises(InputError, match="already exists"):
        model.save(path)

    def full_disk(self, text, **_):
        self.write_bytes(text[:50].encode())
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(type(path), "write_text", full_disk)
        with pytest.raises(OSError, match="No space"):
            model.save(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]
    model.save(path, overwrite=True)
    assert jaxpdet.load(path).name == model.name
