site_name: hjb-lightning
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/hooks.py]
exclude_docs: "/hooks.py\n__pycache__/"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - guide.md
  - economist.md
  - quant.md
  - engineer.md
  - kinds.md
  - moves.md
  - recursive.md
  - examples.md
  - solutions.md
  - tables.md
  - poor.md
  - runs.md
  - lightning.md
  - settings.md
  - reference.md
  - method.md
  - paper.md
  - performance.md
  - scoreboard.md
  - formats.md
  - contributing.md
