import jax
import pytest

from ecgjax import EcgjaxError
from ecgjax.config._recipes import load_card, load_recipe, shipped
from ecgjax.data._classes import LabelMap
from ecgjax.runs._recipes import open_recipe
from ecgjax.runs._run import abstract_variables, build_model
from ecgjax.tasks._task import task_of


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped("configs"))
def test_every_recipes_model_takes_its_input(name):
    config, card = open_recipe(name)
    model = build_model(config, card)
    if config.pretrain:
        assert abstract_variables(model, task_of(config, card))["params"]["head"]
        return
    signal = jax.ShapeDtypeStruct((3, *task_of(config, card).unit.shape), "float32")
    logits, _ = jax.eval_shape(model.init_with_output, jax.random.key(0), signal)
    outputs = len(config.target_names or card.classes) or 2
    rows = signal.shape if config.model.name == "unet_segmenter" else (3,)
    assert logits.shape == (signal.shape if config.denoise else (*rows, outputs))


@pytest.mark.parametrize("name", shipped("datasets"))
def test_every_card_loads(name):
    card = load_card(name)
    assert card.classes or card.classes_from_labels or card.targets


def test_another_model_starts_from_its_own_options():
    def options(*settings):
        return load_recipe("demo", settings)[0].model.options

    assert options("model.name=lcnn") == {}
    assert options("model.hidden=9", "model.name=lcnn") == {"hidden": 9}
    assert options("model.name=dse_resnet") == options() != {}


def test_a_card_replaces_the_classes_that_it_extends(tmp_path):
    (tmp_path / "c.toml").write_text('extends = "ptbxl"\n[classes]\nx = []\ny = []\n')
    card = load_card(str(tmp_path / "c.toml"))
    assert (list(card.classes), card.multilabel) == (["x", "y"], True)


def test_settings_beat_the_recipe_which_beats_its_parent_and_the_card(tmp_path):
    (tmp_path / "card.toml").write_text(
        'title = "Mine"\n[classes]\na = []\nb = [123]\n[split]\ntest = 0.3\nvalidation = 0.2\n'
    )
    (tmp_path / "base.toml").write_text(
        'seed = 1\n[data]\ncard = "card.toml"\n[train]\nsteps = 5\nbatch_size = 6\n'
    )
    (tmp_path / "mine.toml").write_text(
        'extends = "base.toml"\r\n[train]\r\nsteps = 7\r\n[split]\r\ntest = 0.1\r\n', "utf-8-sig"
    )
    settings = ["seed=9", "optimizer.name=sgd", "preprocess.leads=[i, AVF]"]
    config, card = load_recipe(str(tmp_path / "mine.toml"), settings)
    assert (config.seed, config.train.steps, config.train.batch_size) == (9, 7, 6)
    assert (config.split.test, config.split.validation) == (0.1, 0.2)
    assert (config.optimizer.name, config.preprocess.leads) == ("sgd", ("I", "aVF"))
    assert card.classes == {"a": (), "b": ("123",)}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("train.step=3", "unknown key 'train.step'; did you mean 'train.steps'"),
        ("batch_size=3", "did you mean 'train.batch_size'"),
        ("trian.steps=3", "did you mean 'train'"),
        ("train.steps=many", "train.steps = 'many'"),
        ("train.steps=0", "greater than 0"),
        ("train.steps", "key=value"),
        ("preprocess.fs=60", "below half of fs"),
        ("optimizer.decay_at=[30]", "less than 1"),
        ("train.precision=float16", "'float32' or 'bfloat16'"),
        ("sweep.factor.seed=[1]", "did you mean 'sweep.factors'"),
        ("sweep.factors.seed=1", "sweep.factors.seed = 1"),
        ("split.fold=2", "fold must be below"),
        ("optimizer.learning_rate=nan", "finite"),
        ("preprocess.erase=[V7]", "not among preprocess.leads"),
        ("augment.lead_subsets=0.5", "missing_leads=zero"),
        ("train.class_weights=log", "train.class_weights = 'log': .*'inverse_log'"),
        ("data.card=chapmann", "did you mean 'chapman'"),
    ],
)
def test_bad_settings(setting, message):
    with pytest.raises(EcgjaxError, match=message):
        load_recipe("demo", [setting])


def test_a_plateau_needs_a_figure_to_watch():
    with pytest.raises(EcgjaxError, match=r"set train\.monitor"):
        load_recipe("chapman_rhythm", ["optimizer.schedule=plateau"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('extends = "r.toml"', "extends itself"),
        ("seed = = 1", "line 1"),
        ("\nextends = 'né'", "line 2 is not UTF-8"),
        ("", "'data' is missing"),
    ],
)
def test_bad_recipe_files(tmp_path, text, message):
    (tmp_path / "r.toml").write_text(text, "cp1252")
    with pytest.raises(EcgjaxError, match=f"r.toml: .*{message}"):
        load_recipe(str(tmp_path / "r.toml"))


@pytest.mark.parametrize(
    ("card", "labels", "classes"),
    [
        ("cpsc2018", ["426783006"], (0,)),
        ("cpsc2018", ["426783006", "164934002"], ()),
        ("cpsc2018", ["426783006", "713427006"], (4,)),
        ("cpsc2018", ["rbbb", "AF", "59118001"], (4, 1)),
        ("chapman", ["164934002", "426783006"], (3,)),
        ("chapman", ["164890007"], (0,)),
        ("normal_abnormal", ["NORM", "SR"], (0,)),
        ("normal_abnormal", ["426783006", "164934002"], (1,)),
        ("normal_abnormal", [], ()),
        ("ccdd", ["0x0101", "0x020101"], (0,)),
        ("ccdd", ["0x020101", "0x0302"], (1,)),
        ("ccdd", ["0x00"], ()),
        ("ptbxl", ["ASMI", "LVH", "IMI", "SR"], (1, 4)),
    ],
)
def test_label_maps(card, labels, classes):
    assert LabelMap(load_card(card))(labels) == classes
