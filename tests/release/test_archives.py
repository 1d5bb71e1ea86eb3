"""Every release's pickles, `state_dict`s and saved files keep working. `record.py` made them."""

import copy
import io
import pickle
import subprocess
import sys
import tarfile
import types
import warnings
from contextlib import chdir
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchdt as dt
from tests.release import record
from torchdt._core.description import describe, tensors_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:the clip has no usable jump", "ignore:at this speed"
)


def unpack(path):
    with tarfile.open(path) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


FIRST, LATEST = "41c2cc1", "3e3693f"
ARCHIVES = {path.name[:7]: unpack(path) for path in sorted(Path(__file__).parent.glob("*.tar.xz"))}
# Older archives also hold transforms, losses, datasets and plans, which are not stored data.
PICKLES, MODELS = (
    [
        (release, name.removesuffix(end))
        for release, files in ARCHIVES.items()
        for name in files
        if name.endswith(end) and name in ARCHIVES[LATEST]
    ]
    for end in (".pickle", ".state")
)
# These have drawn their random numbers in another order since the first release.
RESEEDED_MODELS = {"quilt", "quilt-lbp", "mppca", "mppca-full", "lle", "lle-closed", "lds-closed"}
RESEEDED_MODELS |= {"latent"}


def load(release, name):
    return torch.load(io.BytesIO(ARCHIVES[release][name]), weights_only=True)


def unpickle(release, name):
    return dt.migrations.loads(ARCHIVES[release][f"{name}.pickle"])


def open_file(release, name):
    Path("model.safetensors").write_bytes(ARCHIVES[release][f"{name}.safetensors"])
    return dt.load("model.safetensors")


@pytest.fixture(scope="module")
def todays(tmp_path_factory):
    """The recorded objects as this version makes them."""
    clip = load(FIRST, "clip")
    with chdir(tmp_path_factory.mktemp("release")):
        with warnings.catch_warnings(action="ignore"):
            objects = dict(record.methods(clip)) | dict(record.compositions(clip))
        yield objects


def assert_works_as_recorded(item, release, name):
    clip, expected = load(release, "clip"), load(release, f"{name}.result")
    if release == FIRST and name in RESEEDED_MODELS:
        # Another draw from the same model. `test_saved.py` holds such files to fixed states.
        recorded, expected = expected, record.use(open_file(release, name), clip)
        assert_close(expected.mean((0, 2, 3)), recorded.mean((0, 2, 3)), atol=0.05, rtol=0)
    if name == "inbetweener":  # it stores its options, and the method has become sharper since
        expected = record.use(dt.Inbetweener(patch=5), clip)
    pairs = [(record.use(item, clip), expected)]
    if f"{name}.loop" in ARCHIVES[release]:
        pairs.append((record.loop(item), load(release, f"{name}.loop")))
    for pair in pairs:
        if name == "steered-contrast":  # the release moved each frame's mean, which was a fault
            pair = [frames - frames.mean((-2, -1), keepdim=True) for frames in pair]
        assert_close(*pair, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("release", "name"), PICKLES)
def test_a_pickle_works_as_it_did(todays, release, name):
    assert_works_as_recorded(unpickle(release, name), release, name)


@pytest.mark.parametrize(("release", "name"), MODELS)
def test_a_saved_file_opens_whole_and_equals_the_pickle(todays, release, name):
    model, pickled = open_file(release, name), unpickle(release, name)
    assert describe(model) == describe(pickled)
    assert_close(tensors_of(model), tensors_of(pickled), atol=0, rtol=0)
    assert_works_as_recorded(model, release, name)


@pytest.mark.filterwarnings("ignore:.*from torchdt 0.1")
@pytest.mark.parametrize(("release", "name"), MODELS)
def test_a_state_dict_restores_its_model(todays, release, name):
    # The first release's states hold no options, so they need a model that has the same ones. And
    # what `auto` makes of a clip may have become a model of another class.
    is_todays = release != FIRST and not name.startswith("automatic")
    model = copy.deepcopy(todays[name]) if is_todays else unpickle(release, name)
    for tensor in tensors_of(model).values():
        tensor.zero_()
    model.load_state_dict(load(release, f"{name}.state"))
    assert_works_as_recorded(model, release, name)


