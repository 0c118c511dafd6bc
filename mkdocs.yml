site_name: jaxcp
theme: readthedocs
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            docstring_options: {warnings: false}
nav:
  - index.md
  - Using it:
      [fitting.md, choosing.md, automatic.md, files.md, datasets.md, formats.md]
  - Parts: [blocks.md, regression.md, priors.md, hyperparameters.md]
  - Engines: [exact.md, mcmc.md, online.md]
  - Composing: [numpyro.md, empirical-bayes.md, studies.md]
  - The papers:
      - models/loschi-cruz.md
      - models/bmcp.md
      - models/barry-hartigan.md
      - models/peluso.md
      - models/martinez-mena.md
      - models/dphmm.md
      - models/monteiro.md
      - experiments.md
  - Reference: [performance.md, accelerators.md, architecture.md, api.md]
