"""Problems that any sound training learns within a few steps, with a tiny recipe for each task.

A record's label is in the frequency of a sine in all its leads, which no augmentation hides.
"""

from pathlib import Path

import numpy as np
import own_models
from annotated_beats import write_database

import ecgjax
from ecgjax.config._validation import dotted

LEADS = ["I", "II", "V1"]
HERTZ = np.array([4, 9, 16, 26])
OWN = Path(own_models.__file__)
_OF_RECORDS = {"preprocess": {"leads": LEADS, "fs": 100, "band_hz": [0, 0], "slice_length": 64}}
_OF_RECORDS["preprocess"] |= {"normalize": "zscore", "slicing": "cover"}
_OF_BEATS = {"data.card": "mitdb", "split.given": False, "preprocess.leads": ["MLII", "V1"]}
_OF_BEATS |= {"preprocess.fs": 90, "preprocess.band_hz": [0.5, 35], "preprocess.slice_length": 64}
_OF_WINDOWS = _OF_BEATS | {"preprocess.normalize": "none"}
TASKS = {
    "binary": {"data.card": "custom", "data.label_columns": ["fast"], **_OF_RECORDS},
    "classes": {"data.card": "custom", "data.label_columns": ["kind"], **_OF_RECORDS},
    "multilabel": {
        "data.card": "custom_multilabel",
        "data.label_columns": ["a", "b"],
        **_OF_RECORDS,
    },
    "regression": {"data.card": "custom", "regression.targets": ["hz", "period"], **_OF_RECORDS},
    "beats": _OF_BEATS | {"beats.before": 28, "preprocess.normalize": "zscore"},
    "context": _OF_WINDOWS | {"beats": {"before": 28, "context": True}},
    "segmentation": _OF_WINDOWS | {"data.card": "holter_samples", "segment.reach_s": 0.06},
    "denoising": _OF_BEATS
    | {"denoise": {"noise": ["ma"], "scored_windows": 1}, "preprocess.normalize": "center"},
}
_DIRECT = {"conv": "direct"}
CLASSIFIERS = {
    "ours": {"name": "compact_cnn", "widths": [8, 8], "meta_features": 2, **_DIRECT},
    "user's": {"name": f"{OWN}:Net", "width": 16},
    "members": {"name": "resnet1d", "stem_width": 8, "widths": [], "head_width": 8, "members": 4},
    "lcnn": {"name": "lcnn", "kernel_sizes": [9, 3, 1], "pools": [7, 3, 2], "activation": "relu"},
    "dse_resnet": {"name": "dse_resnet", "widths": [8], "kernel_size": 5, "stem_size": [9, 3]},
}
MODELS = {
    **dict.fromkeys(("binary", "classes", "multilabel", "regression", "beats"), CLASSIFIERS),
    "context": {
        "ours": {"name": "beat_context", "widths": [4], "hidden": 16, **_DIRECT},
        "user's": CLASSIFIERS["user's"],
    },
    "segmentation": {
        "ours": {"name": "unet_segmenter", "widths": [8], **_DIRECT},
        "user's": {"name": f"{OWN}:PerSample"},
    },
    "denoising": {
        "ours": {"name": "unet_denoiser", "widths": [16], "attention_level": 0, **_DIRECT},
        "user's": {"name": f"{OWN}:Filter"},
    },
}


def write_sines(folder, count=160):
    """A third of the cells under a, b and period are blank."""
    folder.mkdir(parents=True)
    rng, lines = np.random.default_rng(0), ["record,fast,kind,a,b,hz,period,age,sex"]
    for number in range(count):
        hertz = HERTZ[kind := rng.choice(4, p=[0.35, 0.3, 0.2, 0.15])]
        phases = hertz * np.arange(96)[:, None] / 100 + rng.random()
        signal = np.sin(2 * np.pi * phases) * [1, 0.8, 0.9] + rng.normal(0, 0.05, (96, 3))
        np.savez(folder / f"r{number}.npz", signal=signal, fs=100, units="mV", leads=LEADS)
        a, b, period = (x if rng.random() > 1 / 3 else "" for x in (kind // 2, kind % 2, 1 / hertz))
        person = rng.integers(20, 89), rng.choice(["M", "F"])
        cells = f"r{number}", ("slow", "fast")[kind // 2], f"k{kind}", a, b, hertz, period, *person
        lines.append(",".join(map(str, cells)))
    (folder / "labels.csv").write_text("\n".join(lines) + "\n")
    return folder


class Problems:
    def __init__(self, folder):
        self.sines, self._beats = write_sines(folder / "sines"), write_database(folder / "holter")
        self._folder, self._trained = folder, {}
        self.recipe = folder / "empty.toml"
        self.recipe.write_text("[train]\nsteps = 150\neval_every = 150\nbatch_size = 32\n")

    def data(self, task):
        return self.sines if "slicing" in TASKS[task].get("preprocess", ()) else self._beats

    @staticmethod
    def settings(task, model="ours"):
        usual = {"optimizer.learning_rate": 0.01, "split.validation": 0.3}
        return dotted({**TASKS[task], "model": MODELS[task][model], **usual})

    def trained(self, task, model="ours"):
        """Once, with the usual settings."""
        if (task, model) not in self._trained:
            out = self._folder / f"run{len(self._trained)}"
            self._trained[task, model] = self.train(task, out, model=model)
        return self._trained[task, model]

    def train(self, task, out, changes=(), model="ours"):
        settings = self.settings(task, model) | dict(changes)
        return ecgjax.train(self.recipe, self.data(task), out, settings)