@pytest.mark.parametrize("name", [name for release, name in MODELS if release == LATEST])
def test_any_state_dict_restores_its_model_into_a_pipeline(todays, name):
    model = dt.Rescaled(todays["spot"], (4, 4))
    model.load_state_dict(load(LATEST, f"{name}.state"))
    assert_works_as_recorded(model, LATEST, name)


def test_an_old_state_dict_resets_an_option_that_its_release_lacked(todays):
    model = copy.deepcopy(todays["patch-fixed"])
    model.grain = 2
    model.load_state_dict(load(LATEST, "patch-fixed.state"))
    assert_works_as_recorded(model, LATEST, "patch-fixed")


@pytest.mark.parametrize("name", ["masked-steered", "automatic-whole", "rescaled-twice", "mix"])
def test_an_averaged_state_dict_takes_its_options_from_the_receiver(todays, name):
    state = {k: x for k, x in load(LATEST, f"{name}.state").items() if "settings" not in k}
    model = unpickle(LATEST, name) if name.startswith("automatic") else copy.deepcopy(todays[name])
    for tensor in tensors_of(model).values():
        tensor.zero_()
    model.load_state_dict(state)
    assert_works_as_recorded(model, LATEST, name)


def written_by_torch(name, wrap, **options):
    """Return an archived pickle as `torch.save` would have written it in its release."""

    class Renamer(pickle.Unpickler):
        """Reads the old classes as empty ones of the same names, to write them again."""

        def find_class(self, module, name):
            if not module.startswith(("torchdt.directing", "torchdt.scaling")):
                return super().find_class(module, name)
            former = sys.modules.setdefault(module, types.ModuleType(module))
            return vars(former).setdefault(name, type(name, (nn.Module,), {"__module__": module}))

    with mock.patch.dict(sys.modules, {"torchdt.directing": types.ModuleType("directing")}):
        old = Renamer(io.BytesIO(ARCHIVES[LATEST][f"{name}.pickle"])).load()
        torch.save(wrap(old), file := io.BytesIO(), **options)
    return file.getvalue()


def migrated(data):
    return torch.load(io.BytesIO(data), weights_only=False, pickle_module=dt.migrations)


@pytest.mark.filterwarnings("ignore:Couldn't retrieve source code")
def test_pytorchs_legacy_format_opens_or_is_refused(todays):
    legacy = {"wrap": lambda old: old, "_use_new_zipfile_serialization": False}
    assert_works_as_recorded(migrated(written_by_torch("steered", **legacy)), LATEST, "steered")
    with pytest.raises(ValueError, match="legacy format"):
        migrated(written_by_torch("rescaled-steered", **legacy))


def test_torch_load_opens_old_models_inside_a_network():
    data = written_by_torch("mix-steered", lambda old: {"network": nn.ModuleList([old, old.model])})
    with pytest.raises(ModuleNotFoundError):
        torch.load(io.BytesIO(data), weights_only=False)
    loaded = migrated(data)
    assert_works_as_recorded(loaded["network"][0], LATEST, "mix-steered")
    assert loaded["network"][1].weights.tolist() == [[0.5, 0.5], [0.25, 0.75]]


def test_an_old_masked_model_is_steered_inside_its_mask(todays):
    video = open_file(LATEST, "masked").steered(drift=(1, 1)).sample(6)
    assert video[:, :, :4].std(0).max() == 0 < video[:, :, 20].std(0).max()


@pytest.mark.slow
def test_current_data_never_imports_the_migrations(tmp_path):
    script = """
import sys, torchdt as dt
clip = dt.examples.water(8, (16, 16))
mix = dt.mix([dt.fit(clip), dt.fit(clip, "lds")], [1, 2])
for model in (dt.fit(clip, "ar"), mix.steered(zoom=2)):
    model.load_state_dict(model.state_dict())
    dt.save(model, "model.safetensors", overwrite=True)
    dt.load("model.safetensors").sample(2)
assert "torchdt.migrations" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
