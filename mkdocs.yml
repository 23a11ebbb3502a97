site_name: ecgjax
site_description: Deep learning on ECGs with JAX and Flax. Research software, not a medical device.
site_dir: out/manual
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true }
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: false
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - Reproduce the papers: papers.md
  - How to:
      - predict.md
      - measure.md
      - data.md
      - databases.md
      - formats.md
      - training.md
      - evaluation.md
      - own-model.md
      - transfer.md
      - pretraining.md
      - weights.md
      - regression.md
      - outcomes.md
      - python.md
      - launching.md
      - sweeps.md
      - leads.md
      - beats.md
      - segmentation.md
      - denoising.md
      - analyze.md
      - export.md
      - serve.md
      - http.md
  - About:
      - results.md
      - upgrading.md
      - architecture.md
  - Pretrained models:
      - ptbxl: reference/ptbxl.md
      - ludb_delineator: reference/ludb_delineator.md
      - swapped_arms: reference/swapped_arms.md
      - holter_finder: reference/holter_finder.md
      - holter_ventricular: reference/holter_ventricular.md
      - holter_beats: reference/holter_beats.md
      - af_intervals: reference/af_intervals.md
      - mitdb_interpatient: reference/mitdb_interpatient.md
      - mitdb_denoiser: reference/mitdb_denoiser.md
  - Reference:
      - Commands: reference/commands.md
      - Recipes (training configs): reference/recipes.md
      - Recipe keys: reference/keys.md
      - Cards (dataset definitions): reference/cards.md
      - Models: reference/models.md
      - Files: reference/files.md
      - Methods: reference/methods.md
      - Routes: reference/routes.md
  - Python API:
      - ecgjax: reference/ecgjax.md
      - ecgjax.augment: reference/augment_api.md
      - ecgjax.data: reference/data_api.md
      - ecgjax.metrics: reference/metrics_api.md
      - ecgjax.models: reference/models_api.md
      - ecgjax.nn: reference/nn_api.md
      - ecgjax.plot: reference/plot_api.md
      - ecgjax.signal: reference/signal_api.md
      - ecgjax.training: reference/training_api.md
