site_name: torchem
site_description: Train PyTorch networks by EM, with error bars
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: readthedocs
  highlightjs: false # It would be fetched from the network.
markdown_extensions: [tables, pymdownx.superfences, { toc: { permalink: true } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false } # One entry may cover several arguments.
            docstring_section_style: list
            filters: ["!^_", "^__init__$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Jobs:
      - tables.md
      - networks.md
      - likelihoods.md
      - constants.md
      - deep.md
      - online.md
      - service.md
      - decisions.md
      - forecasts.md
      - dynamics.md
  - Files and commands:
      - data.md
      - commands.md
      - runs.md
      - saving.md
      - extending.md
  - Background:
      - method.md
      - results.md
      - architecture.md
  - reference.md
