# `python -m tools.manual` refreshes the examples' output; `mkdocs build --strict` builds the site.
site_name: mixedrobust
site_description: Mixed models that do not assume normality
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [tools/mathematics.py]

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - Getting started: vignettes/getting_started.md
      - From your problem to a model: problems.md
      - A clinical trial: vignettes/trial.md
      - Binary data and counts: vignettes/binary_and_counts.md
      - A meta-analysis: vignettes/meta_analysis.md
      - Choosing a family: choosing.md
      - Coming from R: from-r.md
  - Models:
      - Formulas: formulas.md
      - Groups and error structures: structures.md
      - Wild rows and censoring: wild-rows.md
      - Binary, count and other responses: responses.md
      - Mixtures: mixtures.md
  - After the fit:
      - Tests and intervals: inference.md
      - Means and comparisons: comparisons.md
      - Diagnostics: diagnostics.md
      - Forecasting: forecasting.md
      - Saving fits: saving.md
  - Data:
      - Files: files.md
      - Data sets: datasets.md
      - Large data: dask.md
      - The command: command.md
  - The papers:
      - Point masses: vignettes/point_masses.md
      - Crab claws: vignettes/claws.md
      - Cholesterol: vignettes/cholesterol.md
      - Reaction times: vignettes/reaction_times.md
  - Reference:
      - API: api.md
      - Families: families.md
      - Algorithms: algorithms.md
      - Speed: speed.md
      - Simulations: simulations.md
      - Limits: limits.md
      - References: references.md
      - Architecture: architecture.md
      - Extending: extending.md
