site_name: gpytorch_complex
site_description: Gaussian-process regression on complex-valued signals, inside GPyTorch
site_dir: build/site
use_directory_urls: false
exclude_docs: "*.py\n__pycache__/"
hooks: [docs/hooks.py]
watch: [README.md, gpytorch_complex]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_", "!^(extended|local_load_samples|named_priors|noise_at|noise_covar|terms_of|factors_of)$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

# docs/hooks.py makes index.md from the README, and the pages under api/ from the public names.
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - In GPyTorch: [models.md, kernels.md, functionals.md, outputs.md, variational.md, devices.md, large-data.md, streaming.md, deployment.md]
  - The estimator and the command: [estimator.md, uncertainty.md, resonances.md, results.md, columns.md, fields.md, command.md, files.md]
  - Details: [saving.md, limits.md, performance.md, paper.md, design.md]
  - API reference:
      - api/gc.md
      - api/kernels.md
      - api/means.md
      - api/adaptive.md
      - api/metrics.md
      - api/plot.md
      - api/io.md
      - api/rf.md
      - api/impedance.md
