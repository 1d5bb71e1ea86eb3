"""Every release's pickles, `state_dict`s and saved files keep working. `record.py` made them."""

import io
import pickle
import tarfile
import warnings
from contextlib import chdir
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.release import record
from torchdt._core.fitted import describe, tensors_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:the clip has no usable jump", "ignore:at this speed"
)


def unpack(path):
    with tarfile.open(path) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


FIRST = "41c2cc1"
ARCHIVES = {path.name[:7]: unpack(path) for path in sorted(Path(__file__).parent.glob("*.tar.xz"))}
# Older archives also hold transforms, losses, datasets and plans, which are not stored data.
PICKLES, MODELS = (
    [
        (release, name.removesuffix(end))
        for release, files in ARCHIVES.items()
        for name in files
        if name.endswith(end) and name in ARCHIVES["3e3693f"]
    ]
    for end in (".pickle", ".state")
)
# These have drawn their random numbers in another order since the first release.
RESEEDED_MODELS = {"quilt", "quilt-lbp", "mppca", "mppca-full", "lle", "lle-closed", "lds-closed"}
RESEEDED_MODELS |= {"latent"}


def load(release, name):
    return torch.load(io.BytesIO(ARCHIVES[release][name]), weights_only=True)


def unpickle(release, name):
    return pickle.loads(ARCHIVES[release][f"{name}.pickle"])


def open_file(release, name):
    if name == "mosaic-repeated":
        pytest.xfail("a model that is used twice is described once")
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
    if name == "inbetweener":  # in the first two releases it followed `pace` less closely
        clip, expected = load("3e3693f", "clip"), load("3e3693f", f"{name}.result")
    assert_close(record.use(item, clip), expected, atol=1e-4, rtol=0)
    if f"{name}.loop" in ARCHIVES[release]:
        assert_close(record.loop(item), load(release, f"{name}.loop"), atol=1e-4, rtol=0)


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
    # The first release's states hold no options, so they need a model that has the same ones.
    model = (
        unpickle(release, name) if release == FIRST else pickle.loads(pickle.dumps(todays[name]))
    )
    for tensor in tensors_of(model).values():
        tensor.zero_()
    model.load_state_dict(load(release, f"{name}.state"))
    assert_works_as_recorded(model, release, name)
