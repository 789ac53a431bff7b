import pickle
from pathlib import Path

import numpy as np
import pytest

import torchbandit as tb

RANDOM = np.random.default_rng(0)
ARMS, THETA = RANDOM.normal(size=(3, 6, 2)), RANDOM.normal(size=(3, 2))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("arms", [ARMS, ARMS[0], ARMS[:1]])
@pytest.mark.parametrize("theta", [THETA, THETA[0]])
def test_every_layout_gives_run_i_instance_i(arms, theta):
    means = np.einsum("...kd,...d->...k", arms, theta)
    np.savez("linear.npz", arms=arms, theta=theta, notes=np.array([{}], dtype=object))
    np.savez_compressed("any.npz", arms=arms, means=means)
    for name, values in (("arms", arms), ("theta", theta), ("means", means)):
        np.save(name, values)
    for path, files in (
        ("linear.npz", {}),
        ("any.npz", {}),
        ("arms.npy", {"theta": "theta.npy"}),
        (Path("arms.npy"), {"means": "means.npy"}),
    ):
        env = tb.envs.arrays(path, runs=2, **files)
        np.testing.assert_array_equal(env.arms, np.broadcast_to(arms, (3, 6, 2))[:2])
        np.testing.assert_allclose(env.means, np.broadcast_to(means, (3, 6))[:2])
        assert tb.envs.arrays(path, **files).means.shape == means.shape


@pytest.mark.parametrize("dtype", ["bool", "uint8", "uint64", ">i4", "float16", ">f8", "longdouble"])
def test_any_real_type_order_and_a_column_are_read(dtype):
    arms = np.asfortranarray([[1, 0], [1, 1], [0, 1]], dtype=dtype)
    np.savez("p.npz", arms=arms, theta=[[0.25], [0.5]])
    assert tb.envs.arrays("p.npz", noise="bernoulli").means.tolist() == [0.25, 0.75, 0.5]


@pytest.mark.parametrize(
    ("stored", "options", "message"),
    [
        ({"X": ARMS, "y": THETA}, {}, "no array named arms, only: X, y"),
        ({"arms": ARMS}, {}, "no array named theta or means"),
        ({"arms": ARMS, "theta": THETA, "means": THETA}, {}, "both theta and means"),
        ({"arms": ARMS, "theta": THETA}, {"theta": "p.npz", "means": "p.npz"}, "not both"),
        ({"arms": ARMS, "theta": THETA}, {"means": "p.npz"}, "no array named means"),
        ({"arms": ARMS, "theta": THETA}, {"runs": 4}, "use runs=3 or fewer"),
        ({"arms": ARMS, "theta": THETA[:2]}, {}, "arms for 3 instances"),
        ({"arms": ARMS[0].T, "theta": THETA[0]}, {}, r"each feature: shape \[6\]"),
        ({"arms": THETA[0], "theta": THETA[0]}, {}, "arms must have shape"),
        ({"arms": ARMS, "theta": [1, np.nan]}, {}, r"in p.npz, theta\[1\] is nan"),
        ({"arms": ARMS, "theta": ["1", "2"]}, {}, "real numbers"),
        ({"arms": ARMS, "theta": THETA}, {"noise": "bernoulli"}, "must be a probability"),
        ({"arms": ARMS}, {"theta": [1, 2]}, "must name a .npy or .npz file"),
        ({"arms": ARMS}, {"theta": "gone.npy"}, "cannot read gone.npy"),
    ],
)
def test_bad_arrays_are_named(stored, options, message):
    np.savez("p.npz", **stored)
    with pytest.raises(ValueError, match=message):
        tb.envs.arrays("p.npz", **options)


class Trap:
    def __reduce__(self):
        return Path("loaded").touch, ()


def test_pickles_and_damaged_files_are_refused():
    np.save("object.npy", np.array([Trap()]))
    np.savez("object.npz", arms=np.array([Trap()]), theta=THETA)
    np.savez("whole.npz", arms=ARMS, theta=THETA)
    others = {"pickle": pickle.dumps(Trap()), "empty": b"", "cut": Path("whole.npz").read_bytes()[:300]}
    for name, data in others.items():
        Path(name).write_bytes(data)
    for name in ("object.npy", "object.npz", *others):
        with pytest.raises(ValueError, match="plain arrays of numbers"):
            tb.envs.arrays(name)
    assert not Path("loaded").exists()
