"""The `jax.numpy` augmentations against the trainer's own, in distribution."""

import jax
import numpy as np
import pytest
from formats import ecg
from helpers import LEADS, quick_jit
from scipy.stats import ks_2samp

from ecgjax import EcgjaxError, augment
from ecgjax.config._data_keys import Augment
from ecgjax.signal import _augment as numpy_form

DRAWS = 1500
KEYS = jax.random.split(jax.random.key(0), DRAWS)
SIGNAL = np.float32(ecg(seconds=0.5))


def perturbed(fs=500, **keys):
    return lambda rng: numpy_form.perturb(SIGNAL, fs, Augment(**keys), rng)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda k, x: augment.add_noise(k, x, 500, 2), perturbed(noise=2)),
        (lambda k, x: augment.add_noise(k, x, 100), perturbed(100, noise=1)),
        (lambda k, x: augment.offset_leads(k, x, 0.3), perturbed(offset=0.3)),
        (lambda k, x: augment.scale_leads(k, x, 2, 0.3), perturbed(lead_gain=2, lead_dropout=0.3)),
        (lambda k, x: augment.mix_leads(k, x, 0.7), perturbed(lead_mix=0.7)),
        (
            lambda k, x: augment.keep_some_leads(k, x, LEADS),
            lambda rng: numpy_form.random_subset(SIGNAL, LEADS, rng),
        ),
    ],
)
def test_changes_have_the_trainers_distribution(ours, theirs):
    rng = np.random.default_rng(0)
    both = quick_jit(jax.vmap(ours, (0, None)))(KEYS, SIGNAL), [theirs(rng) for _ in range(DRAWS)]
    for measure in (np.std, np.mean, lambda x, axis: np.diff(x, axis=axis).std(axis)):
        changes = [measure(np.asarray(x) - SIGNAL, axis=1) for x in both]
        for lead in (0, 3, 8):
            assert ks_2samp(*(change[:, lead].round(4) for change in changes)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("length", "shift", "starts"), [(6, 3, [0, 1, 2]), (8, 9, [0, 1, 2]), (12, None, [-2, -1, 0])]
)
def test_translation_never_leaves_the_record(length, shift, starts):
    ramp = np.arange(1.0, 11)[:, None]
    pieces = jax.vmap(lambda key: augment.translate(key, ramp, length, shift))(KEYS[:50])
    expected = {tuple(np.pad(ramp[:, 0], 2)[2 + start :][:length]) for start in starts}
    assert set(map(tuple, pieces[..., 0].tolist())) == expected


def test_a_batch_is_sent_to_vmap():
    with pytest.raises(EcgjaxError, match=r"jax\.vmap"):
        augment.mix_leads(KEYS[0], SIGNAL[None], 1)
